"""Gateways, serial lines and registers as they are found, against mocks written from the protocol's text."""

import asyncio
import struct
import subprocess

import httpx
import pytest

from support import sites
from support.console import PASSWORD, add_users
from support.field import alarms, on_gateway, running, wired
from support.live import until
from support.modbus_mock import Drive, Gateway, Unit
from support.needs import program
from voltvar.console.app import create_app
from voltvar.control.orders import Order
from voltvar.control.signals import AutoMode, BandCentre, Fault, Move, Outcome, Status
from voltvar.field.driver import Leave
from voltvar.field.probe import probe

UP = Move(0, 1)
QUIRKS = {
    "plain": ({}, {}),
    "rtu over tcp": ({"rtu": True}, {}),
    "serial": ({"serial": True}, {}),
    "transaction 0": ({"transaction_zero": True}, {}),
    "hangs up after each reply": ({"hangs_up": True}, {}),
    "deaf after connecting": ({"deaf_s": 0.2}, {"connect_pause_s": 1}),
}


def register(address, table="holding", **more):
    return {"table": table, "address": address, **more}


def float_words(value):
    return struct.unpack(">HH", struct.pack(">f", value))


@pytest.mark.parametrize(("quirks", "link"), QUIRKS.values(), ids=QUIRKS)
async def test_two_tap_changers_on_one_link_regulate_with_no_broker(tmp_path, quirks, link):
    drives = {1: Drive(supply_pct=97.5), 2: Drive(supply_pct=101.25)}
    async with Gateway(drives, **quirks) as gateway:
        async with running(tmp_path, on_gateway(gateway, devices=2, link=link)) as daemon:
            taps = daemon.station.controller.devices.values()
            await until(lambda: [tap.position for tap in taps] == [2, -1] and not any(t.moving for t in taps))
            assert (daemon.not_ready(), alarms(daemon), daemon.session.attempts) == ([], set(), 0)
        assert [len(drive.writes) for drive in drives.values()] == [2, 1]
        assert gateway.hangs_up or gateway.connections <= 1


@pytest.mark.parametrize(("quirks", "link"), QUIRKS.values(), ids=QUIRKS)
async def test_a_lost_reply_makes_exactly_one_step(quirks, link):
    async with Gateway({1: (drive := Drive())}, **quirks) as gateway:
        with wired(on_gateway(gateway, link=link | {"timeout_s": 0.4})) as device:
            while not isinstance(await device.poll(), Status):
                pass
            gateway.loses_replies_to_writes = True
            assert await device.do(UP) is Outcome.IN_DOUBT
            while not isinstance(status := await device.poll(), Status):
                pass
    assert (status.position, drive.writes) == (1, [("coil", 0, [1])])


async def test_devices_in_the_short_form_share_the_one_connection_that_a_gateway_allows():
    async with Gateway({1: Drive(position=3), 2: Drive(position=4)}, most_connections=1) as gateway:
        data = sites.on_ports(sites.add_tap_changer(sites.north(), "t2"), mqtt=1, modbus=gateway.port, http=1)
        for device in data["tap_changers"]:
            device["modbus"]["timeout_s"] = 10
        with wired(data) as first:
            polled = await asyncio.gather(*(d.poll(Leave()) for d in first.site_links.devices.values()))
    assert ([each.status.position for each in polled], gateway.connections) == ([3, 4], 1)


async def test_a_device_that_is_deaf_at_first_is_read_with_no_setting():
    async with Gateway({1: Drive()}, deaf_s=0.25) as gateway:
        with wired(on_gateway(gateway, link={"timeout_s": 0.5})) as device:
            assert any([isinstance(await device.poll(), Status) for _ in range(4)])


async def test_a_reply_with_a_wrong_checksum_is_no_value():
    async with Gateway({1: Drive()}, serial=True) as gateway:
        gateway.spoils_crc = True
        with wired(on_gateway(gateway, link={"timeout_s": 0.5})) as device:
            assert isinstance(await device.poll(), Fault) and isinstance(device.reading, Fault)


async def test_a_serial_port_that_is_not_there_is_named(tmp_path):
    async with Gateway({}, serial=True) as gateway:
        with wired(on_gateway(gateway, link={"serial": {"port": str(tmp_path / "ttyUSB0")}})) as device:
            assert f"cannot open {tmp_path}/ttyUSB0" in (await device.poll()).reason


async def test_neighbours_are_read_together_unless_the_device_refuses_that():
    class OneAtATime(Drive):
        def answer(self, pdu):
            return super().answer(pdu) if pdu[4] == 1 else bytes([pdu[0] | 0x80, 2])

    async with Gateway({1: Drive(), 2: OneAtATime()}) as gateway:
        for name, unit, reads in (("t1", 1, 1), ("t2", 2, 3)):
            with wired(on_gateway(gateway, devices=2), name) as device:
                await device.poll(writes=False)
                assert device.reading.v_pct == pytest.approx(100, abs=0.1) and device.reading.i_a == 400
                assert len(gateway.units[unit].reads) == reads


async def test_a_gap_is_read_only_if_the_link_allows_it():
    unit = Unit(input=dict.fromkeys(range(9), 0))
    async with Gateway({1: unit}) as gateway:
        for gap in (0, 6):
            with wired(on_gateway(gateway, link={"max_gap": gap}, current=register(8, "input"))) as device:
                await device.poll(writes=False)
    assert unit.reads == [("input", 0, 2), ("input", 8, 1), ("input", 0, 9)]


async def test_a_command_goes_before_the_polls_that_wait():
    async with Gateway({unit: Drive() for unit in range(1, 9)}, delay_s=0.02) as gateway:
        with wired(on_gateway(gateway, devices=8), "t8") as last:
            polls = asyncio.gather(*(device.poll(Leave()) for device in last.site_links.devices.values()))
            await asyncio.sleep(0)
            assert await last.do(UP) is Outcome.ACCEPTED
            await polls
    assert [frame[7] for is_request, frame in gateway.frames if is_request][:2] == [4, 5]


async def test_a_dead_unit_is_asked_seldom_and_the_connection_stays():
    async with Gateway({1: Drive(), 2: (dead := Drive())}) as gateway:
        with wired(on_gateway(gateway, devices=2, link={"timeout_s": 0.3})) as live:
            dead.silent, other = True, live.site_links.devices["t2"]
            for _ in range(20):
                await live.poll()
                assert isinstance((await other.poll(Leave())).status, Fault)
            assert sum(frame[6] == 2 for _, frame in gateway.frames) <= 5
            assert gateway.connections <= 2
            dead.silent = False
            async with asyncio.timeout(30):
                while not isinstance((await other.poll(Leave())).status, Status):  # noqa: ASYNC110
                    await asyncio.sleep(0.1)


async def test_on_a_slow_link_every_order_is_sent(tmp_path):
    drive = Drive()
    drive.tables["discrete"] = {0: 0, 5: 0}
    points = {"busy": register(0, "discrete"), "local": register(5, "discrete")}
    async with Gateway({1: drive}, delay_s=0.4) as gateway:
        data = on_gateway(gateway, **points) | {"mode": "manual"}
        async with running(tmp_path, data) as daemon:
            tap = daemon.station.controller.devices["t1"]
            for action in ("raise", "lower"):
                await until(lambda: tap.status and not tap.moving)
                await daemon.see_through(lambda action=action: daemon.order(Order(action, "operator", "t1")))
    assert drive.writes == [("coil", 0, [1]), ("coil", 1, [1])]


async def test_the_api_tells_of_an_order_that_is_refused_unsent_or_in_doubt(tmp_path):
    async def confirm(name):
        selected = (await api.post("/api/commands", json={"action": "raise", "device": name})).json()
        return await api.post(f"/api/commands/{selected['selection']}/confirm")

    add_users(tmp_path / "state", ann="operator")
    async with Gateway({unit: Drive() for unit in (1, 2, 3, 4)}) as gateway:
        data = on_gateway(gateway, devices=4, link={"timeout_s": 2}) | {"mode": "manual"}
        async with running(tmp_path, data) as daemon:
            taps = daemon.station.controller.devices
            transport = httpx.ASGITransport(create_app(daemon))
            api = httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1:8080")
            login = await api.post("/api/session", json={"name": "ann", "password": PASSWORD})
            api.headers["Authorization"] = f"Bearer {login.json()['token']}"
            await until(lambda: all(tap.status for tap in taps.values()))
            assert (await confirm("t4")).status_code == 200 and gateway.units[4].writes

            gateway.units[1].functions.remove(5)
            refused = await confirm("t1")
            assert refused.status_code == 409 and "refused by the device" in refused.text

            # While one order waits for a reply that is lost, a crew tags the device of the next.
            gateway.loses_replies_to_writes = True
            in_doubt = asyncio.create_task(confirm("t3"))
            await until(lambda: gateway.units[3].writes)
            unsent = asyncio.create_task(confirm("t2"))
            await until(lambda: taps["t2"].moving)
            daemon.order(Order("tag", "bob", "t2", note="a crew is there"))
            assert ((await in_doubt).status_code, (await unsent).status_code) == (504, 409)
            assert "was not sent" in (await unsent).text and not gateway.units[2].writes


async def test_a_band_centre_is_put_back_at_exit(tmp_path):
    drive = Drive()
    drive.tables["holding"][3] = 1230
    points = {"band_centre": register(3, unit="V120", scale=0.1), "raise": None, "lower": None}
    async with Gateway({1: drive}) as gateway, running(tmp_path, on_gateway(gateway, **points)):
        await until(lambda: drive.tables["holding"][3] < 1230)
    assert drive.tables["holding"][3] == 1230


@pytest.mark.parametrize(
    ("function", "link", "points"),
    [
        (15, {}, {"raise": register(0, "coil", function=15)}),
        (15, {"write_multiple": True}, {}),
        (16, {}, {"raise": None, "lower": None, "target": register(9, function=16)}),
        (6, {}, {"raise": None, "lower": None, "target": register(9)}),
    ],
)
async def test_a_write_uses_the_function_that_was_chosen(function, link, points):
    drive = Drive()
    drive.functions = {1, 3, 4, function}
    async with Gateway({1: drive}) as gateway:
        with wired(on_gateway(gateway, link=link, **points)) as device:
            assert await device.do(UP) is Outcome.ACCEPTED
    assert [values for _, _, values in drive.writes] == [[1]]


async def test_a_refused_heartbeat_is_an_alarm_of_its_own_and_the_device_is_still_read(tmp_path):
    async with Gateway({1: (drive := Drive())}) as gateway:
        data = on_gateway(gateway, heartbeat=register(30))
        async with running(tmp_path, data) as daemon:
            assert await until(lambda: alarms(daemon)) == {"heartbeat_refused"}
            assert daemon.station.controller.devices["t1"].status.position == 0
            drive.tables["holding"][30] = 0
            await until(lambda: not alarms(daemon))


async def test_swapped_bytes_are_no_position_and_the_probe_says_which_order_is_right():
    drive, point = Drive(), register(20, type="float32")
    drive.tables["holding"] |= {20: 0xA040, 21: 0}
    async with Gateway({1: drive}) as gateway:
        data = on_gateway(gateway, position=point)
        with wired(data) as device:
            assert isinstance(await device.poll(), Fault)
        (failed,) = [each for each in await probe(sites.validated(data)) if not each.ok]
        assert "implausible" in failed.found and "5 with byte_order: little" in failed.found
        with wired(on_gateway(gateway, position=point | {"byte_order": "little"})) as device:
            assert (await device.poll()).position == 5
    assert drive.writes == []


async def test_the_probe_shows_raw_and_scaled_values_and_the_unit_that_would_fit():
    async with Gateway({1: Drive()}) as gateway:
        data = on_gateway(gateway, current=register(2, "input", scale=0.5), voltage=register(1, "input"))
        found = {each.point: each for each in await probe(sites.validated(data))}
    assert (found["current"].raw, found["current"].value, found["current"].found) == (400, 200, "200 A")
    assert not found["voltage"].ok and "with unit: V" in found["voltage"].found


@pytest.mark.parametrize(("word", "position"), [(0x0017, 8), (0x0009, 0), (0x001A, None)])
async def test_a_position_in_bcd(word, position):
    drive = Drive()
    drive.tables["holding"][9] = word
    async with Gateway({1: drive}) as gateway:
        with wired(on_gateway(gateway, position=register(9, type="bcd16", offset=-9))) as device:
            assert getattr(await device.poll(), "position", None) == position


async def test_an_analog_position_may_jitter_and_drop_out_in_transit():
    async def shown(value):
        drive.tables["holding"].update(enumerate(float_words(value), 20))
        status = await device.poll()
        return status.position, status.busy

    async with Gateway({1: (drive := Drive())}) as gateway:
        with wired(on_gateway(gateway, position=register(20, type="float32"))) as device:
            assert {await shown(value) for value in (4.02, 4.45, 3.55, 4.0)} == {(4, False)}
            assert [await shown(value) for value in (0.0, 4.1)] == [(4, True), (4, False)]
            await device.do(Move(4, 5))
            assert {await shown(value) for value in (0.0, 0.0, -99.0, 4.5, 2.0)} == {(4, True)}
            assert await shown(4.96) == (5, False)
            # A step that really ends in the wrong place is shown before its time is over.
            await device.do(Move(5, 6))
            device.ahead_s = 19
            assert [await shown(2.0) for _ in range(2)][-1] == (2, False)


async def test_each_phase_from_its_own_register():
    drive = Drive()
    drive.tables["holding"] |= {0: 1200, 1: 1200, 2: 0}
    phases = {f"voltage_{p}": register(n, unit="V120", scale=0.1) for n, p in enumerate("abc")}
    async with Gateway({1: drive}) as gateway:
        with wired(on_gateway(gateway, voltage=None, **phases)) as device:
            await device.poll()
    assert (*device.reading.phases_pct, device.reading.v_pct) == pytest.approx((100, 100, 0, 200 / 3))


async def test_a_band_centre_and_auto_are_written_in_the_devices_units_and_read_back():
    drive = Drive()
    drive.tables["holding"][3], drive.tables["coil"][4] = 1230, 1
    points = {"band_centre": register(3, unit="V120", scale=0.1), "auto": register(4, "coil")}
    async with Gateway({1: drive}) as gateway:
        with wired(on_gateway(gateway, **points)) as device:
            status = await device.poll()
            assert (status.band_centre_pct, status.auto) == (pytest.approx(102.5), True)
            assert {await device.do(BandCentre(99)), await device.do(AutoMode(False))} == {Outcome.ACCEPTED}
            status = await device.poll()
    assert (status.band_centre_pct, status.auto, drive.tables["holding"][3]) == (
        pytest.approx(99),
        False,
        1188,
    )


@pytest.mark.parametrize("rtu", [False, True], ids=["tcp", "rtu"])
async def test_tshark_decodes_a_recorded_exchange(tmp_path, rtu):
    async with Gateway({1: Drive("edge", position=3)}, rtu=rtu) as gateway:
        with wired(on_gateway(gateway)) as device:
            await device.poll(writes=False)
            await device.do(Move(3, 2))
    dump = "".join(f"{'I' if asked else 'O'} 0000 {frame.hex(' ')}\n" for asked, frame in gateway.frames)
    lines = await asyncio.to_thread(decoded, dump, tmp_path / "modbus.pcap", rtu)
    assert [line[0] for line in lines] == list("44551155" + "11")
    assert lines[1][2].startswith("3,138") or lines[1][2].startswith("3,14")
    assert (lines[2][1], lines[2][3], lines[6][3]) == ("1", "ff00", "0000")
    assert not any(line[4] for line in lines)


def decoded(dump, capture, rtu):
    text2pcap = [program("text2pcap"), "-q", "-D", "-T", "40000,502", "-", capture]
    subprocess.run(text2pcap, input=dump, text=True, check=True, capture_output=True, timeout=60)
    as_rtu = (
        ["-d", "tcp.port==502,mbrtu", "-o", "mbrtu.tcp.port:502", "-o", "mbrtu.crc_verification:TRUE"]
        if rtu
        else []
    )
    fields = ("modbus.func_code", "modbus.reference_num", "modbus.regval_uint16", "modbus.data", "_ws.expert")
    tshark = [
        program("tshark"),
        "-n",
        "-r",
        capture,
        *as_rtu,
        "-T",
        "fields",
        *(f"-e{each}" for each in fields),
    ]
    printed = subprocess.run(tshark, text=True, check=True, capture_output=True, timeout=60).stdout
    return [line.split("\t") for line in printed.splitlines()]
