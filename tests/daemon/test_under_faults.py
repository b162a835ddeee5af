"""A whole daemon on real sockets, with spoilt links and reloads."""

import asyncio
import json
import subprocess
import sys

import psutil
import pytest

from support import sites
from support.live import Live, until
from support.needs import REPOSITORY, program
from support.substation import FLAT, HEARTBEAT
from voltvar.control.orders import Order
from voltvar.daemon.worker import Worker, WorkerError
from voltvar.errors import InputError
from voltvar_sim.proxies import ModbusFault


def hasty(timeout_s=10, **changes):
    """No delay and no busy bit, so that any slip shows as a second step."""
    data = sites.north(**{"law": FLAT, "delay_s": 0, "next_delay_s": 0, "move_timeout_s": 30} | changes)
    data["tap_changers"][0]["modbus"] |= {"timeout_s": timeout_s, "poll_s": 0.1}
    return data


async def comes_to_rest(live, daemon, name="t1"):
    tap = daemon.station.controller.devices[name]
    await until(lambda: live.received and not tap.moving and "inside the inner band" in tap.reason)


async def test_a_device_that_takes_a_raise_and_loses_its_reply_moves_exactly_one_step(bench):
    async with Live(hasty(timeout_s=1)) as live:
        daemon = await live.start_daemon(bench)
        before = live.plant.drives["t1"].position
        live.proxies["t1"].fault = ModbusFault("lost_reply", writes_only=True)
        live.put_voltage("t1", 98.75)
        await comes_to_rest(live, daemon)
        assert [command.point for command in live.received] == ["raise"]
        assert live.plant.drives["t1"].position == before + 1
    assert bench.journal("SELECT outcome FROM commands ORDER BY id")[-1] == ("confirmed",)


async def test_one_dead_device_delays_no_other(bench):
    async with Live(sites.add_tap_changer(hasty(), "t2")) as live:
        daemon = await live.start_daemon(bench)
        dead = daemon.station.controller.devices["t1"]
        live.proxies["t1"].fault = ModbusFault("lost_request", writes_only=True)
        live.put_voltage("t1", 96)
        await until(lambda: live.proxies["t1"].struck)
        last_heard_s = dead.status.at_s
        live.put_voltage("t2", 97.5)
        await comes_to_rest(live, daemon, "t2")
        assert [command.device for command in live.received] == ["t2", "t2"]
        # Both steps were over while the request to the dead one was still waiting.
        assert (dead.status.at_s, dead.link_fault) == (last_heard_s, None)


async def test_the_heartbeat_is_written_in_auto_and_not_in_advisory(bench):
    data = hasty()
    data["tap_changers"][0]["modbus"]["heartbeat"] = HEARTBEAT
    async with Live(data) as live:
        daemon, drive = await live.start_daemon(bench), live.plant.drives["t1"]
        await until(lambda: drive.heartbeat_s)
        daemon.order(Order("mode", "operator", mode="advisory"))
        drive.heartbeat_s = None
        await asyncio.sleep(2.5)
        assert drive.heartbeat_s is None


async def test_a_reload_keeps_the_running_timer_and_the_links_and_takes_new_settings(bench):
    async with Live(hasty(delay_s=600)) as live:
        daemon = await live.start_daemon(bench)
        tap = daemon.station.controller.devices["t1"]
        live.put_voltage("t1", 98.75)
        timer_s = await until(lambda: tap.relay_state.timer_s > 0.5 and tap.relay_state.timer_s)
        live.data["tap_changers"][0]["delay_s"] = 300
        sites.write(bench.site, live.data)
        daemon.reload()
        assert tap.status is not None
        await until(lambda: tap.in_force.delay_s == 300)
        assert tap.relay_state.timer_s >= timer_s
        assert (live.received, daemon.session.connections) == ([], 1)


async def test_a_bad_site_file_is_refused_while_the_old_one_goes_on(bench):
    async with Live(hasty()) as live:
        daemon = await live.start_daemon(bench)
        sites.write(bench.site, live.data | {"state_dir": "elsewhere"})
        with pytest.raises(InputError, match="state_dir: changes only with a restart"):
            daemon.reload()
        bench.site.write_text("tap_changers: [")
        with pytest.raises(InputError, match=r"site\.yaml"):
            daemon.reload()
        live.put_voltage("t1", 98.75)
        await comes_to_rest(live, daemon)
        await until(lambda: [alarm.code for alarm in daemon.station.alarms] == ["reload_refused"])
        sites.write(bench.site, live.data)
        daemon.reload()
        await until(lambda: not any(alarm.active for alarm in daemon.station.alarms))


async def test_a_reload_drops_a_command_to_a_device_that_leaves_and_takes_on_one_that_comes(bench):
    async with Live(sites.add_tap_changer(hasty(), "t2")) as live:
        daemon = await live.start_daemon(bench)
        daemon.order(Order("mode", "operator", "t2", mode="manual"))
        daemon.order(Order("raise", "operator", "t2"))
        sites.write(bench.site, live.data | {"tap_changers": live.data["tap_changers"][:1]})
        daemon.reload()
        await until(lambda: bench.journal("SELECT outcome FROM commands") == [("not_sent",)])
        assert live.received == []
        for device in live.data["tap_changers"]:
            device["move_timeout_s"] = 2
        sites.write(bench.site, live.data)
        daemon.reload()
        daemon.order(Order("mode", "operator", "t2", mode="auto"))
        live.put_voltage("t2", 98.75)
        assert (await until(lambda: live.received))[0].device == "t2"


async def test_a_worker_that_hangs_is_killed_after_its_time():
    worker = Worker(sites.validated(sites.north()))
    await worker.start()
    process = psutil.Process(worker.pid)
    process.suspend()
    with pytest.raises(WorkerError, match="did not answer within"):
        await worker.advise(None, 0.2)
    assert not process.is_running()


def test_a_short_fault_campaign_breaks_no_rule():
    program("mosquitto")
    command = [sys.executable, REPOSITORY / "benchmarks" / "fault_campaign.py", "--json", "--devices", "6"]
    ran = subprocess.run(
        [*command, "--site", "bays", "--faults", "30", "--kills", "3"], capture_output=True, timeout=600
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr
    result = json.loads(ran.stdout)
    assert result["by_kind"]["sigkill"] >= 3
    assert result["commands_taken"] >= 15
