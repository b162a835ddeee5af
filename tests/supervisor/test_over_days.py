"""What the plans learn over days: when a step will last, and how we stand against the relays."""

import json
from dataclasses import replace

import numpy as np
import pytest

from support.feeder import LOAD, Loop, site_of, write_feeder
from voltvar.daemon.lockstep import Lockstep
from voltvar.optimize.objective import Objective
from voltvar.supervisor import _guides
from voltvar.supervisor._accounts import OutOfBandAccount
from voltvar.supervisor._search import lasting_gains_kwh
from voltvar.supervisor._sequence import first_steps
from voltvar.supervisor._tariff import Tariff
from voltvar.supervisor.supervisor import Supervisor
from voltvar_sim.day import Day

DAY_S = 86400
DARK, STEADY = np.zeros(1440), np.full(1440, 0.6)
RESPONSIVE = "BatchEdit Load..* model=4 cvrwatts=0.8 cvrvars=3 vminpu=0.7 vmaxpu=1.3"
NO_PV = f"Disable PVSystem.sun\n{RESPONSIVE}"
EVERY_5_MINUTES = {"objective": "energy", "plant": {"step_s": 300}, "period_s": 300, "retuning": "off"}


@pytest.mark.parametrize(
    ("gains_kwh", "lasting_kwh"),
    [
        ([1, 3, 3, -9, 0], 7),
        ([1, 3, -2, 3, 3], 8),
        ([1, -2, 9, 9, 9], 1),
        ([9, 9, -11, 9, 9], 18),
    ],
    ids=["a trough", "a dip that is ridden out", "better to wait", "better to undo and make again"],
)
def test_a_move_is_credited_only_with_the_gain_that_making_it_now_would_bring(gains_kwh, lasting_kwh):
    assert lasting_gains_kwh(np.array([gains_kwh], dtype=float), np.array([10.0])) == [lasting_kwh]


@pytest.mark.parametrize(
    ("ours", "theirs", "dearer"), [(0.03, 0.02, True), (0.02, 0.03, False), (3e-5, 0, False)]
)
def test_out_of_band_grows_dearer_while_we_leave_more_of_it_than_the_relays_would(ours, theirs, dearer):
    account = OutOfBandAccount()
    for now_s in range(0, DAY_S, 600):
        account.record(now_s, ours, theirs)
    usual = Objective(1.0, 1.0, account.share_outside)
    ratio = replace(usual, out_of_band_factor=account.factor).out_of_band_price / usual.out_of_band_price
    assert ratio > 2 if dearer else ratio == 1


def test_the_tap_rises_before_the_bank_opens_where_the_other_order_would_leave_customers_low(
    tmp_path, monkeypatch
):
    seen = []
    monkeypatch.setattr(_guides, "first_steps", lambda dispatch, steps: seen.append(dispatch) or steps)
    circuit = write_feeder(tmp_path / "steady.dss", load=STEADY, sun=DARK, extra=NO_PV)
    Loop(site_of(circuit, **EVERY_5_MINUTES)).run(DAY_S / 2)
    high, low = (first_steps(each, np.array([3.0, -2.0])).tolist() for each in (seen[0], seen[-1]))
    assert (high, low) == ([3, -2], [3, 0])


def test_a_small_customer_is_not_taken_far_below_the_limit_for_the_others_saving(tmp_path):
    weak = "New Line.weak bus1=e bus2=weak phases=3 r1=9000 x1=0 r0=9000 x0=0 c1=0 c0=0\n"
    weak += "New Load.weak bus1=weak kv=12.47 kw=1.2 pf=1 daily=load\n"
    weak += "\n".join(f"New Load.house{n} bus1=c kv=12.47 kw=4 pf=1 daily=load" for n in range(600))
    circuit = write_feeder(tmp_path / "weak.dss", load=STEADY, sun=DARK, extra=f"{weak}\n{NO_PV}")
    loop = Loop(site_of(circuit, **EVERY_5_MINUTES))
    loop.run(6 * 3600)
    lowest_pct = np.sort(100 * loop.plant.scorer.load_voltages_pu())[[0, 3]]
    assert lowest_pct[0] > 93.9 and lowest_pct[1] - lowest_pct[0] > 3


def test_unknown_pv_that_hides_the_load_does_not_make_a_higher_voltage_seem_to_save(tmp_path):
    roofs = "New PVSystem.roofs bus1=c kv=12.47 kva=4000 pmpp=4000 daily=sun"
    sun = np.clip((np.arange(1440) - 120) / 120, 0, 1)
    truth = write_feeder(tmp_path / "truth.dss", load=STEADY, sun=sun, extra=f"{roofs}\n{NO_PV}")
    model = write_feeder(tmp_path / "model.dss", load=STEADY, sun=DARK, extra=NO_PV)
    loop = Loop(site_of(model, **EVERY_5_MINUTES | {"plant": {"step_s": 300, "circuit": str(truth)}}))
    loop.run(12 * 3600)
    assert loop.station.controller.points["head"].reading.p_kw < 0
    assert 100 * loop.plant.scorer.load_voltages_pu().min() < 99.5


def test_the_daily_profile_and_the_accounts_outlive_a_restart_with_another_clock(tmp_path):
    site = site_of(write_feeder(tmp_path / "day.dss", load=LOAD, sun=DARK, extra=NO_PV), **EVERY_5_MINUTES)
    first, requests = Supervisor(site), []
    loop = Lockstep(site, Day(site).plant, lambda asked: requests.append(asked) or first.advise(asked))
    loop.run(30 * 12)
    while not (learnt := loop.station.supervision.latest.learnt):
        loop.run(1)
    loop.run(1)

    second, last = Supervisor(site), requests[-1]
    readings = {name: replace(each, at_s=5.0) for name, each in last.readings.items()}
    advice = second.advise(replace(last, now_s=5.0, readings=readings, learnt=learnt))
    assert any("go on from what had been learnt" in text for _, text in advice.notes)
    before, after = (each._planner._search.profile.ahead().voltage_pu for each in (first, second))
    assert np.ptp(before, axis=0).max() > 0.015 and after == pytest.approx(before, abs=0.002)
    kept, anew = (each._planner.save(0.0) for each in (first, second))
    assert anew["relays"] == kept["relays"]
    assert anew["operations"] == pytest.approx(kept["operations"], abs=1)


def test_the_months_peak_outlives_a_restart_and_is_then_forgotten_in_its_turn(tmp_path):
    site = site_of(write_feeder(tmp_path / "day.dss", load=LOAD, sun=DARK), objective="peak")
    first, second = Tariff(site), Tariff(site)
    first.objective(50 * DAY_S, 1000.0)
    second.restore(json.loads(json.dumps(first.save(51 * DAY_S))), saved_s=0.0)
    assert [second.objective(day * DAY_S, 600.0).load_weight for day in (0, 28, 30)] == [0, 0, 1]
