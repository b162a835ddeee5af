"""The faults. Each lasts as long as its coroutine, and returns whether it touched anything."""

import asyncio
import contextlib
import json
import resource
import signal
from datetime import UTC, datetime, timedelta
from functools import partial

import psutil

from campaign.sites import TIMEOUT_S
from voltvar_sim.proxies import FRAME_KINDS, MODBUS_KINDS, FrameFault, ModbusFault

_COLD_STARTS = 0.2


def _length_s(random):
    return random.uniform(0.8, 1.6)


def _jump_s(random):
    return random.choice((-1, 1)) * random.uniform(3600, 30 * 86400)


async def _exchanges(kind, rig, name, random):
    proxy = rig.proxies[name]
    # A request is held for less than the timeout, since the reset that follows one takes it off the wire.
    delay_s = TIMEOUT_S * (random.uniform(0.2, 0.8) if kind == "late_request" else random.uniform(0.8, 2))
    before, commands_only = proxy.struck, random.random() < 0.7
    if rig.layout.protocol == "modbus":
        proxy.fault = ModbusFault(kind, commands_only, delay_s)
    else:
        proxy.fault = FrameFault(
            kind, random.choice(("select", "operate", "operate")) if commands_only else None, delay_s
        )
    await asyncio.sleep(_length_s(random))
    proxy.fault = None
    return proxy.struck > before


async def _device_restart(rig, name, random):
    proxy = rig.proxies[name]
    await asyncio.sleep(random.uniform(0, 0.6))
    before = proxy.struck
    proxy.stop()
    await asyncio.sleep(random.uniform(0.1, 1))
    await proxy.start()
    return proxy.struck > before


async def _half_open(proxy, random):
    await asyncio.sleep(random.uniform(0, 0.6))
    before = proxy.struck
    proxy.silence(True)
    await asyncio.sleep(random.uniform(0.1, 1))
    proxy.silence(False)
    return proxy.struck > before


def _shifted(message, by_s):
    stamp = datetime.fromisoformat(message["time"]) + timedelta(seconds=by_s)
    return message | {"time": stamp.astimezone(UTC).isoformat(timespec="milliseconds")}


def _duplicated(message, past, random):
    return [message, message, *random.sample(past, min(len(past), 3))]


def _reordered(message, past, random):
    return random.sample([*past, message], min(len(past), 4))


def _delayed(message, past, random):
    return past[-5:-4]


def _future_dated(message, past, random):
    """An old value far ahead, which must be refused, and the true one a little ahead, which is taken."""
    return [_shifted(past[0], random.uniform(10, 3000)), _shifted(message, random.choice((0, 0, 0, 1)))]


def _meter_clock_jump(message, past, random):
    return [_shifted(message, _jump_s(random))]


def _flood(message, past, random):
    return [message, *random.choices(past, k=40)]


def _oversized(message, past, random):
    return [message, message | {"v_kv": 12.6, "padding": "x" * random.randrange(70_000, 400_000)}]


def _nested(message, past, random):
    opening, depth = random.choice(("[", '{"v_kv":')), random.randrange(900, 8000)
    return [message, opening * depth + random.choice(("", "1" + "]}"[opening != "["] * depth))]


def _malformed(message, past, random):
    values = (float("nan"), float("inf"), None, True, "low", [12.6], -12.6, 10**400, 138.0)
    spoilt = [_shifted(message, 0.001) | {"v_kv": value} for value in values]
    return [message, random.choice([*spoilt, json.dumps(message)[:50], "", "\0\1\2"])]


async def _readings(spoil, rig, name, random):
    calls, length_s = [], _length_s(random)

    def tamper(message):
        calls.append(message)
        sent = spoil(message, list(rig.history[name]), random)
        return [each if isinstance(each, str) else json.dumps(each) for each in sent]

    # It goes on until after the step has ended, when an old reading would call for a second one.
    rig.tamper[name] = tamper
    await asyncio.sleep(length_s + 0.9)
    del rig.tamper[name]
    return bool(calls)


async def _retained(rig, name, random):
    """The broker keeps a reading that calls for a step, and gives it to every daemon that starts later."""
    await asyncio.sleep(0.7)
    message = max(rig.history[name], key=lambda each: abs(each["v_kv"] - 13.8))
    if random.random() < 0.3:
        message = {key: value for key, value in message.items() if key != "time"}
        # With no stamp it passes for new on its way through, so it must be true when it does.
        message["v_kv"] = rig.history[name][-1]["v_kv"]
    return rig.publisher.publish(f"campaign/{name}", json.dumps(message), retain=True)


async def sigkill(rig, random):
    """One after another, it falls within a start, or as the daemon settles what the last left in doubt."""
    await asyncio.sleep(random.uniform(0, 1.2))
    await rig.kill_daemon(cold=random.random() < _COLD_STARTS)
    if random.random() < 0.2:
        await _all_clocks_jump(rig, random, after_s=0)
    rig.end_site_fault()
    # The time that a daemon takes to start counts against its resuming.
    await rig.start_daemon()
    return True


async def _broker_restart(rig, random):
    await asyncio.sleep(random.uniform(0, 1))
    await rig.kill_broker()
    await asyncio.sleep(random.uniform(0.1, 1))
    await rig.start_broker()
    return True


async def _daemon_clock_jump(rig, random):
    await asyncio.sleep(random.uniform(0, 1))
    rig.set_daemons_calendar(rig.meters_offset_s + _jump_s(random))
    await asyncio.sleep(_length_s(random))
    rig.set_daemons_calendar(rig.meters_offset_s)
    return True


async def _all_clocks_jump(rig, random, after_s=None):
    await asyncio.sleep(random.uniform(0, 1) if after_s is None else after_s)
    rig.meters_offset_s = _jump_s(random)
    rig.set_daemons_calendar(rig.meters_offset_s)
    return True


async def _full_disk(rig, random):
    await asyncio.sleep(random.uniform(0, 0.5))
    before = resource.prlimit(rig.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(rig.pid, resource.RLIMIT_FSIZE, (0, before[1]))
    await asyncio.sleep(_length_s(random))
    resource.prlimit(rig.pid, resource.RLIMIT_FSIZE, before)
    return True


async def _hung_solver(rig, random):
    """The supervisor's process is stopped dead for longer than its plan lasts, and then killed."""
    workers = psutil.Process(rig.pid).children()
    for number in (signal.SIGSTOP, signal.SIGKILL):
        for worker in workers:
            with contextlib.suppress(psutil.NoSuchProcess):
                worker.send_signal(number)
        await asyncio.sleep(random.uniform(5, 20) if number == signal.SIGSTOP else 0)
    return bool(workers)


async def _reload(rig, random):
    rig.site["voltage_reduction_pct"] = [round(random.uniform(1, 5), 2)]
    rig.write_site()
    psutil.Process(rig.pid).send_signal(signal.SIGHUP)
    await asyncio.sleep(random.uniform(0, 1))
    return True


_SPOILERS = (
    _duplicated, _reordered, _delayed, _future_dated, _meter_clock_jump,
    _flood, _oversized, _nested, _malformed,
)  # fmt: skip
_ON_READINGS = {
    **{f"readings{spoil.__name__}": partial(_readings, spoil) for spoil in _SPOILERS},
    "readings_retained": _retained,
}


def on_a_link(protocol):
    return {
        **{
            f"{protocol}_{kind}": partial(_exchanges, kind)
            for kind in (MODBUS_KINDS if protocol == "modbus" else FRAME_KINDS)
        },
        f"{protocol}_half_open": lambda rig, name, random: _half_open(rig.proxies[name], random),
        "device_restart": _device_restart,
    }


def on_a_device(layout):
    return on_a_link(layout.protocol) | (_ON_READINGS if layout.protocol == "modbus" else {})


def on_the_site(layout):
    """All but the kill, which comes more often than the others."""
    kinds = {
        "daemon_clock_jump": _daemon_clock_jump,
        "all_clocks_jump": _all_clocks_jump,
        "full_disk": _full_disk,
        "reload": _reload,
    }
    if layout.protocol == "modbus":
        kinds["broker_restart"] = _broker_restart
        kinds["broker_half_open"] = lambda rig, random: _half_open(rig.mqtt_proxy, random)
    return kinds | ({"hung_solver": _hung_solver} if layout.supervised else {})
