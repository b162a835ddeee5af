"""Sound equipment, and ordinary mistakes in a site file: no wrong command, and no silence."""

import math
from dataclasses import replace

import pytest

from support import sites
from support.substation import HEARTBEAT, Substation, capacitor, flat_north, generator
from voltvar.control.guidance import Plan
from voltvar.control.signals import Outcome, Reading, Refused

BY_KVAR = {"meter": "t1", "close_above_kvar": 1000, "open_below_kvar": -1000, "delay_s": 20}
BEATING = sites.stepped_points(7, "close", "open") | {"heartbeat": HEARTBEAT}


def misread(site, name, change):
    """From now on, each reading of that meter is changed on its way."""
    see = site.station.see
    site.station.see = lambda each, seen: see(
        each, change(seen) if each == name and isinstance(seen, Reading) else seen
    )


def with_bank(folder=None, **changes):
    return Substation(flat_north() | {"capacitors": [capacitor(**changes)]}, folder)


@pytest.mark.parametrize(
    ("phases_pct", "code"), [((84, 109, 95), "raise_blocked"), ((88, 107, 114), "lower_blocked")]
)
def test_no_step_takes_one_phase_further_past_a_block(phases_pct, code):
    site = with_bank(voltage_control={"close_below_pct": 98, "open_above_pct": 107, "delay_s": 20}).settle()
    site.order("mode", "c1", mode="manual")
    site.order("open", "c1")
    site.run(310)
    site.order("mode", "c1", mode="auto")
    site.sent.clear()
    for name in ("t1", "c1"):
        misread(site, name, lambda seen: replace(seen, v_pct=sum(phases_pct) / 3, phases_pct=phases_pct))
    site.run(60)
    assert site.sent == []
    assert code in site.alarms()


@pytest.mark.parametrize("unseen", ["link", "crash"])
def test_a_bank_that_its_own_control_may_just_have_opened_is_given_time_to_discharge(tmp_path, unseen):
    site = with_bank(tmp_path, modbus=BEATING, discharge_s=100).settle()
    site.order("mode", "c1", mode="manual")
    site.order("open", "c1")
    site.run(110)
    site.disturb("link", "c1") if unseen == "link" else site.crash()
    site.run(30)
    site.mend("link", "c1") if unseen == "link" else site.start()
    site.run(5)
    with pytest.raises(Refused, match="discharging"):
        site.order("close", "c1")
    site.run(100)
    site.order("close", "c1")


@pytest.mark.parametrize(
    ("share", "steps", "alarms"),
    [(1, 6, set()), (-1, 3, {"no_effect"}), (0, 3, {"no_effect"})],
    ids=["sound", "reversed", "on another feeder"],
)
def test_a_bank_stops_when_its_steps_do_not_show_in_the_kvar_that_it_follows(share, steps, alarms):
    site = with_bank(modules=6, kvar_control=BY_KVAR)
    module_kvar = 300 * share
    misread(site, "t1", lambda seen: replace(seen, q_kvar=-5000 - module_kvar * site.position("c1")))
    site.run(300)
    assert (site.steps("c1"), site.alarms("c1")) == ([-1] * steps, alarms)


def test_a_bank_whose_meter_gives_no_kvar_says_so_and_falls_back():
    site = with_bank(modbus=BEATING, kvar_control=BY_KVAR)
    misread(site, "t1", lambda seen: replace(seen, q_kvar=None))
    site.run(30)
    assert (site.alarms("c1"), site.device("c1").wants_heartbeat(site.clock.now_s())) == (
        {"bad_reading"},
        False,
    )


def test_a_locked_tap_changer_raises_an_alarm_for_a_voltage_that_it_will_not_mend():
    site = Substation(flat_north(locked=True)).settle()
    site.put_voltage(107)
    site.run(130)
    assert site.alarms() == {"voltage_out_of_limits"}


@pytest.mark.parametrize("outcome", [Outcome.NOT_SENT, Outcome.IN_DOUBT])
def test_setpoints_that_never_get_through_raise_an_alarm(outcome):
    site = Substation(flat_north() | {"generators": [generator()]}).settle()
    site.send = lambda commands: [site.station.report(each, outcome, "no reply") for each in commands]
    site.order("mode", "g1", mode="manual")
    site.order("setpoint", "g1", q_kvar=100)
    site.run(100)
    assert "recurring_trouble" in site.alarms("g1")


def test_a_bank_whose_planned_steps_are_never_sent_raises_an_alarm_and_falls_back():
    site = with_bank(modbus=BEATING).settle()
    site.send = lambda commands: [site.station.report(each, Outcome.NOT_SENT, "no") for each in commands]
    site.station.controller.adopt_plan(Plan(math.inf, "losses", modules={"c1": 0}))
    site.run(30)
    assert site.alarms("c1") == {"recurring_trouble"}
    assert not site.device("c1").wants_heartbeat(site.clock.now_s())


def test_an_order_to_curtail_an_inverter_with_no_point_for_it_is_refused():
    modbus = {"unit": 8, "q_kvar": {"table": "holding", "address": 0}}
    site = Substation(flat_north() | {"generators": [generator(modbus=modbus)]}).settle()
    site.order("mode", "g1", mode="manual")
    with pytest.raises(Refused, match="no point p_pct"):
        site.order("setpoint", "g1", q_kvar=0, p_pct=50)
