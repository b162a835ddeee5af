import itertools
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from voltvar.optimize.law.case import read_case
from voltvar.optimize.law.centre import centre_method, mean_centres_pct
from voltvar.optimize.law.derive import derive
from voltvar.optimize.law.extremes import FeederNeeds, compromise, drops_of, extremes_method, feeder_needs
from voltvar.optimize.law.line import FittedLine, fit_line
from voltvar.optimize.law.secondary import secondary_model
from voltvar.optimize.law.settings import LawSettings, read_settings
from voltvar.optimize.law.study import DistributionTransformer, LawStudy, Response, spread_over


def study_of(folder):
    return read_case(folder, read_settings(folder / "case.yaml"))


def published(cases, name):
    return np.loadtxt(cases / "day8" / f"{name}.csv", delimiter=",", skiprows=1)[:, 1:]


def centres_v(study, outcome):
    return (
        3.8
        * study.by_transformer(outcome.energy_kwh * outcome.lowest_pct)
        / study.by_transformer(outcome.energy_kwh)
    )


def random_study(seed, count=12):
    rng = np.random.default_rng(seed)
    loading = rng.uniform(0.2, 1, 6) * rng.uniform(0.6, 1, (count, 6))
    kw = rng.uniform(5, 80, (count, 1)) * loading
    secondaries = [secondary_model(int(model), 8) for model in rng.integers(0, 6, count)]
    drops = -rng.uniform(0, 18, (count, 1)) * loading, rng.uniform(1, 7, (count, 1)) * loading
    owners, offset_pct, kwh = spread_over(secondaries, *drops, kw)
    levels = np.array([90.0, 110.0])
    response = Response(levels, *[levels[:, None, None] + offset_pct] * 2)
    units = tuple(
        DistributionTransformer(str(n), str(n % 2), float(rng.choice([0, 5])), (0, 5, 10))
        for n in range(count)
    )
    day = tuple("abcdef"), np.full(6, 100.0), kw.sum(axis=0), 0.3
    return LawStudy(13.8, (95, 105), (90, 110), *day, units, owners, kwh, response, taps_scale=bool(seed % 2))


def test_the_line_through_the_published_points_is_the_published_one(cases):
    line = fit_line(*published(cases, "published_law_points").T)
    assert (line.no_load_pct, line.slope_pct_per_a) == pytest.approx((13.188, 0.4419), abs=5e-4)


def test_a_fit_follows_its_weights_and_is_flat_where_the_current_never_changes():
    assert fit_line([0, 10, 20], [100, 101, 50], [1, 1, 0]).at(20) == pytest.approx(102)
    assert fit_line([0.1] * 3, [100, 101, 105]) == FittedLine(102, 0)
    for currents, voltages in (([], []), ([1, 2], [100, float("nan")])):
        with pytest.raises(ValueError, match="finite points"):
            fit_line(currents, voltages)


def test_the_fit_imports_no_numerical_library():
    code = "import sys, voltvar.optimize.law.line; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_day8_starts_from_the_published_load_centres(cases):
    study = study_of(cases / "day8")
    before = study.predict(study.taps_pct, study.bus_pct)
    means_v = [367.87, 363.56, 369.62, 363.40, 347.37, 343.58, 357.27, 353.73]
    assert 3.8 * mean_centres_pct(study, before) == pytest.approx(means_v, abs=0.2)
    assert centres_v(study, before) == pytest.approx(published(cases, "published_centre_v_initial"), abs=0.7)
    assert study.out_of_band_kwh(before).sum() == pytest.approx(319.23, rel=0.05)


def test_day8_has_the_published_transformer_drops(cases):
    study = study_of(cases / "day8")
    terminals_kv = 0.138 * study.response.at(study.bus_pct)[1][np.unique(study.owners, return_index=True)[1]]
    drops_kv = published(cases, "primary_kv") - terminals_kv
    assert drops_kv == pytest.approx(published(cases, "published_transformer_drop_kv"), abs=1e-3)


def test_centre_gives_the_published_taps_and_voltages(cases):
    study = study_of(cases / "day8")
    result = derive(study, "centre", LawSettings())
    assert result.proposal.taps_pct.tolist() == [0, 0, 0, 0, 5, 5, 5, 5]
    assert 0.138 * result.proposal.points_pct == pytest.approx(
        published(cases, "published_law_points")[:, 1], abs=0.016
    )
    hourly = study.predict(result.proposal.taps_pct, result.proposal.points_pct)
    assert centres_v(study, hourly) == pytest.approx(published(cases, "published_centre_v_final"), abs=0.7)
    assert result.after_kwh.sum() <= 4.55


def test_the_published_load_centres_give_the_published_voltages_to_their_rounding(cases):
    study = study_of(cases / "day8")
    levels = study.response.levels_pct
    pct = published(cases, "published_centre_v_initial") / 3.8 + (levels - 100)[:, None, None]
    study = replace(
        study, owners=np.arange(8), energy_kwh=published(cases, "p_kw"), response=Response(levels, pct, pct)
    )
    assert 0.138 * centre_method(study).points_pct == pytest.approx(
        published(cases, "published_law_points")[:, 1], abs=0.005
    )


@pytest.fixture
def extremes3(cases):
    taps = np.loadtxt(cases / "extremes3" / "transformers.csv", delimiter=",", skiprows=1, usecols=10)
    return study_of(cases / "extremes3"), taps


def test_extremes_gives_the_published_taps_but_for_two(extremes3):
    study, taps = extremes3
    chosen = extremes_method(study).taps_pct
    differing = {
        unit.name: tap
        for unit, tap, other in zip(study.transformers, chosen, taps, strict=True)
        if tap != other
    }
    assert differing == {"2/6": 0, "2/10": 0}


def test_each_feeder_asks_for_the_published_voltages_and_the_substation_compromises(extremes3):
    study, taps = extremes3
    feeders = feeder_needs(study, drops_of(study), taps)
    found = np.array([(f.peak_pct, f.light_from_pct, f.light_to_pct) for f in feeders])
    assert found == pytest.approx(
        np.array([(107.5, 98.51, 100.15), (107, 98.02, 99.88), (108.06, 100.61, 105.96)])
    )
    assert feeders[0].weight == 1280
    common = compromise([replace(f, weight=w) for f, w in zip(feeders, (1555, 1215.71, 363.24), strict=True)])
    assert (common.peak_pct, common.light_pct) == pytest.approx((107.37, 99.97), abs=0.006)
    assert common.apart == ("3",)


@pytest.mark.parametrize(
    ("ranges", "light_pct", "apart"),
    [
        ([(98, 102), (99, 104)], 100.5, 0),
        ([(100, 102), (101, 104), (95, 98)], 100, 1),
        ([(96, 98), (99, 101), (102, 106)], 301 / 3, 2),
        ([(102, 98)], 100, 1),
    ],
)
def test_light_load_is_the_common_range_or_the_nearest_edges_or_the_midpoints(ranges, light_pct, apart):
    common = compromise([FeederNeeds(str(n), 1, 105, *ends) for n, ends in enumerate(ranges)])
    assert (common.light_pct, len(common.apart)) == (pytest.approx(light_pct), apart)


@pytest.mark.parametrize("seed", range(30))
def test_direct_is_never_worse_than_centre(seed):
    study = random_study(seed)
    settings = LawSettings(band_pct=2.0, visit_kwh=20.0) if seed % 3 == 0 else LawSettings()
    direct, centre = (derive(study, method, settings).after_kwh.sum() for method in ("direct", "centre"))
    assert direct <= centre


@pytest.mark.parametrize("seed", range(3))
def test_direct_is_no_worse_than_trying_every_tap_on_a_grid_of_lines(seed):
    study = random_study(seed, 6)
    loading = (study.current_a - study.current_a.min()) / np.ptp(study.current_a)
    least_kwh = min(
        np.min(
            [
                study.out_of_band_kwh(study.predict(np.full(6, tap), light + (peak - light) * loading))
                for tap in (0, 5, 10)
            ],
            axis=0,
        ).sum()
        for light, peak in itertools.combinations_with_replacement(np.arange(90, 110.1, 0.5), 2)
    )
    assert derive(study, "direct", LawSettings()).after_kwh.sum() <= least_kwh + 1e-9


def test_allowing_for_the_relays_band_leaves_less_out_when_the_bus_strays(cases):
    study = study_of(cases / "day8")

    def strayed_kwh(settings):
        chosen = derive(study, "direct", settings).proposal
        strays = np.linspace(-0.8, 0.8, 9)
        return sum(
            study.out_of_band_kwh(study.predict(chosen.taps_pct, chosen.points_pct + by)).sum()
            for by in strays
        )

    assert strayed_kwh(LawSettings(band_pct=1.6)) < strayed_kwh(LawSettings()) / 2
