"""The daemon, the plant and Mosquitto as separate processes."""

import json
import signal
import subprocess
from datetime import UTC, datetime, timedelta

import pytest
from paho.mqtt import subscribe

from support import sites
from support.needs import program
from support.wire import wait_for
from voltvar.daemon.journal import JournalReader
from voltvar.daemon.lockstep import Lockstep
from voltvar.site.load import load_site
from voltvar.supervisor.supervisor import Supervisor
from voltvar_sim.day import Day


def reading(v_kv, age_s=0):
    time = (datetime.now(UTC) - timedelta(seconds=age_s)).isoformat(timespec="milliseconds")
    return {"time": time, "v_kv": v_kv, "i_a": 420, "p_kw": 9600, "q_kvar": 2900}


def quick_north(**changes):
    return sites.north(delay_s=1, next_delay_s=0.3, **changes) | {"plant": {"step_s": 0.1, "motor_s": 0.2}}


def retained(bench, topic):
    return subscribe.simple(topic, hostname="127.0.0.1", port=bench.mqtt_port).payload.decode()


def mbpoll(bench, *arguments):
    command = [program("mbpoll"), "-1", "-0", "-a", "1", "-p", str(bench.modbus_port), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=20).stdout


def test_the_smallest_site_regulates_through_mosquitto_and_stops_cleanly(bench):
    bench.write_site(sites.north())
    bench.mosquitto()
    bench.plant()
    daemon = bench.daemon()
    wait_for(bench.ready)
    before = bench.metric("voltvar_position", device="t1")

    bench.publish("voltvar/north/plant/disturb", {"kind": "supply", "value": 0.96})
    wait_for(lambda: bench.metric("voltvar_position", device="t1") > before)

    assert bench.recorded("command")[0]["point"] == "raise"
    assert retained(bench, "voltvar/north/status") == "online"
    assert "t1" in json.loads(retained(bench, "voltvar/north/state"))["devices"]
    daemon.send_signal(signal.SIGTERM)
    assert daemon.wait(10) == 0
    assert retained(bench, "voltvar/north/status") == "offline"
    assert "Traceback" not in bench.log("run")


def test_the_last_will_tells_of_a_daemon_that_was_killed(bench):
    bench.write_site(sites.north())
    bench.mosquitto()
    daemon = bench.daemon()
    assert retained(bench, "voltvar/north/status") == "online"
    assert not bench.ready()
    daemon.kill()
    wait_for(lambda: retained(bench, "voltvar/north/status") == "offline")


def test_mbpoll_reads_the_simulators_tap_and_moves_it(bench):
    bench.write_site(quick_north())
    bench.plant("--broker")

    def position():
        return int(mbpoll(bench, "-t", "3", "-r", "0", "127.0.0.1").split("[0]:")[1].split()[0])

    before = position()
    assert "Written 1 references" in mbpoll(bench, "-t", "0", "-r", "0", "127.0.0.1", "1")
    wait_for(lambda: position() == before + 1)


def test_bad_readings_move_nothing_and_are_counted(bench):
    data = quick_north()
    bench.mosquitto()
    bench.publish("north/t1", reading(12.9, age_s=3600), retain=True)
    # The plant's own meter talks on another topic, so that the daemon hears only ours.
    data["tap_changers"][0]["measurements"] = {"topic": "elsewhere"}
    bench.write_site(data)
    bench.plant()
    bench.write_site(quick_north())
    bench.daemon()
    wait_for(lambda: bench.metric("voltvar_readings_rejected_total", cause="old") == 1)
    wait_for(lambda: bench.metric("voltvar_position") is not None)

    bench.publish("north/t1", '{"v_kv": 12.9, "i_a"')
    bench.publish("north/t1", reading(float("nan")))
    wait_for(lambda: bench.metric("voltvar_readings_rejected_total") == 3)
    assert bench.metric("voltvar_readings_rejected_total", cause="malformed") == 1
    assert bench.recorded("command") == []

    bench.publish("north/t1", reading(12.9))
    assert [command["point"] for command in wait_for(lambda: bench.recorded("command"))] == ["raise"]


def test_advisory_mode_logs_and_never_writes(bench):
    data = quick_north(law={"no_load_pct": 100, "rated_load_pct": 100})
    bench.write_site(data | {"mode": "advisory"})
    bench.plant("--broker")
    bench.daemon()
    wait_for(bench.ready)
    bench.publish("voltvar/north/plant/disturb", {"kind": "supply", "value": 0.95})
    wait_for(lambda: "would move from" in bench.log("run"))
    assert bench.recorded("command") == []


def test_probe_reads_every_point_and_writes_none(bench, cli):
    data = quick_north()
    bench.write_site(data)
    bench.plant("--broker")
    found = cli("check", bench.site, "--probe", "--json")
    assert found.status == 0
    assert {point["point"] for point in found.json["points"]} == {
        "measurements",
        "position",
        "raise",
        "lower",
    }

    data["tap_changers"][0]["modbus"]["position"]["address"] = 7
    bench.write_site(data)
    found = cli("check", bench.site, "--probe")
    assert found.status == 1
    assert "illegal address" in found.out
    assert bench.recorded("command") == []


@pytest.mark.parametrize("day", ["ieee123", "ieee34"])
def test_a_stretch_over_the_wire_gives_the_commands_of_the_simulation(bench, cli, shared, day):
    assert cli("init", shared / "days" / f"{day}.dss", "-o", bench.site).status == 0
    data = sites.read(bench.site)
    data["plant"] |= {"step_s": 10, "speed": 1000, "start_hour": 13.5}
    data["supervisor"]["wear_weight"] = 0.1
    for key in ("tap_changers", "capacitors", "generators"):
        for device in data[key]:
            device["modbus"]["timeout_s"] = 10
    bench.write_site(data)
    site, steps = load_site(bench.site), 90
    loop = Lockstep(site, Day(site).plant, Supervisor(site).advise)
    loop.run(steps)

    bench.mosquitto()
    daemon = bench.daemon()
    assert bench.plant("--wait", "--duration", 10 * steps).wait(240) == 0
    daemon.terminate()
    daemon.wait(10)

    with JournalReader.open(site.state_dir) as journal:
        sent = journal.log(kind="command", routine_setpoints=True, limit=9999)
    expected = loop.station.journal.reader.log(kind="command", routine_setpoints=True, limit=9999)
    assert timeline(sent) == timeline(expected)
    assert any(entry.text.startswith("move") for entry in sent)
    assert any(entry.text.startswith("set") for entry in sent)
    assert all(command["taken"] for command in bench.recorded("command"))


def timeline(entries):
    """Each command's time of day, device and action, without the outcome that came after it."""
    return sorted((entry.time_s % 86400, entry.device, entry.text.partition(" (")[0]) for entry in entries)
