"""On and off trials: the schedule, the baseline, what they give way to, and their records."""

import math
from dataclasses import replace
from datetime import date

import pytest

from support import sites
from support.substation import EPOCH_S, Substation, capacitor, flat_north
from voltvar.control.guidance import Plan, TapGuide
from voltvar.control.law import Law
from voltvar.control.trial import is_on
from voltvar.site.trials import Trials

DAY_S = 86400
METER = {"id": "m1", "nominal_kv": 13.8, "measurements": {"topic": "north/m1"}}


def schedule(days, **settings):
    trials = Trials(first_day=date(2026, 1, 1), **settings)
    return [
        [is_on(trials, trials.start_s + DAY_S * day + 3600 * hour) for hour in range(24)]
        for day in range(days)
    ]


@pytest.mark.parametrize("block_hours", [1, 4, 8, 24, 48])
def test_every_hour_of_the_day_is_on_for_exactly_half_of_the_days(block_hours):
    days = schedule(60, block_hours=block_hours)
    assert [sum(day[hour] for day in days) for hour in range(24)] == [30] * 24


def test_blocks_are_whole_balanced_within_a_day_and_drawn_from_the_seed():
    days = schedule(60)
    assert all(sum(day) == 12 and day[::4] == day[3::4] for day in days)
    assert len({tuple(day) for day in days}) > 10
    assert days == schedule(60) != schedule(60, seed=1)


class Trial(Substation):
    """A supervisor that always wants the tap two steps down and the bank open."""

    def __init__(self, folder=None, **tap):
        data = flat_north(**tap) | {"capacitors": [capacitor(discharge_s=0)], "meters": [METER]}
        super().__init__(data | {"trials": {"block_hours": 1}, "plant": {"step_s": 10}}, folder)
        self.go_to("on")
        self.run(1)

    def go_to(self, state):
        """Move the calendar to the start of the next such block."""
        hour = (self.plant.wall_s + self.calendar_s) // 3600 + 1
        while is_on(self.site.trials, 3600 * hour) != (state == "on"):
            hour += 1
        self.calendar_s = 3600 * hour - self.plant.wall_s - 10

    def decide(self):
        guide = TapGuide(self.position(), -2, 90, 110)
        self.station.controller.adopt_plan(Plan(math.inf, "a test", {"t1": guide}, {"c1": 0}))
        return super().decide()

    @property
    def status(self):
        return self.station.controller.trial.status


def test_an_off_block_runs_the_site_files_own_settings_from_the_middle_of_the_band():
    site = Trial(inner_width_pct=4)
    site.device().take_settings(replace(site.device().site_settings, law=Law(96, 96)), math.inf)
    site.run(10)
    assert (site.status.state, site.position(), site.position("c1")) == ("on", -2, 0)
    site.go_to("off")
    site.run(10)
    assert (site.status.state, site.station.controller.plan, site.position("c1")) == ("off", None, 1)
    assert site.voltage_pct() == pytest.approx(100, abs=0.65)
    assert site.log(kind="trial")[0] == "the trial is off: the site file's own settings run"


def test_an_off_block_gives_way_to_a_customer_far_outside_the_limits_even_across_a_restart(tmp_path):
    site = Trial(tmp_path)
    site.go_to("off")
    site.disturb("gain", "m1", 0.925)
    site.run(15)
    assert site.status.state == "off"
    site.run(8)
    site.mend("gain", "m1")
    site.restart()
    site.run(3)
    assert (site.status.state, site.station.controller.plan is not None) == ("interrupted", True)
    assert "m1 was at 92." in site.status.why
    site.go_to("off")
    site.run(2)
    assert site.status.state == "off"


def test_an_operator_can_pause_it_and_that_outlives_a_restart(tmp_path):
    site = Trial(tmp_path)
    site.go_to("off")
    site.order("pause_trial")
    site.restart()
    site.run(3)
    assert (site.status.why, site.station.controller.plan is not None) == ("operator paused it", True)
    site.order("resume_trial")
    site.run(2)
    assert (site.status.state, site.station.controller.plan) == ("off", None)


@pytest.mark.parametrize(
    ("order", "fields", "why"),
    [
        ("mode", {"mode": "manual"}, "the site is in manual"),
        ("reduce", {"stage": 1}, "a voltage reduction is in force"),
        ("tag", {"device": "t1", "note": "work"}, "t1 is held: tagged out: work (operator)"),
    ],
)
def test_an_operators_order_interrupts_it(order, fields, why):
    site = Trial()
    site.order(order, **fields)
    site.run(62)
    record = site.station.journal.reader.trial_intervals()[-1]
    assert (record.state, record.why) == ("interrupted", why)


def test_each_ten_minutes_are_recorded_with_the_power_the_voltage_and_the_operations():
    site = Trial()
    site.run(119)
    site.go_to("off")
    site.run(122)
    on, on_later, off, off_later = site.station.journal.reader.trial_intervals()
    assert [each.state for each in (on, on_later, off, off_later)] == ["on", "on", "off", "off"]
    assert (off.block_start_s, off_later.block_start_s, off_later.time_s - 600) == (off.time_s,) * 3
    assert (on.operations, on_later.operations, off.operations) == (4, 0, 4)
    assert off_later.p_kw == pytest.approx(site.device().reading.p_kw, rel=0.02)
    assert (off_later.v_pct, off_later.out_of_limits_pct) == (pytest.approx(100, abs=0.3), 0)


def test_outside_its_days_there_is_no_trial():
    today = date.fromordinal(date(1970, 1, 1).toordinal() + int(EPOCH_S // DAY_S))
    site = Substation(flat_north() | {"trials": {"last_day": today}})
    site.run(1)
    assert site.station.controller.trial.status
    site.calendar_s = DAY_S
    site.run(1)
    assert (site.station.controller.trial.status, site.station.controller.context.baseline) == (None, False)


def test_waiting_for_a_regulator_upstream_to_reach_its_baseline_is_no_standstill():
    data = sites.add_tap_changer(flat_north(), "t2", upstream=["t1"])
    site = Substation(data | {"trials": {"block_hours": 24}, "plant": {"step_s": 300}})
    on = is_on(site.site.trials, EPOCH_S)
    site.calendar_s = (
        0 if on else DAY_S * next(n for n in (1, 2, 3) if is_on(site.site.trials, EPOCH_S + n * DAY_S))
    )
    site.run(1)
    guides = {name: TapGuide(site.position(name), -7, 85, 110) for name in ("t1", "t2")}
    site.station.controller.adopt_plan(Plan(math.inf, "a test", guides))
    site.run(10)
    while is_on(site.site.trials, site.plant.wall_s + site.calendar_s):
        site.calendar_s += DAY_S
    site.sent.clear()
    site.run(20)
    assert min(len(site.steps("t1")), len(site.steps("t2"))) > 5
    assert site.log(text="standstill raised") == []
