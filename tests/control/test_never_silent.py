"""Out of band always ends in a step or an alarm, and what is reported is what happens."""

import math

import pytest

from support import sites
from support.substation import Substation, capacitor, flat_north, generator
from voltvar.control.guidance import GeneratorGuide, Plan
from voltvar.control.orders import Order
from voltvar.control.signals import Outcome, Status
from voltvar.supervisor.messages import Advice, Estimate

METER = {"id": "m1", "nominal_kv": 13.8, "measurements": {"topic": "north/m1"}}
THRESHOLDS = {"close_below_pct": 98, "open_above_pct": 103, "delay_s": 30}


def with_a_gap_every_20_s(site, kind, name, seconds):
    for _ in range(seconds // 20):
        site.disturb(kind, name, duration_s=2)
        site.run(20)


@pytest.mark.parametrize("kind", ["link", "null"])
def test_a_short_gap_pauses_the_timer_and_its_return_raises_an_alarm(kind):
    group = {"id": "bus", "members": ["t1", "t2"], "method": "circulating"}
    site = Substation(sites.add_tap_changer(flat_north(), "t2") | {"parallel": [group]}).settle()
    site.put_voltage(98.5)
    with_a_gap_every_20_s(site, kind, "t1", 40)
    assert site.sent
    with_a_gap_every_20_s(site, kind, "t1", 60)
    assert site.alarms() == {"recurring_trouble"}


def test_a_gap_is_not_counted_towards_the_delay_and_a_long_one_starts_it_again():
    for gap_s, left_s in ((20, 10), (60, 30)):
        site = Substation(flat_north()).settle()
        site.put_voltage(98.5)
        site.run(21)
        site.disturb("link", "t1")
        site.run(gap_s)
        site.mend("link", "t1")
        assert site.run_until(lambda site=site: site.sent) == pytest.approx(left_s, abs=1.5)


def test_a_short_gap_pauses_a_banks_timer_too():
    data = flat_north() | {"tap_changers": [], "capacitors": [capacitor(voltage_control=THRESHOLDS)]}
    site = Substation(data).settle()
    site.put_voltage(104, "c1")
    with_a_gap_every_20_s(site, "link", "c1", 40)
    assert site.steps("c1") == [-1]


def test_out_of_band_with_no_step_raises_an_alarm_with_the_reason_and_is_not_ready():
    site = Substation(flat_north()).settle()
    site.put_voltage(98)
    site.send = lambda commands: [site.station.report(each, Outcome.NOT_SENT) for each in commands]
    site.run_until(lambda: "standstill" in site.alarms() and "waiting" in site.device().reason, 160)
    (alarm,) = (alarm for alarm in site.station.alarms if alarm.code == "standstill")
    assert site.sent == []
    assert "too low for 3 min with no step: waiting, since its last command was not taken" in alarm.text
    assert "too low" in site.station.not_ready()[0]


def test_a_bank_that_stays_past_its_threshold_raises_the_same_alarm_and_manual_ends_it():
    data = flat_north() | {"tap_changers": [], "capacitors": [capacitor(voltage_control=THRESHOLDS)]}
    site = Substation(data).settle()
    site.disturb("local", "c1")
    site.put_voltage(104, "c1")
    site.run(160)
    assert site.alarms("c1") == {"local", "standstill"}
    site.order("mode", "c1", mode="manual")
    site.run(1)
    assert site.alarms("c1") == {"local"}


def test_every_kind_of_meter_outside_the_limits_raises_a_delayed_alarm():
    data = flat_north() | {"capacitors": [capacitor()], "generators": [generator()], "meters": [METER]}
    site = Substation(data | {"mode": "manual"}).settle()
    site.put_voltage(93)
    site.run(100)
    assert list(site.station.alarms) == []
    site.run(25)
    assert all(site.alarms(name) == {"voltage_out_of_limits"} for name in ("t1", "c1", "g1", "m1"))


def supervised(data):
    site = Substation(data).settle()
    site.reload(data | {"supervisor": {"circuit": "unused.dss"}})
    return site


def estimate_for(site, seconds, estimate):
    for _ in range(seconds // 10):
        site.station.supervision.take(Advice(estimate=estimate), site.clock.now_s())
        site.run(10)


def test_customers_estimated_outside_the_limits_raise_a_delayed_and_journalled_alarm():
    site = supervised(flat_north())
    estimate_for(site, 170, Estimate(50, 9000, 3000, 92.4, 101, 0.2))
    assert site.alarms(None) == set()
    estimate_for(site, 20, Estimate(50, 9000, 3000, 92.4, 101, 0.2))
    assert site.alarms(None) == {"customers_out_of_limits"}
    assert "3,000 kW of customers are outside 95 to 105%" in site.log(kind="alarm")[0]
    estimate_for(site, 10, Estimate(50, 9000, 0, 96, 101, 0.2))
    assert site.alarms(None) == set()


def site_alarm(site, code):
    return next(alarm.text for alarm in site.station.alarms if alarm.code == code)


def test_a_reduction_that_nothing_can_make_says_so():
    site = Substation(flat_north()).settle()
    site.order("mode", "t1", mode="manual")
    assert "nothing can act now: t1 cannot lower (it is in manual)" in site.order("reduce", stage=3)
    site.run(15)
    assert site.alarms(None) == {"voltage_reduction", "reduction_not_made"}
    assert "is reduced" not in site_alarm(site, "voltage_reduction")
    site.order("mode", "t1", mode="auto")
    site.run(60)
    assert site.alarms(None) == {"voltage_reduction"}
    assert site_alarm(site, "voltage_reduction") == "the voltage is reduced by 5%"


def test_a_reduction_warns_before_and_after_it_puts_customers_below_the_limit():
    site = supervised(flat_north())
    estimate_for(site, 10, Estimate(50, 9000, 0, 96.5, 101, 0.2))
    assert "customers would fall to about 9" in site.order("reduce", stage=2)
    estimate_for(site, 20, Estimate(50, 9000, 800, 93.5, 98, 0.2))
    assert "is at 93.5%, below the limit of 95%" in site_alarm(site, "reduced_below_limit")


@pytest.mark.parametrize(("kind", "verb"), [("pv", "curtails"), ("dispatchable", "cuts")])
def test_a_plan_that_cuts_a_generator_is_one_event_and_so_is_its_end(kind, verb):
    data = flat_north() | {"generators": [generator(kind=kind)], "plant": {"start_hour": 12}}
    site = Substation(data).settle()
    guide = GeneratorGuide(((0, 0),), p_pct=25, low_pct=90, high_pct=110, kvar_per_pct=50)
    site.station.controller.adopt_plan(Plan(site.clock.now_s() + 100, "a test", generators={"g1": guide}))
    site.run(300)
    ended, began = site.log(kind="generation")
    assert began.startswith(f"the plan {verb} its power to 250 kW")
    assert ended == "plans no longer set its power"


def test_a_device_that_reports_a_fault_is_held():
    site = Substation(flat_north() | {"generators": [generator()]}).settle()
    site.station.see_status("g1", Status(site.clock.now_s(), 1, fault="ground fault"))
    guide = GeneratorGuide(((0, 300),), 100, 90, 110, 50)
    site.station.controller.adopt_plan(Plan(math.inf, "a test", generators={"g1": guide}))
    assert (site.station.sweep(), site.alarms("g1")) == ([], {"device_fault"})


def test_an_operators_order_that_is_not_sent_is_journalled_and_raises_an_alarm():
    site = Substation(flat_north() | {"mode": "manual"}).settle()
    _, (command,) = site.station.order(Order("raise", "operator", "t1"))
    site.station.report(command, Outcome.NOT_SENT, "the link was busy")
    site.run(1)
    assert site.alarms() == {"order_not_sent"}
    assert site.log(kind="refusal")[0].endswith("was not sent: the link was busy")
