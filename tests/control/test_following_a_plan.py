import pytest

from support import sites
from voltvar.control.controller import Controller
from voltvar.control.guidance import GeneratorGuide, Plan, TapGuide
from voltvar.control.signals import Outcome, Reading, Setpoint, Status

PV = {
    "id": "pv",
    "nominal_kv": 13.8,
    "kva": 500,
    "rated_kw": 450,
    "measurements": {"topic": "north/pv"},
    "modbus": {"unit": 2, "reversion_s": 90},
}
GUIDE = GeneratorGuide(((100, 200), (300, 0)), p_pct=100, low_pct=98, high_pct=103, kvar_per_pct=50)


class Rig:
    def __init__(self, pv=PV):
        self.controller = Controller(sites.validated(sites.north() | {"generators": [pv]}))
        self.now_s = 0
        self.position = 0

    def plan(self, lasts_s=1000, **guides):
        self.controller.adopt_plan(Plan(self.now_s + lasts_s, "a test", **guides))

    def run(self, name, seconds, reading):
        """The actions commanded, with `reading(position)` giving (percent, A, kW)."""
        device, actions = self.controller.devices[name], []
        for _ in range(seconds):
            self.now_s += 1
            device.observe_status(Status(self.now_s, self.position if name == "t1" else 1), self.now_s)
            device.observe_reading(Reading(self.now_s, *reading(self.position), self.now_s / 1000))
            self.controller.step(self.now_s)
            for command in self.controller.drain().commands:
                device.report(command, Outcome.ACCEPTED, "", self.now_s)
                self.position = getattr(command.action, "to_position", self.position)
                actions.append(command.action)
        return actions

    def taps(self, seconds, supply_pct):
        moves = self.run("t1", seconds, lambda position: (supply_pct + 1.25 * position, 0, 0))
        return [move.to_position for move in moves]

    def setpoints(self, seconds, v_pct, p_kw):
        return self.run("pv", seconds, lambda _: (v_pct, 10, p_kw))


@pytest.fixture
def rig():
    rig = Rig()
    rig.taps(1, 100)
    return rig


def test_a_tap_goes_to_its_planned_position_and_its_own_law_does_not_pull_it_back(rig):
    rig.plan(taps={"t1": TapGuide(0, 2, 99, 104)})
    assert rig.taps(300, 100) == [1, 2]


def test_inside_a_plan_the_relay_still_guards_the_plans_band(rig):
    rig.plan(taps={"t1": TapGuide(0, 0, 97, 104)})
    assert rig.taps(100, 103.9) == []
    assert rig.taps(100, 104.5) == [-1]


@pytest.mark.parametrize(
    ("swing_pct", "v_pct", "seconds", "positions"),
    [(0, 94, 3, [1]), (4, 94, 3, []), (4, 96, 60, [1]), (4, 92.5, 3, [1])],
)
def test_within_a_clouds_swing_the_relay_gives_the_inverters_its_delay(
    rig, swing_pct, v_pct, seconds, positions
):
    rig.plan(taps={"t1": TapGuide(0, 0, 97, 104, swing_pct)})
    assert rig.taps(seconds, v_pct) == positions


def test_a_planned_step_that_would_leave_the_band_is_not_made(rig):
    rig.plan(taps={"t1": TapGuide(0, 1, 99, 104)})
    assert rig.taps(100, 103.5) == []


def test_a_plan_made_before_the_relay_stepped_does_not_undo_that_step(rig):
    assert rig.taps(40, 101.3) == [-1]
    rig.plan(taps={"t1": TapGuide(0, 0, 97, 104)})
    assert rig.taps(100, 101.3) == []


def test_when_the_plan_expires_the_relay_goes_back_to_its_own_law(rig):
    rig.plan(lasts_s=60, taps={"t1": TapGuide(0, 2, 99, 104)})
    assert rig.taps(200, 100) == [1, 2, 1, 0]


def test_an_inverter_follows_the_sun_along_its_curve_between_plans(rig):
    rig.plan(generators={"pv": GUIDE})
    assert [rig.setpoints(2, 100, p_kw) for p_kw in (50, 200, 400)] == [
        [Setpoint(200, 100)],
        [Setpoint(100, 100)],
        [Setpoint(0, 100)],
    ]


def test_an_inverter_absorbs_while_its_voltage_is_high_within_its_kva_and_then_lets_go(rig):
    rig.plan(generators={"pv": GUIDE})
    absorbing = [setpoint.q_kvar for setpoint in rig.setpoints(20, 104, 400)]
    assert absorbing[:2] == [-50, -100]
    assert -((500**2 - 400**2) ** 0.5) < absorbing[-1] < -280
    assert rig.setpoints(20, 101, 400)[-1].q_kvar == 0


def test_a_setpoint_is_renewed_before_its_reversion_timer_and_left_to_lapse_with_the_plan(rig):
    rig.plan(lasts_s=100, generators={"pv": GUIDE})
    assert len(rig.setpoints(99, 100, 200)) == 4
    assert rig.setpoints(300, 100, 200) == []


def test_an_inverter_with_no_reversion_timer_is_released_once_even_after_a_restart():
    plain = PV | {"modbus": {"unit": 2, "q_kvar": {"table": "holding", "address": 0}}}
    first, second = Rig(plain), Rig(plain)
    assert first.setpoints(5, 100, 200) == []
    first.plan(generators={"pv": GUIDE})
    assert first.setpoints(5, 100, 200) == [Setpoint(100, 100)]
    second.controller.devices["pv"].restore(first.controller.save("pv", first.now_s), 0)
    assert second.setpoints(400, 100, 200) == [Setpoint(0, 100)]


@pytest.mark.parametrize(("upstream_pct", "steps"), [(1.25, 4), (0.625, 12)])
def test_regulators_in_series_that_step_opposite_ways_are_not_taken_for_faulty(upstream_pct, steps):
    fine = {"min": -16, "max": 16, "step_pct": 0.625}
    first = sites.north(taps=fine | {"step_pct": upstream_pct})
    controller = Controller(sites.validated(sites.add_tap_changer(first, "t2", taps=fine, upstream=["t1"])))
    positions = {"t1": 0, "t2": 0}
    for now_s in range(1, 6 * steps + 10):
        for name, device in controller.tap_changers.items():
            device.observe_status(Status(now_s, positions[name]), now_s)
        for name, device in controller.tap_changers.items():
            v_pct = 98 + upstream_pct * positions["t1"] + 0.625 * positions["t2"] * (name == "t2")
            v_pct += now_s % 7 / 1000
            device.observe_reading(Reading(now_s, v_pct, 0, 0, now_s))
        if now_s == 5:
            guides = {"t1": TapGuide(0, steps, 90, 108), "t2": TapGuide(0, -steps, 90, 108)}
            controller.adopt_plan(Plan(1000, "a test", guides))
        controller.step(now_s)
        for command in controller.drain().commands:
            controller.devices[command.device].report(command, Outcome.ACCEPTED, "", now_s)
            positions[command.device] = command.action.to_position
    assert (positions, controller.tap_changers["t2"].lockout) == ({"t1": steps, "t2": -steps}, None)
