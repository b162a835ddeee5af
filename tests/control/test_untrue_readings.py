"""Readings that are fresh and well formed, and still not to be acted on. Default settings throughout."""

import math
from collections import deque
from statistics import fmean

import pytest

from support import sites
from support.substation import HEARTBEAT, Substation, capacitor, flat_north, generator
from voltvar.control.guidance import GeneratorGuide, Plan
from voltvar.control.signals import Setpoint

THRESHOLDS = {"close_below_pct": 98, "open_above_pct": 103, "delay_s": 10}
METER = {"id": "m1", "nominal_kv": 13.8, "measurements": {"topic": "north/m1"}}
LOW_BAND = GeneratorGuide(((0, 0),), p_pct=100, low_pct=98, high_pct=103, kvar_per_pct=50)


def with_heartbeat(**more):
    return flat_north(modbus=sites.stepped_points(1) | {"heartbeat": HEARTBEAT}) | more


def beats(site, name="t1"):
    return site.device(name).wants_heartbeat(site.clock.now_s())


@pytest.mark.parametrize("noise_pct", [0.01, 0.05, 0.2])
@pytest.mark.parametrize(("reads_pct", "way"), [(96, 1), (104, -1), (112, -1)])
def test_a_voltage_that_ignores_the_steps_locks_out_within_four(noise_pct, reads_pct, way):
    site = Substation(flat_north() | {"plant": {"noise_pct": noise_pct}}).settle()
    site.disturb("wrong_bus", "t1", reads_pct)
    site.run(120)
    assert site.steps() in ([way] * 3, [way] * 4)
    assert "no_effect" in site.alarms()
    assert "should have moved the voltage by 5.00%" in site.device().reason


@pytest.mark.parametrize("step_s", [60, 300])
def test_the_wrong_bus_is_found_from_readings_minutes_apart(step_s):
    site = Substation(flat_north() | {"plant": {"step_s": step_s}})
    site.disturb("wrong_bus", "t1", 96)
    site.run(12)
    assert (site.steps(), site.device().lockout.code) == ([1] * 4, "no_effect")


def test_restarts_do_not_wipe_the_count_of_steps_without_an_effect(tmp_path):
    site = Substation(flat_north(), tmp_path)
    site.disturb("wrong_bus", "t1", 96)
    for _ in range(20):
        site.run(7)
        site.restart()
    assert (site.steps(), site.device().lockout.code) == ([1] * 4, "no_effect")


@pytest.mark.parametrize("pct_per_s", [0.25, 0.5])
def test_a_supply_that_falls_as_fast_as_the_tap_rises_locks_nothing_out(pct_per_s):
    site = Substation(flat_north()).settle()
    for _ in range(round(12 / pct_per_s)):
        site.put_voltage(site.voltage_pct() - pct_per_s)
        site.run(1)
    site.run(60)
    assert (site.voltage_pct(), site.alarms()) == (pytest.approx(100, abs=0.85), set())


@pytest.mark.parametrize("kind", ["frozen", "wrong_bus", "fuse"])
def test_a_device_whose_meter_cannot_be_believed_is_left_to_its_own_control(kind):
    site = Substation(with_heartbeat()).settle()
    site.put_voltage(97)
    site.run(1)
    site.disturb(kind, "t1")
    site.run(80)
    assert not beats(site)
    site.put_voltage(106)
    site.run(300)
    assert site.voltage_pct() == pytest.approx(100, abs=0.85)
    assert "no device can regulate" in site.station.not_ready()[0]


def test_a_meter_frozen_inside_the_band_ends_the_heartbeat_too():
    site = Substation(with_heartbeat()).settle()
    site.disturb("frozen", "t1")
    site.run(905)
    assert (site.alarms(), beats(site)) == ({"frozen_reading"}, False)


@pytest.mark.parametrize("gain", [0.9, 1.14])
def test_a_tap_changer_whose_reading_the_other_meters_contradict_is_held(gain):
    site = Substation(with_heartbeat(meters=[METER])).settle()
    site.disturb("gain", "t1", gain)
    site.run(30)
    assert (site.sent, beats(site)) == ([], False)
    assert "contradicted_reading" in site.alarms()
    assert "the nearest, m1, reads" in site.device().reason
    site.mend("gain", "t1")
    site.run(2)
    assert (site.alarms(), beats(site)) == (set(), True)


def test_a_meter_on_the_same_bus_contradicts_a_smaller_error():
    site = Substation(flat_north(same_bus_as=["m1"]) | {"meters": [METER]}).settle()
    site.disturb("gain", "t1", 0.96)
    site.run(60)
    assert (site.sent, site.alarms()) == ([], {"contradicted_reading"})


def test_one_witness_with_a_blown_fuse_holds_nothing():
    site = Substation(flat_north() | {"meters": [METER]}).settle()
    site.disturb("fuse", "m1")
    site.put_voltage(97)
    site.run(30)
    assert (site.steps(), site.alarms()) == ([1, 1], set())


def test_separate_buses_do_not_contradict_each_other():
    site = Substation(sites.add_tap_changer(flat_north(), "t2") | {"meters": [METER]}).settle()
    site.disturb("supply", "t2", 0.9)
    site.run(90)
    assert (site.voltage_pct("t2"), site.alarms("t2")) == (pytest.approx(100, abs=0.85), set())


def bank(**changes):
    spec = capacitor(modules=6, voltage_control=THRESHOLDS, discharge_s=0, **changes)
    site = Substation(flat_north() | {"tap_changers": [], "capacitors": [spec]})
    site.run(1)
    site.station.controller.adopt_plan(Plan(site.clock.now_s() + 30, "a test", modules={"c1": 0}))
    return site.settle()


@pytest.mark.parametrize(
    ("kind", "closed", "code"), [("frozen", 1, "frozen_reading"), ("wrong_bus", 4, "no_effect")]
)
def test_a_bank_does_not_close_every_module_on_a_reading_that_ignores_it(kind, closed, code):
    site = bank()
    site.put_voltage(96, "c1")
    site.run(1)
    site.disturb(kind, "c1", 96)
    site.run(200)
    assert site.position("c1") == closed
    assert code in site.alarms("c1")


def test_a_bank_with_a_dead_phase_is_not_switched():
    site = bank()
    site.disturb("dead_phase", "c1")
    site.run(60)
    assert (site.sent, site.alarms("c1")) == ([], {"undervoltage"})


def inverter(**changes):
    site = Substation(flat_north() | {"generators": [generator(**changes)]}).settle()
    site.station.controller.adopt_plan(Plan(math.inf, "a test", generators={"g1": LOW_BAND}))
    return site


def most_kvar(site):
    return max((abs(each.action.q_kvar) for each in site.sent if each.device == "g1"), default=0)


@pytest.mark.parametrize(
    ("kind", "value", "code"),
    [("fuse", 0.5, "undervoltage"), ("fuse", 0, "undervoltage"), ("gain", 0.88, "contradicted_reading")],
)
def test_an_inverter_injects_nothing_on_a_reading_that_cannot_be_believed(kind, value, code):
    site = inverter()
    site.disturb(kind, "g1", value)
    site.run(30)
    assert (most_kvar(site), site.alarms("g1")) == (0, {code})
    assert not site.device("g1").available(site.clock.now_s())


def test_an_inverter_does_not_wind_up_on_a_frozen_reading():
    site = inverter()
    site.put_voltage(97, "g1")
    site.run(1)
    site.disturb("frozen", "g1")
    site.run(25)
    assert 0 < most_kvar(site) < 120


def test_an_inverter_with_no_timer_is_released_once_it_has_long_been_blind():
    site = inverter(modbus={"unit": 8, "q_kvar": {"table": "holding", "address": 0}, "reversion_s": 30})
    site.put_voltage(97, "g1")
    site.run(10)
    assert most_kvar(site) > 0
    site.disturb("fuse", "g1")
    site.run(40)
    assert [each.action for each in site.sent if each.device == "g1"][-1] == Setpoint(0, 100)


def test_an_inverter_that_acknowledges_and_ignores_is_named_and_left_out_of_plans():
    site = inverter()
    site.disturb("ignoring", "g1")
    guide = GeneratorGuide(((0, 300),), 100, 90, 110, 50)
    site.station.controller.adopt_plan(Plan(math.inf, "a test", generators={"g1": guide}))
    site.run(40)
    assert site.alarms("g1") == {"setpoint_ignored"}
    assert not site.device("g1").available(site.clock.now_s())
    site.mend("ignoring", "g1")
    site.run(70)
    assert (site.alarms("g1"), site.device("g1").available(site.clock.now_s())) == (set(), True)


def test_a_bank_that_switches_elsewhere_and_restarts_do_not_excuse_steps_without_an_effect(tmp_path):
    site = Substation(
        flat_north() | {"capacitors": [capacitor(modules=9, max_operations_per_day=99)]}, tmp_path
    )
    site.disturb("wrong_bus", "t1", 97)
    for _ in range(12):
        site.station.controller.adopt_plan(
            Plan(math.inf, "a test", modules={"c1": max(site.position("c1") - 1, 0)})
        )
        site.run(3)
        site.restart()
    assert (site.steps(), site.device().lockout.code) == ([1] * 4, "no_effect")


def test_steps_that_a_changing_load_may_have_masked_pause_with_an_alarm_and_lock_out_at_eight():
    site = Substation(flat_north() | {"plant": {"step_s": 30}})
    site.disturb("wrong_bus", "t1", 96)
    for count in range(30):
        site.disturb("load", value=1 + count % 2 / 2)
        site.run(1)
    assert site.log(text="effect_in_doubt raised")
    assert (site.steps(), site.device().lockout.code) == ([1] * 8, "no_effect")


@pytest.mark.parametrize("mean_of_s", [10, 25])
def test_a_meter_that_averages_is_not_taken_for_one_on_the_wrong_bus(mean_of_s):
    site = Substation(flat_north(next_delay_s=30)).settle()
    site.disturb("silent", "t1")
    recent_pct = deque([site.voltage_pct()], maxlen=mean_of_s)
    for _ in range(6):
        site.put_voltage(98.8)
        for second in range(90):
            site.run(1)
            recent_pct.append(site.voltage_pct())
            site.hear("north/t1", {"v_kv": 0.138 * fmean(recent_pct) + second % 2 / 1e4, "i_a": 300})
            site.send(site.station.step(["t1"]))
    assert (site.steps(), site.device().lockout) == ([1] * 6, None)
