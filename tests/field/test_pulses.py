"""Raise and lower on coils that stay set, against a mock."""

import asyncio

import pytest

from support import sites
from support.field import alarms, on_gateway, running, wired
from support.live import until
from support.modbus_mock import Drive, Exception_, Gateway, Unit
from voltvar.control.orders import Order
from voltvar.control.signals import Move, Outcome
from voltvar.field.probe import probe

UP, DOWN = Move(0, 1), Move(1, 0)


def coil(address, **more):
    return {"table": "coil", "address": address, **more}


class WriteOnly(Drive):
    def read(self, table, address, count):
        if table == "coil":
            raise Exception_(2)
        return super().read(table, address, count)


class Welded(Drive):
    def write(self, table, address, values):
        if values != [0]:
            super().write(table, address, values)


@pytest.mark.parametrize("kind", [Drive, WriteOnly])
async def test_with_no_setting_a_latching_coil_makes_one_step(tmp_path, kind):
    drive = kind("level", motor_s=2, supply_pct=98.75)
    async with Gateway({1: drive}) as gateway, running(tmp_path, on_gateway(gateway)) as daemon:
        tap = daemon.station.controller.devices["t1"]
        await until(lambda: drive.steps and not tap.moving and tap.position == 1)
        assert (drive.coils, drive.steps, tap.lockout) == ([0, 0], 1, None)
        assert drive.pulses_s[0] >= 0.19


async def test_a_coil_that_clears_itself_is_written_once():
    async with Gateway({1: (drive := Drive())}) as gateway:
        with wired(on_gateway(gateway)) as device:
            await device.poll()
            assert await device.do(UP) is Outcome.ACCEPTED
            await device.poll()
            await device.let_go()
    assert drive.writes == [("coil", 0, [1])]


async def test_a_pulse_has_its_length_and_the_two_are_never_set_together():
    points = {"raise": coil(0, pulse_s=0.3), "lower": coil(1, pulse_s=0.3)}
    async with Gateway({1: (drive := Drive("edge"))}) as gateway:
        with wired(on_gateway(gateway, **points)) as device:
            for move in (UP, DOWN, UP):
                assert await device.do(move) is Outcome.ACCEPTED
    assert (drive.steps, drive.coils, drive.both_set) == (3, [0, 0], False)
    assert min(drive.pulses_s) >= 0.25


async def test_a_pulse_in_a_register_is_released_to_its_rest_value():
    register = {"table": "holding", "address": 9, "rest_value": 7}
    points = {"raise": register | {"value": 1}, "lower": register | {"value": 2}}
    async with Gateway({1: (drive := Drive())}) as gateway:
        with wired(on_gateway(gateway, **points)) as device:
            await device.do(DOWN)
    assert drive.writes == [("holding", 9, [2]), ("holding", 9, [7])]


async def test_a_contactor_that_is_held_by_its_coil_is_not_released():
    points = {"raise": coil(0, value=1), "lower": coil(0, value=0)}
    async with Gateway({1: (drive := Drive("edge"))}) as gateway:
        with wired(on_gateway(gateway, **points)) as device:
            await device.do(UP)
            await device.poll()
            await device.let_go()
    assert drive.writes == [("coil", 0, [1])]


async def test_a_pulse_whose_reply_is_lost_is_still_released_and_never_repeated():
    async with Gateway({1: (drive := Drive("edge"))}) as gateway:
        with wired(on_gateway(gateway, link={"timeout_s": 0.5})) as device:
            gateway.loses_replies_to_writes = True
            assert await device.do(UP) is Outcome.IN_DOUBT
    assert drive.writes == [("coil", 0, [1]), ("coil", 0, [0])]


async def test_a_coil_that_is_set_at_the_start_is_released_but_not_in_advisory(tmp_path):
    drive = Drive("edge")
    drive.tables["coil"][1] = 1
    async with Gateway({1: drive}) as gateway:
        data = on_gateway(gateway)
        failed = [(each.point, each.found) for each in await probe(sites.validated(data)) if not each.ok]
        assert failed == [("lower", "1: it is set, and may be holding the drive on")]
        async with running(tmp_path, data | {"mode": "advisory"}) as daemon:
            await until(lambda: daemon.station.controller.devices["t1"].status)
        assert drive.writes == []
        async with running(tmp_path, data):
            await until(lambda: drive.coils == [0, 0])


async def test_a_pulse_is_released_at_exit(tmp_path):
    async with Gateway({1: (drive := Drive("edge", supply_pct=96))}) as gateway:
        async with running(tmp_path, on_gateway(gateway, **{"raise": coil(0, pulse_s=10)})):
            await until(lambda: drive.coils == [1, 0])
        assert drive.coils == [0, 0] and drive.pulses_s[0] < 9


async def test_coils_that_cannot_be_read_are_released_on_a_lock_out(tmp_path):
    async with (
        Gateway({1: (drive := WriteOnly("edge"))}) as gateway,
        running(tmp_path, on_gateway(gateway)) as daemon,
    ):
        tap = daemon.station.controller.devices["t1"]
        await until(lambda: tap.status)
        await asyncio.sleep(0.2)
        drive.tables["coil"][0], drive.position = 1, 1
        await until(lambda: tap.lockout and drive.coils == [0, 0])


async def test_a_coil_that_will_not_release_holds_its_device_and_bars_the_other(tmp_path):
    drive = Welded("edge")
    drive.tables["coil"][0] = 1
    async with Gateway({1: drive}) as gateway:
        with wired(on_gateway(gateway)) as device:
            assert "raise pulse is set" in (await device.poll()).fault
            assert await device.do(DOWN) is Outcome.NOT_SENT
        async with running(tmp_path, on_gateway(gateway)) as daemon:
            await until(lambda: "device_fault" in alarms(daemon))
    assert not drive.both_set


async def test_a_device_that_leaves_the_site_in_mid_pulse_is_released(tmp_path):
    units = {1: Unit(input={0: 0, 1: 13800, 2: 1}, coil={0: 0, 1: 0}), 2: Drive("edge")}
    async with Gateway(units) as gateway:
        data = on_gateway(gateway, devices=2, **{"raise": coil(0, pulse_s=10)}) | {"mode": "manual"}
        async with running(tmp_path, data) as daemon:
            await until(lambda: daemon.station.controller.devices["t2"].status)
            daemon.order(Order("raise", "operator", "t2"))
            await until(lambda: units[2].coils == [1, 0])
            sites.write(daemon.site_path, data | {"tap_changers": data["tap_changers"][:1]})
            daemon.reload()
            await until(lambda: units[2].coils == [0, 0], 8)
    assert gateway.connections == 1


async def test_a_set_coil_is_released_though_nothing_else_is_read_from_its_link():
    drive = Drive("edge")
    drive.tables["coil"][0] = 1
    by_mqtt = {name: {"topic": name} for name in ("position", "voltage", "current")}
    async with Gateway({1: drive}) as gateway:
        with wired(on_gateway(gateway, **by_mqtt)) as device:
            await device.poll()
    assert drive.coils == [0, 0]


async def test_a_device_that_garbles_a_read_of_its_coils_is_written_no_release():
    class Crude(Drive):
        def answer(self, pdu):
            return super().answer(b"\4" + pdu[1:] if pdu[0] == 1 else pdu)

    async with Gateway({1: (drive := Crude())}) as gateway:
        with wired(on_gateway(gateway)) as device:
            await device.poll()
            assert await device.do(UP) is Outcome.ACCEPTED
            assert (await device.poll()).fault is None
            await device.let_go()
    assert drive.writes == [("coil", 0, [1])]
