"""The faults. Each lasts as long as its coroutine, and returns whether it touched anything."""

import asyncio
import contextlib
import json
import resource
import signal
import time
from datetime import UTC, datetime, timedelta
from functools import partial

import psutil

from campaign.rig import TIMEOUT_S
from voltvar_sim.proxies import MODBUS_KINDS, ModbusFault

_COLD_STARTS = 0.2


def _length_s(random):
    return random.uniform(0.8, 1.6)


def _jump_s(random):
    return random.choice((-1, 1)) * random.uniform(3600, 30 * 86400)


async def _modbus(kind, rig, name, random):
    proxy = rig.proxies[name]
    # A request is held for less than the timeout, since the reset that follows one takes it off the wire.
    delay_s = TIMEOUT_S * (random.uniform(0.2, 0.8) if kind == "late_request" else random.uniform(0.8, 2))
    before, proxy.fault = proxy.struck, ModbusFault(kind, random.random() < 0.7, delay_s)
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
    return [message, *random.choices(past, k=150)]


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
    await rig.session.publish(f"campaign/{name}", json.dumps(message), retain=True)
    return rig.session.fault is None


async def _sigkill(rig, random, after_s=None):
    await asyncio.sleep(random.uniform(0.1, 1.2) if after_s is None else after_s)
    await rig.kill_daemon(cold=random.random() < _COLD_STARTS)
    if random.random() < 0.2:
        await _all_clocks_jump(rig, random, after_s=0)
    # The fault ends here: the time that a daemon takes to start counts against its resuming.
    rig.starting = asyncio.create_task(rig.start_daemon())
    return True


async def sigkill_again(rig, random):
    """Within a start, or as it settles what the last kill left in doubt."""
    await rig.starting
    return await _sigkill(rig, random, after_s=random.uniform(0, 1.2))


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
    """A reload brings in the supervisor, whose process is stopped dead. It stays so until `rig.mend`."""
    daemon, deadline_s = psutil.Process(rig.pid), time.monotonic() + 30
    rig.write_site(rig.site | {"supervisor": {"circuit": str(rig.plant.engine.path), "period_s": 1}})
    daemon.send_signal(signal.SIGHUP)
    workers = []
    while not workers and time.monotonic() < deadline_s:
        await asyncio.sleep(0.05)
        workers = [
            child for child in daemon.children() if "voltvar.cli._supervisor_process" in child.cmdline()
        ]
    for worker in workers:
        worker.suspend()

    def mend():
        rig.write_site(rig.site)
        for process, number in ((daemon, signal.SIGHUP), *((worker, signal.SIGKILL) for worker in workers)):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    rig.mend = mend
    return bool(workers)


_SPOILERS = (
    _duplicated, _reordered, _delayed, _future_dated, _meter_clock_jump,
    _flood, _oversized, _nested, _malformed,
)  # fmt: skip
ON_A_DEVICE = {
    **{f"modbus_{kind}": partial(_modbus, kind) for kind in MODBUS_KINDS},
    "modbus_half_open": lambda rig, name, random: _half_open(rig.proxies[name], random),
    "device_restart": _device_restart,
    **{f"readings{spoil.__name__}": partial(_readings, spoil) for spoil in _SPOILERS},
    "readings_retained": _retained,
}
ON_THE_SITE = {
    "sigkill": _sigkill,
    "broker_restart": _broker_restart,
    "broker_half_open": lambda rig, random: _half_open(rig.mqtt_proxy, random),
    "daemon_clock_jump": _daemon_clock_jump,
    "all_clocks_jump": _all_clocks_jump,
    "full_disk": _full_disk,
    "hung_solver": _hung_solver,
}
