"""What sound meters, gateways and stations send, and a site file's slips, that must not pass for facts."""

import asyncio
import contextlib
import json
import time

import c104
import pytest

from support import sites
from support.field import on_gateway, wired
from support.modbus_mock import Drive, Gateway
from support.stations import Dnp3Station, Iec104Station
from support.substation import FLAT, capacitor
from voltvar.control.signals import Fault, Move, Reading, Status
from voltvar.daemon.clock import Clock
from voltvar.daemon.inbox import Inbox
from voltvar.daemon.journal import Journal
from voltvar.daemon.station import Station
from voltvar.field.driver import Leave
from voltvar.field.probe import probe
from voltvar.site.checks import find_mistakes


def mistakes(data):
    return "; ".join(cause for _, cause in find_mistakes(sites.validated(data)))


@pytest.mark.parametrize(
    ("kind", "words", "is_value"),
    [
        ("int16", [0x8000], False),
        ("int16", [0x7FFF], False),
        ("uint16", [0xFFFF], False),
        ("int32", [0x8000, 0], False),
        ("int32", [0x7FFF, 0xFFFF], False),
        ("uint32", [0xFFFF, 0xFFFF], False),
        ("int16", [0xFFFF], True),
        ("uint16", [0x8000], True),
    ],
)
async def test_a_meters_word_for_not_available_is_no_power(kind, words, is_value):
    drive = Drive()
    drive.tables["holding"] |= dict(enumerate(words, 20))
    power = {"table": "holding", "address": 20, "type": kind, "unit": "W"}
    async with Gateway({1: drive}) as gateway:
        with wired(on_gateway(gateway, active_power=power)) as device:
            await device.poll()
            assert isinstance(device.reading, Reading if is_value else Fault)


async def test_a_poll_that_outlives_its_link_does_not_take_the_gateways_connection_again():
    async with Gateway({1: Drive()}) as gateway:
        with wired(on_gateway(gateway)) as device:
            assert isinstance(await device.poll(), Status)
            device.close()
            assert (type(await device.poll()), gateway.connections) == (Fault, 1)


async def test_a_remote_switch_between_its_two_states_is_not_taken_for_remote():
    async with Iec104Station() as station:
        remote = station.station.add_point(400, c104.Type.M_DP_NA_1)
        remote.info = c104.DoubleInfo(c104.Double.INTERMEDIATE)
        with wired(station.site(points={"local": {"ioa": 400, "invert": True}}, timeout_s=10)) as device:
            assert await device.poll() == Fault("local: it is between its two states")


async def test_an_event_that_overtakes_an_interrogation_is_not_lost_until_the_next_one():
    """Some stations copy their values when they are asked, and send events ahead of that copy."""

    def numbered(sent, kind, cause, body):
        asdu = bytes([kind, 1, cause, 0, 1, 0]) + body
        return bytes([0x68, 4 + len(asdu)]) + (2 * sent).to_bytes(2, "little") + bytes(2) + asdu

    async def serve(reader, writer):
        sent, copied = 0, 0
        while header := await reader.read(2):
            frame = await reader.readexactly(header[1])
            if frame[0] == 0x07:
                writer.write(bytes([0x68, 4, 0x0B, 0, 0, 0]))
            elif not frame[0] & 1:
                local, whole = (400).to_bytes(3, "little"), bytes([0, 0, 0, 20])
                event = [] if copied else [(1, 3, local + b"\1")]
                for message in ((100, 7, whole), *event, (1, 20, local + bytes([copied])), (100, 10, whole)):
                    writer.write(numbered(sent, *message))
                    sent += 1
                copied = 1

    async def accept(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            await serve(reader, writer)

    async with await asyncio.start_server(accept, "127.0.0.1", 0) as server, Iec104Station() as station:
        port = server.sockets[0].getsockname()[1]
        master = station.master(port, {"local": {"ioa": 400}}, integrity_s=600, poll_s=0.02)
        await master.read("local")
        assert (await master.read("local")).raw == 1


def test_a_change_that_was_dropped_in_a_flood_leaves_no_value_held():
    data = sites.north(law=FLAT, measurements={"topic": "north/t1", "hold_s": 600})
    inbox = Inbox(station := Station(sites.validated(data), Journal(None), Clock()), lambda _: None)
    other = {"other": 1}
    for message in ({"v_kv": 13.0, "i_a": 400}, *[other] * 2000, {"v_kv": 14.2}, other):
        inbox.receive("north/t1", json.dumps(message | {"time": time.time()}).encode(), False)
    inbox.release()
    assert station.controller.points["t1"].fresh_reading(station.clock.now_s()) is None


@pytest.mark.parametrize("kind", [Dnp3Station, Iec104Station])
def test_a_copied_link_that_still_leads_to_the_first_station_is_refused(kind):
    data = kind().site()
    first = data["tap_changers"][0]
    points = {name: point | {"link": "copy"} for name, point in first["points"].items()}
    data["tap_changers"].append(first | {"id": "t2", "points": points})
    data["links"]["copy"] = data["links"]["rtu"]
    assert "one command would move both" in mistakes(data)
    data["links"]["copy"] = data["links"]["rtu"] | {
        "outstation" if kind is Dnp3Station else "common_address": 2
    }
    assert not mistakes(data)


@pytest.mark.parametrize(
    ("opening", "allowed"),
    [
        ({"index": 5, "code": "latch_off"}, True),
        ({"index": 6, "code": "latch_on"}, False),
        ({"index": 6, "code": "trip"}, False),
    ],
)
def test_a_latch_needs_the_other_pulse_to_undo_it(opening, allowed):
    points = {"position": {"index": 9}, "close": {"index": 5, "code": "latch_on"}, "open": opening}
    bank = capacitor(modbus=None, points={name: {"link": "rtu"} | each for name, each in points.items()})
    assert (
        "nothing would release it" not in mistakes(Dnp3Station().site() | {"capacitors": [bank]})
    ) == allowed


def test_the_short_form_cannot_broadcast_on_an_rtu_link():
    data = sites.north() | {"links": {"line": {"protocol": "modbus", "port": 5020, "framing": "rtu"}}}
    data["tap_changers"][0]["modbus"]["unit"] = 0
    assert "broadcast" in mistakes(data)


async def test_a_dead_unit_on_the_link_does_not_hold_up_the_release_of_a_pulse():
    drive = Drive("level", motor_s=30)
    async with Gateway({1: drive}) as gateway:
        held = {"raise": {"table": "coil", "address": 0, "pulse_s": 0.5}}
        with wired(on_gateway(gateway, devices=2, link={"timeout_s": 1}, **held)) as device:
            dead = device.site_links.devices["t2"]
            await device.poll()
            await dead.poll(Leave())
            stepping = asyncio.create_task(device.do(Move(0, 1)))
            while not (drive.writes or stepping.done()):  # noqa: ASYNC110
                await asyncio.sleep(0.005)
            since = len(gateway.frames)
            await asyncio.gather(dead.poll(Leave()), stepping)
    units = [frame[6] for is_request, frame in gateway.frames[since:] if is_request]
    assert (units[0], drive.coils) == (1, [0, 0])


@pytest.mark.parametrize("volts", [110, 120])
async def test_the_probe_fails_a_band_centre_in_volts_that_is_taken_for_percent(volts):
    drive = Drive()
    drive.tables["holding"][9] = volts
    async with Gateway({1: drive}) as gateway:
        data = on_gateway(gateway, band_centre={"table": "holding", "address": 9})
        (finding,) = (each for each in await probe(sites.validated(data)) if not each.ok)
    assert (finding.point, "with unit: V120" in finding.found) == ("band_centre", True)
