"""What is written to an inverter, and what is left behind, against mocks."""

import contextlib

import pytest

from support import sites
from support.field import alarms, on_gateway, running, wired
from support.live import until
from support.modbus_mock import Drive, Gateway, Unit
from support.sunspec_mock import LEGACY, MODERN, Inverter
from voltvar.control.orders import Order
from voltvar.control.signals import Outcome, Setpoint
from voltvar.field.probe import probe

both = pytest.mark.parametrize("models", [MODERN, LEGACY], ids=["704", "123"])
THEIR_LIMIT = {"WMaxLimPct": 600, "WMaxLimPctEna": 1, "WMaxLim_Ena": 1}
PLAIN = {
    "q_kvar": {"table": "holding", "address": 0},
    "p_pct": {"table": "holding", "address": 1},
    "enable": {"table": "coil", "address": 0},
    "voltage": {"table": "input", "address": 0, "unit": "V"},
}


def site(gateway, points=None):
    points = {
        name: {"link": "gateway", "unit_id": 2} | at for name, at in (points or {"sunspec": {}}).items()
    }
    generator = {"id": "g1", "nominal_kv": 13.8, "kva": 1100, "rated_kw": 1000, "points": points}
    return on_gateway(gateway) | {"generators": [generator], "mode": "manual"}


@contextlib.asynccontextmanager
async def commanded(unit, points=None, state_dir=None):
    async with Gateway({1: Drive(), 2: unit}) as gateway:
        with wired(site(gateway, points), "g1", state_dir) as device:
            device.data = site(gateway, points)
            yield device


@both
async def test_vars_alone_touch_neither_anothers_limit_nor_the_priority(models):
    inverter = Inverter(models, **THEIR_LIMIT)
    async with commanded(inverter) as device:
        assert await device.do(Setpoint(100, 100)) is Outcome.ACCEPTED
    assert inverter.limit_pct == 60
    assert inverter.written() == (
        ["VarSetRvrtTms", "VarSetMod", "VarSet", "VarSetEna"]
        if inverter.modern
        else ["VArPct_RvrtTms", "VArPct_Mod", "VArMaxPct", "VArPct_Ena"]
    )


@both
async def test_anothers_limit_is_tightened_but_never_loosened_even_if_we_die(models):
    inverter = Inverter(models, **THEIR_LIMIT)
    before = inverter.settings()
    async with commanded(inverter) as device:
        for p_pct, in_force in ((80, 60), (40, 40), (70, 60), (30, 30), (100, 60), (50, 50)):
            await device.do(Setpoint(0, p_pct))
            assert inverter.limit_pct == in_force
        inverter.time_out()
        assert inverter.limit_pct <= 60
        await device.let_go()
    assert inverter.settings() == before


@both
async def test_a_limit_that_another_sets_over_ours_is_not_ended_by_our_timer(models):
    async with commanded(inverter := Inverter(models)) as device:
        await device.do(Setpoint(0, 50))
        inverter["WMaxLimPct"] = 200
        await device.poll()
        inverter.time_out()
        assert inverter.limit_pct == 20
        await device.do(Setpoint(0, 100))
        await device.let_go()
    assert inverter.limit_pct == 20


@both
@pytest.mark.parametrize("theirs", [{}, THEIR_LIMIT], ids=["no limit", "their limit"])
async def test_what_we_changed_is_put_back_after_a_crash_and_a_restart(tmp_path, models, theirs):
    inverter = Inverter(models, **theirs)
    before = inverter.settings()
    async with commanded(inverter, state_dir=tmp_path) as device:
        await device.do(Setpoint(100, 40))
        await device.do(Setpoint(-50, 30))
        with wired(device.data, "g1", tmp_path) as restarted:
            restarted.ahead_s = 5
            await restarted.poll(writes=False)
            assert inverter.limit_pct == 30
            await restarted.poll()
    assert inverter.settings() == before
    assert not list((tmp_path / "borrowed").iterdir())


async def test_nothing_is_written_unless_what_was_there_can_be_stored(tmp_path):
    (tmp_path / "borrowed").write_text("in the way")
    async with commanded(inverter := Inverter(), state_dir=tmp_path) as device:
        assert await device.do(Setpoint(100, 40)) is Outcome.NOT_SENT
    assert inverter.written() == []


async def test_a_daemon_that_stops_leaves_the_inverter_as_it_found_it(tmp_path):
    inverter = Inverter(**THEIR_LIMIT)
    before = inverter.settings()
    async with Gateway({1: Drive(), 2: inverter}) as gateway, running(tmp_path, site(gateway)) as daemon:
        await until(lambda: daemon.station.controller.devices["g1"].status)
        await daemon.see_through(
            lambda: daemon.order(Order("setpoint", "operator", "g1", q_kvar=90, p_pct=50))
        )
        assert (inverter["VarSet"], inverter.limit_pct) == (90_000, 50)
    assert inverter.settings() == before


async def test_only_what_has_changed_or_must_be_kept_alive_is_written_again():
    async with commanded(inverter := Inverter()) as device:
        await device.do(Setpoint(100, 50))
        inverter.written()
        await device.do(Setpoint(120, 50))
        assert inverter.written() == ["VarSet", "VarSetEna"]
        device.ahead_s = 60
        await device.do(Setpoint(120, 50))
        assert inverter.written() == ["WMaxLimPctRvrtTms", "WMaxLimPctEna", "VarSetRvrtTms", "VarSetEna"]


async def test_a_scale_factor_that_changes_is_read_again():
    async with commanded(inverter := Inverter()) as device:
        await device.do(Setpoint(100, 100))
        inverter["VarSet_SF"] = 2
        await device.do(Setpoint(100, 100))
    assert inverter["VarSet"] == 1000


@pytest.mark.parametrize(
    ("models", "values", "q_kvar", "written"),
    [
        (LEGACY, {}, 100, {"VArMaxPct": 250, "VArPct_Mod": 2}),
        (LEGACY, {}, -100, {"VArMaxPct": -500}),
        ((103, 120, 123), {}, 100, {"VArMaxPct": 200}),
        (LEGACY, {"VArMaxPct": -0x8000}, 100, {"VArWMaxPct": 100, "VArPct_Mod": 1}),
    ],
)
async def test_model_123_takes_vars_as_a_share_of_the_inverters_own_rating(models, values, q_kvar, written):
    async with commanded(inverter := Inverter(models, **values)) as device:
        await device.do(Setpoint(q_kvar, 100))
    assert written.items() <= inverter.settings().items()


@both
async def test_an_inverter_is_its_own_meter_and_passes_the_probe(models):
    async with commanded(inverter := Inverter(models, **THEIR_LIMIT)) as device:
        assert (await device.poll()).position == 1
        findings = await probe(sites.validated(device.data))
    reading = device.reading
    assert (reading.v_pct, reading.i_a, reading.p_kw, reading.q_kvar) == pytest.approx((100, 20, 500, -30))
    assert all(each.ok for each in findings) and any("limit of 60%" in each.found for each in findings)
    assert inverter.written() == []


@pytest.mark.parametrize(
    ("models", "values"), [(MODERN, {"InvSt": 6}), (LEGACY, {"St": 7})], ids=["701", "103"]
)
async def test_a_faulted_inverter_raises_an_alarm_and_fails_the_probe(tmp_path, models, values):
    async with Gateway({1: Drive(), 2: Inverter(models, **values)}) as gateway:
        assert [each.point for each in await probe(sites.validated(site(gateway))) if not each.ok] == [
            "status"
        ]
        async with running(tmp_path, site(gateway)) as daemon:
            await until(lambda: "device_fault" in alarms(daemon))


async def test_plain_registers_are_enabled_last_written_on_change_and_put_back():
    unit = Unit(holding={0: 0, 1: 0}, coil={0: 0}, input={0: 13800})
    async with commanded(unit, PLAIN) as device:
        for q_kvar in (100, 100, 150):
            await device.do(Setpoint(q_kvar, 100))
        assert unit.writes == [
            ("holding", 1, [100]),
            ("holding", 0, [100]),
            ("coil", 0, [1]),
            ("holding", 0, [150]),
        ]
        device.ahead_s = 180
        await device.poll()
    assert unit.writes[4] == ("coil", 0, [0]) and unit.tables["holding"] == {0: 0, 1: 0}


async def test_a_limit_in_a_plain_register_is_never_loosened_either():
    unit = Unit(holding={0: 0, 1: 60}, coil={0: 1}, input={0: 13800})
    async with commanded(unit, PLAIN | {"q_kvar": PLAIN["q_kvar"] | {"keep_alive": True}}) as device:
        for p_pct, in_force in ((100, 60), (40, 40), (100, 60)):
            await device.do(Setpoint(10, p_pct))
            assert unit.tables["holding"][1] == in_force
        unit.tables["holding"][1], device.ahead_s = 20, 60
        unit.writes.clear()
        await device.do(Setpoint(10, 100))
        assert unit.writes == [("holding", 0, [10])]
        await device.let_go()
    assert (unit.tables["holding"], unit.tables["coil"]) == ({0: 0, 1: 20}, {0: 1})
