"""A whole daemon on Modbus, DNP3 and IEC 104: against independent peers, and against the plant."""

import asyncio
import struct
import subprocess

import pytest

from support import feeder, sites
from support.field import DRIVE_POINTS, alarms, running
from support.live import until
from support.modbus_mock import Drive, Gateway
from support.needs import program
from support.stations import STEP_V, Dnp3Station, Iec104Station
from support.substation import FLAT
from voltvar.daemon.journal import JournalReader
from voltvar.daemon.lockstep import Lockstep
from voltvar.field.probe import probe
from voltvar.site.load import load_site
from voltvar_sim._stations import serving
from voltvar_sim.day import Day
from voltvar_sim.demo import free_ports
from voltvar_sim.plant import Plant
from voltvar_sim.proxies import FrameFault, FrameProxy

HASTY = {"law": FLAT, "delay_s": 0, "next_delay_s": 0, "move_timeout_s": 30}
PROTOCOLS = ("modbus", "dnp3", "iec104")


async def proxy_to(station, protocol):
    proxy = FrameProxy(*free_ports(1), station.port, protocol)
    await proxy.start()
    station.callback(proxy.stop)
    return proxy


def at_rest(daemon):
    taps = daemon.station.controller.devices.values()
    return all(not tap.moving and "inside the inner band" in tap.reason for tap in taps)


def decoded(path, frames, port, *fields):
    """Write frames as a capture of raw IPv4, and return what tshark finds in each packet."""
    packets, sent = [struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101)], {True: 1, False: 1}
    for number, (is_request, frame) in enumerate(frames):
        ports = (50_000, port) if is_request else (port, 50_000)
        tcp = struct.pack(
            ">HHIIBBHHH", *ports, sent[is_request], sent[not is_request], 0x50, 0x18, 65535, 0, 0
        )
        ip = struct.pack(">BBHIBBHII", 0x45, 0, 40 + len(frame), 0, 64, 6, 0, 0x7F000001, 0x7F000001)
        packets.append(struct.pack("<IIII", number, 0, *[40 + len(frame)] * 2) + ip + tcp + frame)
        sent[is_request] += len(frame)
    path.write_bytes(b"".join(packets))
    wanted = [part for field in ("_ws.malformed", "tcp.dstport", *fields) for part in ("-e", field)]
    command = [program("tshark"), "-n", "-r", path, "-T", "fields", *wanted]
    rows = [line.split("\t") for line in subprocess.check_output(command, text=True).splitlines()]
    assert len(rows) == len(frames) and not any(row[0] for row in rows)
    return [tuple(row[2:]) for row in rows if row[1] == str(port)]


async def test_one_site_regulates_on_all_three_with_no_broker_and_tshark_reads_each(tmp_path):
    drive = Drive(supply_pct=97.5)
    async with Gateway({1: drive}) as gateway, Dnp3Station() as rtu, Iec104Station() as bay:
        rtu.set_volts(13_800 + STEP_V)
        bay.set_volts(13_800 - STEP_V)
        proxies = {
            name: await proxy_to(peer, name)
            for name, peer in zip(PROTOCOLS, (gateway, rtu, bay), strict=True)
        }
        data = rtu.site() | {"links": {}}
        relay, data["tap_changers"] = data["tap_changers"][0] | HASTY, []
        for name, points in zip(PROTOCOLS, (DRIVE_POINTS, rtu.POINTS, bay.POINTS), strict=True):
            data["links"][name] = {"protocol": name, "port": proxies[name].port, "timeout_s": 10}
            own = {key: {"link": name} | point for key, point in points.items()}
            data["tap_changers"].append(relay | {"id": name, "points": own})
        assert [each for each in await probe(sites.validated(data)) if not each.ok] == []
        assert (drive.writes, rtu.selected, bay.operated) == ([], [], [])
        for proxy in proxies.values():
            proxy.frames = []
        async with running(tmp_path, data) as daemon:
            await until(lambda: at_rest(daemon))
            assert (daemon.not_ready(), alarms(daemon), daemon.session.attempts) == ([], set(), 0)
        assert (drive.position, rtu.operated, bay.operated) == (2, [-1], [1])

    def requests(name, port, *fields):
        return decoded(tmp_path / f"{name}.pcap", proxies[name].frames, port, *fields)

    modbus = requests("modbus", 502, "modbus.func_code", "modbus.reference_num")
    assert [each for each in modbus if each[0] not in ("1", "4")] == [("5", "0")] * 2
    dnp3 = requests("dnp3", 20000, "dnp3.al.func", "dnp3.al.index", "dnp3.ctl.op", "dnp3.al.on_time")
    assert [each for each in dnp3 if each[2]] == [("3", "1", "1", "500"), ("4", "1", "1", "500")]
    fields = (f"iec60870_asdu.{each}" for each in ("typeid", "ioa", "rco.up", "rco.se"))
    iec104 = [each for each in requests("iec104", 2404, *fields) if each[0] not in ("", "100")]
    assert iec104 == [("47", "300", "2", "1"), ("47", "300", "2", "0")]


@pytest.mark.parametrize("kind", [Dnp3Station, Iec104Station])
async def test_a_lost_reply_makes_exactly_one_step(tmp_path, kind):
    async with kind() as station:
        proxy = await proxy_to(station, station.LINK["protocol"])
        data = station.site(proxy.port, timeout_s=1)
        data["tap_changers"][0] |= HASTY
        proxy.fault = FrameFault("lost_reply", "operate")
        station.set_volts(13_800 - STEP_V)
        async with running(tmp_path, data) as daemon:
            await until(lambda: station.operated and at_rest(daemon))
            await asyncio.sleep(0.5)
            outcomes = daemon.station.command_outcomes
        assert (station.operated, outcomes["in_doubt"], outcomes["confirmed"]) == ([1], 1, 1)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_stretch_gives_the_commands_of_the_simulation(bench, cli, protocol):
    circuit = feeder.write_feeder(bench.folder / "feeder.dss")
    assert cli("init", circuit, "-o", bench.site, "--protocol", protocol).status == 0
    data = sites.read(bench.site) | {"supervisor": None, "generators": []}
    data["plant"] |= {"step_s": 10, "speed": 1000, "start_hour": 12}
    data["links"]["rtu"] |= {"port": bench.modbus_port, "timeout_s": 10}
    data["tap_changers"][0] |= {"inner_width_pct": 0.8, "delay_s": 10, "law": FLAT}
    data["capacitors"][0]["voltage_control"] = {"close_below_pct": 100, "open_above_pct": 106}
    bench.write_site(data)
    site, steps = load_site(bench.site), 40
    loop = Lockstep(site, Day(site).plant)
    loop.run(steps)

    # The broker carries only the plant's clock.
    bench.mosquitto()
    daemon = bench.daemon()
    assert bench.plant("--wait", "--duration", 10 * steps).wait(240) == 0
    daemon.terminate()
    daemon.wait(30)

    with JournalReader.open(site.state_dir) as journal:
        sent, expected = (
            [
                (entry.time_s % 86400, entry.device, entry.text.partition(" (")[0])
                for entry in each.log(kind="command")
            ]
            for each in (journal, loop.station.journal.reader)
        )
    assert sent == expected and {device for _, device, _ in sent} == {"reg", "bank"}


OWN_REGULATOR = {
    "modbus": {
        "voltage": {"table": "input", "address": 1, "unit": "V"},
        "position": {"table": "input", "address": 0},
        "band_centre": {"table": "holding", "address": 0, "unit": "V120", "scale": 0.1},
        "heartbeat": {"table": "holding", "address": 1},
    },
    "dnp3": {
        "voltage": {"index": 0, "unit": "V"},
        "position": {"index": 1},
        "band_centre": {"index": 0, "unit": "V120", "scale": 0.1},
        "heartbeat": {"index": 0, "type": "binary_output"},
    },
    "iec104": {
        "voltage": {"ioa": 1, "unit": "V"},
        "position": {"ioa": 2},
        "band_centre": {"ioa": 3, "command": "scaled", "unit": "V120", "scale": 0.1},
        "band_centre_status": {"ioa": 4, "unit": "V120"},
        "heartbeat": {"ioa": 5},
    },
}


@pytest.mark.parametrize("protocol", PROTOCOLS)
async def test_a_band_centre_moves_the_plants_own_regulator_and_is_put_back_at_exit(tmp_path, protocol):
    data = Dnp3Station().site() | {
        "links": {"rtu": {"protocol": protocol, "port": free_ports(1)[0], "timeout_s": 10}}
    }
    points = {name: {"link": "rtu"} | point for name, point in OWN_REGULATOR[protocol].items()}
    data["tap_changers"][0] |= HASTY | {"points": points}
    plant = Plant(sites.validated(data | {"plant": {"motor_s": 0}}), 0.0)
    drive, received = plant.drives["t1"], []
    data["tap_changers"][0]["law"] = {"no_load_pct": 97.5, "rated_load_pct": 97.5}
    plant.advance()
    async with serving(plant, (), received.append), running(tmp_path, data):
        await until(lambda: received and drive.heartbeat_s is not None)
        for _ in range(20):
            plant.advance()
        assert plant.meters.by_id["t1"].true_pct == pytest.approx(97.5, abs=0.8)
    assert [(each.point, each.value) for each in received] == [
        ("band_centre", pytest.approx(97.5)),
        ("band_centre", pytest.approx(100)),
    ]
