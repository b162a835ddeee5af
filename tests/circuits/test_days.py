"""Which days are run."""

import pytest

from voltvar._api.simulate import simulate
from voltvar.grid.day import daily_points
from voltvar.grid.read import read_network
from voltvar.grid.shapes import DayChoice
from voltvar_sim.score import score_own_controls

LEVELS = (0.3, 0.8, 0.5)
YEARLY = (
    "New Loadshape.y npts=72 interval=1 "
    f"mult=[{' '.join(str(level) for level in LEVELS for _ in range(24))}]\nBatchEdit Load..* yearly=y"
)


def mean_level(kwh, days=1):
    return kwh / (5000 * 24 * days)


@pytest.mark.parametrize(("choice", "level"), [({}, 0.8), ({"days": 1}, 0.3), ({"first_day": 2}, 0.5)])
def test_every_command_takes_the_same_day_of_the_yearly_shapes(cli, variant, choice, level):
    circuit = variant(YEARLY, shapes=False)
    result = simulate(circuit, step_s=3600, relays_only=True, **choice)
    assert [mean_level(side["load_kwh"]) for side in (result.stock, result.voltvar)] == pytest.approx(
        [level] * 2, rel=1e-3
    )
    assert any("day 1 of the yearly ones" in warning for warning in result.warnings) == (not choice)
    flags = ("--first-day", choice.get("first_day", 0)) if choice else ()
    plan = cli("plan", circuit, *flags, "--json").json
    assert mean_level(plan["energy_kwh"] - plan["loss_kwh"]) == pytest.approx(level, rel=1e-3)
    law_kwh = cli("law", circuit, *flags).out.partition("after, of ")[2].split()[0]
    assert mean_level(float(law_kwh.replace(",", ""))) == pytest.approx(level, rel=1e-3)


def test_daily_shapes_come_first_unless_days_are_asked_for(variant):
    circuit = variant(YEARLY)
    assert score_own_controls(circuit, 3600).score.load_kwh == pytest.approx(75_750, rel=1e-3)
    week = score_own_controls(circuit, 3600, choice=DayChoice(days=2, first_day=1)).score
    assert mean_level(week.load_kwh, 2) == pytest.approx(0.65, rel=1e-3)
    assert week.peak_kw == pytest.approx(0.8 * 5000, rel=0.04)


def test_days_past_the_end_of_the_shapes_are_told_of(variant):
    assert "last 3 days" in read_network(variant(YEARLY), DayChoice(first_day=5)).warnings[0]


@pytest.mark.parametrize(
    "stubs", ["", "New Loadshape.one npts=1 mult=[1]\nEdit Load.l1 yearly=one\nEdit PVSystem.pv daily=one"]
)
def test_with_no_shapes_the_load_varies_and_the_sun_sets(variant, stubs):
    circuit = variant(f"New PVSystem.pv bus1=b2 kv=12.47 kva=1000 pmpp=1000\n{stubs}", shapes=False)
    result = simulate(circuit, step_s=1800, relays_only=True)
    assert "typical day" in str(result.warnings) and "clear sky" in str(result.warnings)
    assert 5000 < result.stock["pv_kwh"] < 8000 and 0.6 < mean_level(result.stock["load_kwh"]) < 0.75
    day = daily_points(read_network(circuit, DayChoice()))
    assert not day.generator_kw[0, [0, 4, 19, 23]].any()
    assert day.generator_kw.sum() == pytest.approx(result.stock["pv_kwh"], rel=0.03)


def test_a_day_file_takes_the_place_of_the_loads_shapes(variant, tmp_path):
    (tmp_path / "day.csv").write_text("hour,percent_of_peak\n12,20\n24,60\n")
    result = simulate(variant(""), step_s=3600, day=tmp_path / "day.csv", relays_only=True)
    assert mean_level(result.stock["load_kwh"]) == pytest.approx(0.4, rel=1e-3)


def test_the_plant_takes_its_day_the_same_way(cli, variant, tmp_path):
    cli("init", variant(YEARLY), "-o", tmp_path / "site.yaml")
    flags = ("--first-day", 2, "--days", 1, "--step", 3600, "--speed", 1e6, "--json")
    assert mean_level(cli("plant", tmp_path / "site.yaml", *flags).json["load_kwh"]) == pytest.approx(
        0.5, rel=0.01
    )


@pytest.mark.parametrize(
    "flags", [("--days", 0), ("--first-day", -1), ("--days", 10**6), ("--day", "absent.csv")]
)
def test_an_impossible_period_is_refused(cli, variant, flags):
    assert cli("simulate", variant(""), *flags).status == 2
