"""What the engineer wrote binds the fast loop, whatever a plan says."""

import math
from dataclasses import replace
from itertools import pairwise

import pytest

from support import sites
from support.substation import FLAT, Substation, capacitor, flat_north
from voltvar.control.controller import Controller
from voltvar.control.guidance import Plan, Proposal, Retuning, TapGuide
from voltvar.control.law import Law
from voltvar.control.signals import Reading

THRESHOLDS = {"close_below_pct": 98, "open_above_pct": 103, "delay_s": 10}


def plan(site, **parts):
    site.station.controller.adopt_plan(Plan(math.inf, "a test", **parts))


@pytest.mark.parametrize(("steps", "band_pct"), [(4, (103.5, 106)), (-4, (94, 96.5)), (0, (90, 110))])
def test_a_plan_cannot_take_the_bus_past_the_laws_clamps(steps, band_pct):
    site = Substation(flat_north(law=FLAT | {"min_pct": 98, "max_pct": 101})).settle()
    plan(site, taps={"t1": TapGuide(site.position(), site.position() + steps, *band_pct)})
    site.run(60)
    assert 98 <= site.voltage_pct() <= 101
    for v_pct in (104, 96):
        site.put_voltage(v_pct)
        site.run(70)
        assert 97.95 <= site.voltage_pct() <= 101.05


def test_a_retuning_keeps_the_clamps():
    site = Substation(flat_north(law=FLAT | {"max_pct": 101})).settle()
    settings = replace(site.device().site_settings, law=Law(104, 104))
    site.station.controller.carry_out(Proposal.of(Retuning("t1", settings, 999), "", "", 0), 0, None)
    site.run(90)
    assert site.voltage_pct() == pytest.approx(101, abs=0.8)


def bank(**changes):
    spec = capacitor(voltage_control=THRESHOLDS, discharge_s=0, **changes)
    return Substation(flat_north() | {"tap_changers": [], "capacitors": [spec]}).settle()


@pytest.mark.parametrize(("planned", "v_pct"), [(1, 115), (1, 104), (0, 96)])
def test_a_banks_thresholds_outrank_the_plan(planned, v_pct):
    site = bank()
    plan(site, modules={"c1": planned})
    site.run(5)
    site.put_voltage(v_pct, "c1")
    site.run(100)
    assert site.position("c1") == 1 - planned
    assert site.device("c1").room(site.clock.now_s())[:2] == (0, 0)


def test_a_plan_and_a_threshold_do_not_take_turns_at_a_bank():
    site = bank()
    plan(site, modules={"c1": 1})
    site.put_voltage(103.08, "c1")
    site.run(200)
    assert site.voltage_pct("c1") < 103
    assert site.steps("c1") == [-1]


def test_a_reduction_counts_from_the_voltage_that_a_plan_holds():
    site = Substation(flat_north(law={"no_load_pct": 103, "rated_load_pct": 103})).settle()
    plan(site, taps={"t1": TapGuide(site.position(), site.position() - 3, 96, 105)})
    site.run(60)
    planned_pct = site.voltage_pct()
    site.order("reduce", stage=1)
    site.run(90)
    assert site.voltage_pct() == pytest.approx(planned_pct - 1.5, abs=0.8)


def load_pu(p_kw, q_kvar, *, reads_kvar=True):
    tap = Controller(sites.validated(sites.north())).tap_changers["t1"]
    i_a = math.hypot(p_kw, q_kvar) / math.sqrt(3) / 13.8
    return tap.load_pu(Reading(0, 100, i_a, p_kw, q_kvar if reads_kvar else None)), i_a / 1000


@pytest.mark.parametrize("reads_kvar", [True, False])
def test_the_law_is_continuous_through_zero_power_and_whole_at_ordinary_power_factors(reads_kvar):
    loads_pu = [load_pu(p_kw, 9000, reads_kvar=reads_kvar)[0] for p_kw in range(-9000, 9001, 100)]
    assert all(0 < b - a < 0.01 for a, b in pairwise(loads_pu))
    for p_kw in (6000, -6000, 20000):
        seen_pu, size_pu = load_pu(p_kw, 9000, reads_kvar=reads_kvar)
        assert seen_pu == math.copysign(size_pu, p_kw)


def test_a_reactive_load_whose_power_crosses_zero_moves_no_tap():
    site = Substation(sites.north())
    for minute in range(6):
        site.disturb("reactive", value=0.01 if minute % 2 else -0.01)
        site.run(60) if minute else site.settle()
    assert site.sent == []


def test_an_overcurrent_is_seen_at_any_power_factor():
    tap = Controller(sites.validated(sites.north())).tap_changers["t1"]
    tap.observe_reading(Reading(0, 100, 1600, 0, 38000))
    tap.evaluate(0)
    assert "overcurrent" in tap.conditions()
