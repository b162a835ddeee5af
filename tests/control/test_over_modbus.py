"""The whole daemon against a Modbus mock that misbehaves, over real sockets."""

import pytest

from support import sites
from support.field import alarms, on_gateway, running
from support.live import until
from support.modbus_mock import Drive, Exception_, Gateway
from voltvar.control.orders import Order
from voltvar.errors import InputError

HEARTBEAT = {"table": "holding", "address": 9}


class OnTheWrongBus(Drive):
    def read(self, table, address, count):
        self.supply_pct = 96 - 1.25 * self.position
        return super().read(table, address, count)


class OftenBusy(Drive):
    def read(self, table, address, count):
        if len(self.reads) % 8 == 0:
            raise Exception_(6)
        return super().read(table, address, count)


class Freezing(Drive):
    frozen = False

    def read(self, table, address, count):
        if self.frozen:
            self.reads.clear()
        return super().read(table, address, count)


async def test_the_wrong_bus_is_locked_out_after_four_steps(tmp_path):
    drive = OnTheWrongBus()
    async with Gateway({1: drive}) as gateway, running(tmp_path, on_gateway(gateway)) as daemon:
        await until(lambda: "no_effect" in alarms(daemon))
        assert "no device can regulate" in " ".join(daemon.not_ready())
    assert drive.steps == 4


async def test_busy_replies_that_come_faster_than_the_delay_neither_stop_the_tap_nor_go_unsaid(tmp_path):
    async with Gateway({1: (drive := OftenBusy(supply_pct=98.5))}) as gateway:
        data = on_gateway(gateway)
        data["tap_changers"][0]["delay_s"] = 1.5
        async with running(tmp_path, data) as daemon:
            await until(lambda: drive.position == 1 and "recurring_trouble" in alarms(daemon))


async def test_the_heartbeat_stops_while_the_meter_is_frozen(tmp_path):
    async with Gateway({1: (drive := Freezing())}) as gateway:
        data = on_gateway(gateway, heartbeat=HEARTBEAT)
        data["tap_changers"][0]["frozen_after_s"] = 1
        async with running(tmp_path, data) as daemon:
            await until(lambda: drive.writes)
            drive.frozen = True
            await until(lambda: "frozen_reading" in alarms(daemon))
            beats, from_s = len(drive.writes), daemon.clock.now_s()
            await until(lambda: daemon.clock.now_s() > from_s + 2.5)
            assert len(drive.writes) == beats
            drive.frozen = False
            await until(lambda: len(drive.writes) > beats)


async def test_a_reload_that_would_strand_our_band_centre_is_refused_until_it_is_put_back(tmp_path):
    drive = Drive()
    drive.tables["holding"][3] = 103
    points = {"band_centre": {"table": "holding", "address": 3}, "raise": None, "lower": None}
    async with Gateway({1: drive}) as gateway, running(tmp_path, on_gateway(gateway, **points)) as daemon:
        await until(lambda: drive.tables["holding"][3] == 100)
        sites.write(daemon.site_path, on_gateway(gateway))
        with pytest.raises(InputError, match="would leave t1 with a setting of ours"):
            daemon.reload()
        daemon.order(Order("mode", "operator", mode="advisory"))
        await until(lambda: not daemon.station.controller.devices["t1"].owes_a_hand_back)
        daemon.reload()
    assert drive.tables["holding"][3] == 103
