"""Our SunSpec driver and our simulated inverter, each judged by pysunspec2's own client."""

import asyncio

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from support import sites
from support.live import Live
from support.substation import generator
from voltvar.control.signals import Command, Fault, Outcome, Setpoint
from voltvar_sim.sunspec import SunSpecRegisters


def site(kind="pv"):
    modbus = {"unit": 8, "reversion_s": 20, "timeout_s": 10}
    return sites.north() | {"generators": [generator(kind=kind, modbus=modbus)]}


async def scan(live):
    device = SunSpecModbusClientDeviceTCP(slave_id=8, ipaddr="127.0.0.1", ipport=live.port, timeout=20)
    await asyncio.to_thread(device.scan)
    live.callback(device.close)
    return device


async def send(link, q_kvar, p_pct):
    return await link.send(Command(1, "g1", Setpoint(q_kvar, p_pct), "a test"), lambda: True)


def output(live):
    live.advance(0.2)
    values = live.plant.meters.by_id["g1"].values
    return values["p_kw"], values["q_kvar"]


@pytest.mark.parametrize(("kind", "power"), [("pv", "WMaxLimPct"), ("dispatchable", "WSet")])
async def test_pysunspec2_reads_back_what_the_driver_wrote_with_its_reversion_timers(kind, power):
    async with Live(site(kind)) as live:
        own = output(live)
        assert await send(live.link("g1"), -250.5, 40) == (Outcome.ACCEPTED, "")
        assert output(live) == pytest.approx((400, -250.5), rel=0.01)
        device = await scan(live)
        controls, measured = device.models[704][0], device.models[701][0]
        assert (controls.VarSet.cvalue, controls.VarSetMod.value, controls.VarSetEna.value) == (-250500, 4, 1)
        assert controls.points[power if kind == "pv" else "WSetPct"].cvalue == 40
        assert controls.VarSetRvrtTms.value == controls.points[f"{power}RvrtTms"].value == 20
        assert (measured.W.cvalue, measured.Var.cvalue) == pytest.approx((400e3, -250.5e3), rel=0.01)
        assert controls.PFWInjEna.value is None
        live.advance(20)
        assert output(live) == pytest.approx(own, rel=0.01, abs=2)


async def test_the_simulated_inverter_obeys_pysunspec2():
    async with Live(site()) as live:
        controls = (await scan(live)).models[704][0]
        controls.VarSetMod.value, controls.VarSetPct.cvalue, controls.VarSetEna.value = 3, 20, 1
        await asyncio.to_thread(controls.write)
        assert output(live)[1] == pytest.approx(220, rel=0.01)


@pytest.mark.parametrize(
    ("changes", "outcome", "q_kvar"),
    [
        ({"VarSet_SF": 2}, Outcome.ACCEPTED, 220),
        ({"VarSet_SF": float("nan")}, Outcome.ACCEPTED, 220),
        ({"VarSet_SF": -400}, Outcome.REFUSED, 0),
        ({"VarSetRvrtTms": float("nan")}, Outcome.REFUSED, 0),
    ],
    ids=["another scale", "percent only", "no valid scale", "no reversion timer"],
)
async def test_the_driver_goes_by_what_the_inverter_implements(monkeypatch, changes, outcome, q_kvar):
    describe = SunSpecRegisters._describe

    def describe_otherwise(registers):
        describe(registers)
        for name, value in changes.items():
            registers._set(704, name, value)

    monkeypatch.setattr(SunSpecRegisters, "_describe", describe_otherwise)
    async with Live(site()) as live:
        assert (await send(live.link("g1"), 220, 100))[0] is outcome
        assert output(live)[1] == pytest.approx(q_kvar, abs=3)


async def test_a_wrong_base_address_is_told():
    async with Live(site()) as live:
        live.data["generators"][0]["modbus"]["sunspec_base"] = 40002
        assert await live.link("g1").poll(heartbeat=False) == Fault(
            "there is no SunSpec marker at register 40002"
        )
