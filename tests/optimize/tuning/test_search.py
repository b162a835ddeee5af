import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from voltvar.control.law import Law
from voltvar.control.relay import RelaySettings
from voltvar.errors import InputError
from voltvar.optimize.tuning.draws import Draws, Sampling
from voltvar.optimize.tuning.experiment import FACTORS, Bounds, SettingsSpace, Surface, design
from voltvar.optimize.tuning.inputs import Drive, Readings
from voltvar.optimize.tuning.judge import Verdict, judge
from voltvar.optimize.tuning.kernel import Relays
from voltvar.optimize.tuning.search import QUICK, tune

PRESENT = RelaySettings(Law(100, 102), 1.0, 4, 30, 5)
REGULATOR = Drive(-16, 16, 0.625)


def regulator_readings(hours, flicker_pct=0.3):
    minutes = np.arange(round(60 * hours))
    load_pu = 0.6 + 0.3 * np.sin(2 * np.pi * minutes / 1440)
    return Readings(
        102 - 5 * load_pu + np.random.default_rng(0).normal(0, flicker_pct, len(minutes)), load_pu
    )


@pytest.fixture(scope="module")
def draws():
    return Draws(regulator_readings(4), REGULATOR)


def test_a_larger_budget_buys_less_error_and_each_is_kept(draws):
    tight, loose = (tune(draws, PRESENT, budget, QUICK) for budget in (20, 300))
    assert tight.chosen.p95_operations <= 20 < loose.chosen.p95_operations <= 300
    assert loose.chosen.error_pct < tight.chosen.error_pct
    front = [(verdict.p95_operations, -verdict.error_pct) for verdict in tight.front]
    assert (np.diff(front, axis=0) > 0).all()


def test_the_present_settings_are_not_kept_beyond_the_bounds(draws):
    calm = replace(PRESENT, inner_width_pct=8, outer_width_pct=9)
    tuning = tune(draws, calm, 1, QUICK, bounds=Bounds(inner_width_pct=1))
    assert tuning.present.p95_operations < tuning.chosen.p95_operations
    assert not tuning.meets_budget


def test_the_same_seed_gives_the_same_answer_on_any_number_of_threads(draws):
    one, three = (tune(draws, PRESENT, 40, QUICK, threads=threads) for threads in (1, 3))
    assert (one.chosen, one.searched) == (three.chosen, three.searched)
    reseeded = Draws(regulator_readings(4), REGULATOR, Sampling(seed=1))
    assert judge(reseeded, [PRESENT], 24) != [one.present]


def test_candidates_share_their_draws_whatever_their_company(draws):
    other = replace(PRESENT, law=Law(101, 101), delay_s=90)
    assert judge(draws, [other, PRESENT, other], 10)[1:] == judge(draws, [PRESENT], 10) + judge(
        draws, [other], 10
    )


def test_the_figures_are_those_of_the_days_drawn(draws):
    relays = Relays([PRESENT], REGULATOR)
    counts = [6 * relays.run(draws.day(0, number, 100).signal)[0][0] for number in range(100)]
    (verdict,) = judge(draws, [PRESENT], 100)
    assert verdict.mean_operations == pytest.approx(np.mean(counts))
    assert np.ptp(verdict.mean_interval) == pytest.approx(2 * 1.96 * np.std(counts, ddof=1) / 10)
    assert verdict.p95_interval[0] <= verdict.p95_operations == sorted(counts)[94] <= verdict.p95_interval[1]


def test_memory_does_not_grow_with_the_draws():
    def peak_bytes(count):
        tracemalloc.start()
        judge(short, [PRESENT] * 200, count, threads=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    short = Draws(regulator_readings(1, flicker_pct=0), REGULATOR)
    judge(short, [PRESENT], 1)
    one_number_each = 500 * 200 * 8
    assert peak_bytes(500) - peak_bytes(10) < one_number_each / 2


def test_short_gaps_are_bridged_and_the_relay_holds_through_long_ones():
    readings = regulator_readings(24)
    readings.neutral_pct[100:104] = readings.load_pu[600:720] = np.nan
    day = Draws(readings, REGULATOR).day(0, 0, 1)
    assert np.flatnonzero(np.isnan(day.signal.source_pct)).tolist() == list(range(3600, 4320))
    assert day.share == pytest.approx(22 / 24)


@pytest.mark.parametrize(("hours", "days"), [(3, 1), (25, 1), (36, 2), (72, 3)])
def test_a_scrap_of_a_day_is_not_scaled_up_beside_whole_ones(hours, days):
    drawn = Draws(regulator_readings(hours), REGULATOR)
    assert [drawn.day(0, number, days).share for number in range(drawn.days)] == [min(hours / 24, 1)] * days


def test_reverse_flow_is_treated_as_the_site_says():
    readings = Readings(np.full(60, 100.0), np.full(60, -0.3), np.full(60, 0.4))
    signals = {
        mode: Draws(readings, replace(REGULATOR, reverse_flow=mode)).day(0, 0, 1).signal
        for mode in ("cogeneration", "ignore", "idle")
    }
    assert (signals["cogeneration"].load_pu[0], signals["ignore"].load_pu[0]) == pytest.approx((-0.5, 0.5))
    assert np.isnan(signals["idle"].source_pct).all()


def test_too_few_readings_are_refused():
    with pytest.raises(InputError, match="at least 10"):
        Draws(regulator_readings(0.1), REGULATOR)


@pytest.mark.parametrize("step_pct", [0.625, 1.25, 5])
@pytest.mark.parametrize("step_s", [1, 10, 60])
def test_every_proposal_is_a_valid_setting_within_the_bounds(step_pct, step_s):
    space = SettingsSpace(PRESENT, step_pct, step_s, Bounds(outer_width_pct=7.33, delay_s=45))
    for each in space.settings(design(np.random.default_rng(0), 200)):
        assert step_pct < each.inner_width_pct <= each.outer_width_pct <= 7.33
        assert 0 <= each.delay_s <= 45
        assert each.sample_s % step_s == each.delay_s % each.sample_s == 0


def test_the_surface_is_judged_on_points_that_it_did_not_see():
    def verdict(each, operations):
        return Verdict(each, 1, operations, (0, 0), 0, (0, 0), 0.5, (0, 0))

    points = SettingsSpace(PRESENT, 1, 10, Bounds()).settings(design(np.random.default_rng(0), 100))
    exact = [
        verdict(each, 900 / (1 + each.inner_width_pct) / (1 + each.delay_s) ** 0.5 - 1) for each in points
    ]
    surface = Surface.fit([verdict(points[0], exact[0].mean_operations + 20), *exact[1:]])
    assert surface.operations_terms()[FACTORS[0]] == pytest.approx(-1)
    assert surface.held_out_rms_operations == pytest.approx(20 / np.sqrt(20))
