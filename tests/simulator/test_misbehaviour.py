"""Each way in which the simulator misbehaves, seen by clients that are not the product's."""

import asyncio
import contextlib
import time
from datetime import datetime

import pytest
from pydantic import ValidationError
from pymodbus.client import AsyncModbusTcpClient
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from support import sites
from support.substation import flat_north, generator
from voltvar_sim.demo import free_ports
from voltvar_sim.disturbances import Disturbance, Disturbances
from voltvar_sim.modbus import serve_devices
from voltvar_sim.plant import Plant


class Yard:
    def __init__(self):
        (self.port,) = free_ports(1)
        data = sites.add_tap_changer(flat_north(), "t2") | {"generators": [generator()]}
        data["switches"] = [{"id": "s1", "nominal_kv": 13.8, "modbus": sites.stepped_points(9)}]
        self.plant = Plant(sites.validated(sites.on_ports(data, mqtt=1, modbus=self.port, http=2)), 1e9)
        self.trouble = Disturbances(self.plant)
        self.tap = self.plant.drives["t1"]
        self.run(1)

    def disturb(self, kind, device="t1", **fields):
        self.trouble.begin(Disturbance(kind=kind, device=device, **fields))

    def run(self, seconds, name="t1"):
        """Returns a meter's last message."""
        for _ in range(seconds):
            self.trouble.advance()
            self.plant.advance()
        return dict(self.plant.messages())[f"north/{name}"]

    async def coil(self, address, on, unit=1):
        assert not (await self.client.write_coil(address, on, device_id=unit)).isError()

    async def inverter(self):
        """Its measurements and its controls, read anew."""
        device = SunSpecModbusClientDeviceTCP(slave_id=8, ipaddr="127.0.0.1", ipport=self.port, timeout=20)
        await asyncio.to_thread(device.scan)
        self.stack.callback(device.close)
        return device.models[701][0], device.models[704][0]

    async def set_vars(self, kvar):
        _, controls = await self.inverter()
        controls.VarSetMod.value, controls.VarSet.cvalue, controls.VarSetEna.value = 4, 1000 * kvar, 1
        await asyncio.to_thread(controls.write)


@pytest.fixture
async def yard():
    yard = Yard()
    async with contextlib.AsyncExitStack() as yard.stack:
        for server in await serve_devices(yard.plant, yard.trouble.unplugged, lambda _: None):
            yard.stack.push_async_callback(server.shutdown)
        client = AsyncModbusTcpClient("127.0.0.1", port=yard.port, timeout=20, retries=0)
        yard.client = await yard.stack.enter_async_context(client)
        yield yard


def test_a_meter_on_the_wrong_bus_ignores_the_steps_and_has_noise(yard):
    yard.disturb("wrong_bus")
    before = yard.run(1)["v_kv"]
    yard.tap.pulse(1)
    after = yard.run(5)["v_kv"]
    assert before != after == pytest.approx(0.97 * 13.8, rel=1e-3)
    yard.disturb("wrong_bus", other="t2")
    yard.disturb("supply", "t2", value=1.07)
    assert yard.run(2)["v_kv"] == pytest.approx(yard.run(0, "t2")["v_kv"], rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "value", "share"), [("fuse", None, 0.5), ("fuse", 0, 0), ("dead_phase", None, 2 / 3)]
)
def test_a_blown_fuse_takes_voltage_and_power_and_leaves_the_current(yard, kind, value, share):
    sound = yard.run(0)
    yard.disturb(kind, value=value, duration_s=2)
    blown = yard.run(1)
    for key, expected in (("v_kv", share), ("p_kw", share), ("i_a", 1)):
        assert blown[key] == pytest.approx(expected * sound[key], rel=0.02)
    assert (blown["v_phases_kv"][2] == 0) == (share != 0.5)
    assert yard.run(2)["v_kv"] == pytest.approx(sound["v_kv"], rel=1e-3)


def test_a_late_meter_sends_old_values_with_their_true_time_under_a_key_that_may_be_misnamed(yard):
    yard.disturb("late", value=5)
    old = yard.run(1)
    yard.disturb("supply", value=1.05)
    late = yard.run(5)
    assert late["v_kv"] == old["v_kv"]
    assert datetime.fromisoformat(late["time"]).timestamp() == yard.plant.wall_s - 5
    yard.disturb("misnamed")
    caught_up = yard.run(1)
    assert caught_up["v_kv"] == pytest.approx(1.05 * old["v_kv"], rel=0.01)
    assert "time" not in caught_up
    yard.disturb("misnamed", key="p_kw")
    assert {"time", "p_kw"} & yard.run(1).keys() == {"time"}


def test_a_null_comes_back_at_its_period_until_it_is_ended(yard):
    yard.disturb("null", duration_s=1, every_s=20)
    assert [second for second in range(45) if yard.run(1)["q_kvar"] is None] == [0, 20, 40]
    yard.trouble.end("null", "t1")
    assert all(yard.run(1)["q_kvar"] for _ in range(25))


def test_a_frozen_meter_repeats_its_values_under_new_times(yard):
    yard.disturb("frozen")
    first, second = yard.run(1), yard.run(1)
    assert first["time"] != second["time"]
    assert first | {"time": 0} == second | {"time": 0}


def test_a_reactive_load_takes_active_power_through_zero_and_keeps_its_vars(yard):
    own = yard.run(0)
    for share in (0.02, -0.02):
        yard.disturb("reactive", None, value=share)
        now = yard.run(1)
        assert (now["p_kw"], now["q_kvar"]) == pytest.approx((share * own["p_kw"], own["q_kvar"]), rel=0.1)
    yard.trouble.end("reactive")
    assert yard.run(1)["p_kw"] == pytest.approx(own["p_kw"], rel=0.01)


async def test_a_latched_coil_runs_a_level_triggered_drive_until_it_is_released(yard):
    yard.disturb("latching")
    start = yard.tap.position
    await yard.coil(0, True)
    yard.run(7)
    assert (await yard.client.read_coils(0, count=2)).bits[:2] == [True, False]
    await yard.coil(0, False)
    yard.run(20)
    assert yard.tap.position == start + 3
    await yard.coil(0, True)
    yard.run(100)
    assert yard.tap.position == 16


async def test_an_edge_triggered_drive_steps_once_and_leaves_both_coils_set(yard):
    yard.disturb("latching_edge")
    start, went = yard.tap.position, []
    for address, on in ((0, True), (0, True), (1, True), (0, False), (0, True)):
        await yard.coil(address, on)
        yard.run(10)
        went.append(yard.tap.position - start)
    assert went == [1, 1, 0, 0, 1]
    assert (await yard.client.read_coils(0, count=2)).bits[:2] == [True, True]


async def test_a_jammed_switch_stays_busy_and_finishes_when_it_is_freed(yard):
    yard.disturb("jammed", "s1", duration_s=30)
    await yard.coil(1, True, unit=9)
    yard.run(20)
    assert yard.plant.status("s1") == (1, True, False)
    yard.run(20)
    assert yard.plant.status("s1") == (0, False, False)


async def test_a_busy_unit_refuses_reads_and_writes_and_a_slow_one_takes_its_time(yard):
    yard.disturb("busy", duration_s=1, every_s=20)
    assert (await yard.client.write_coil(0, True)).exception_code == 6
    assert not yard.tap.busy
    refused = []
    for _ in range(25):
        yard.run(1)
        refused.append((await yard.client.read_input_registers(0)).isError())
    assert [second for second, error in enumerate(refused) if error] == [0, 20]
    yard.disturb("slow", value=0.2)
    began_s = time.monotonic()
    await yard.coil(0, True)
    assert time.monotonic() - began_s >= 0.19


async def test_another_partys_export_limit_shows_in_the_registers_and_can_be_overwritten(yard):
    yard.disturb("export_limit", "g1", value=30)
    await yard.set_vars(100)
    assert yard.run(1, "g1")["p_kw"] == pytest.approx(300, rel=0.01)
    _, controls = await yard.inverter()
    assert (controls.WMaxLimPct.cvalue, controls.WMaxLimPctEna.value, controls.VarSetPri.value) == (30, 1, 1)
    controls.WMaxLimPct.cvalue, controls.WMaxLimPctRvrtTms.value = 10, 5
    controls.WMaxLimPctRvrt.cvalue, controls.WMaxLimPctEnaRvrt.value = 30, 1
    await asyncio.to_thread(controls.write)
    assert [yard.run(s, "g1")["p_kw"] for s in (1, 10)] == pytest.approx([100, 300], rel=0.01)
    controls.WMaxLimPctEna.value = 0
    await asyncio.to_thread(controls.write)
    assert yard.run(1, "g1")["p_kw"] == pytest.approx(700, rel=0.01)


async def test_new_scale_factors_change_the_words_and_not_the_values(yard):
    await yard.set_vars(100)
    yard.disturb("rescale", "g1")
    yard.run(1)
    measured, controls = await yard.inverter()
    assert (controls.VarSet_SF.value, controls.VarSet.value) == (1, 10_000)
    assert measured.Var.cvalue == pytest.approx(100e3, rel=0.02)


@pytest.mark.parametrize(("kind", "p_kw", "state"), [("faulted", 0, 6), ("ignoring", 700, 3)])
async def test_a_faulted_or_ignoring_inverter_stays_connected_and_gives_no_vars(yard, kind, p_kw, state):
    yard.disturb(kind, "g1")
    await yard.set_vars(100)
    message = yard.run(1, "g1")
    assert (message["p_kw"], message["q_kvar"]) == pytest.approx((p_kw, 0), abs=5)
    measured, controls = await yard.inverter()
    assert (measured.ConnSt.value, measured.InvSt.value, controls.VarSet.cvalue) == (1, state, 100e3)


@pytest.mark.parametrize(
    "fields",
    [
        {"kind": "busy", "every_s": 20},
        {"kind": "busy", "every_s": 20, "duration_s": 20},
        {"kind": "fuse", "value": 2},
        {"kind": "cloud", "key": "p_kw"},
        {"kind": "frozen", "other": "t2"},
    ],
)
def test_a_disturbance_that_makes_no_sense_is_refused(fields):
    with pytest.raises(ValidationError):
        Disturbance(**fields)
