import numpy as np
import pytest

import voltvar
from support import sites, trials
from voltvar.daemon.journal import Batch, Journal, TrialInterval


@pytest.fixture
def random():
    return np.random.default_rng(7)


@pytest.fixture
def measure(tmp_path):
    return lambda columns, **given: voltvar.savings(trials.write(tmp_path / "trial.csv", columns), **given)


def holds(result, truth_pct):
    return result.interval_pct[0] <= truth_pct <= result.interval_pct[1]


def test_on_a_real_load_the_interval_holds_the_truth_and_is_narrow(shared, random, measure):
    held, widths_pct = trials.coverage(random, trials.real_load_kw(shared), measure, 40)
    assert held >= 36 and max(widths_pct) <= 0.6


def test_the_command_gives_the_saving_its_factor_and_a_report(cli, random, tmp_path):
    columns = trials.trial(random, trials.made_up_load_kw(random, 30), 2.1, rows_per_hour=6)
    columns["operations"] = (np.arange(len(columns["on"])) % 12 == 5) * (1 + columns["on"])
    path = trials.write(tmp_path / "a<b>.csv", columns)
    answer = cli("savings", path, "--json", "--price", 0.2, "--report", tmp_path / "report.html").json
    assert answer["interval_pct"][0] < 2.1 < answer["interval_pct"][1]
    assert answer["peak_saved_pct"] == pytest.approx(2.1, abs=np.ptp(answer["peak_interval_pct"]))
    assert answer["cvr_factor"] == pytest.approx(0.7, abs=0.1)
    assert answer["voltage_reduction_pct"] == pytest.approx(3.0, abs=0.05)
    assert answer["on"]["operations_per_day"] == pytest.approx(
        2 * answer["off"]["operations_per_day"], rel=0.02
    )
    assert answer["left_out_h"]["transitions"] == pytest.approx(answer["switches"] / 6)
    page = (tmp_path / "report.html").read_text()
    assert "The trial saved 2." in page and "at 0.2 a kWh" in page and "a<b>" not in page
    assert "Short blocks miss the rebound" in cli("savings", path).out


def test_with_no_saving_it_claims_none_and_says_how_many_more_days(random, measure):
    result = measure(trials.trial(random, trials.made_up_load_kw(random, 10), 0.0))
    assert holds(result, 0.0) and "cannot yet tell the saving from zero" in result.conclusion[0]
    half_width_pct = np.ptp(result.interval_pct) / 2
    assert result.more_days == pytest.approx(10 * ((1.4 * half_width_pct / 0.5) ** 2 - 1), rel=0.2)


def test_a_trial_that_cost_energy_says_so_and_one_at_the_same_voltage_has_no_factor(random, measure):
    result = measure(trials.trial(random, trials.made_up_load_kw(random, 20), -2.0, reduction_pct=0))
    assert "more energy while on" in result.conclusion[0] and result.cvr_factor is None


def test_outages_transfers_and_gaps_are_left_out_and_counted(random, measure):
    columns = trials.trial(random, trials.made_up_load_kw(random, 30), 2.0)
    clean = measure(columns)
    first, second = np.flatnonzero(np.diff(columns["on"]) > 0)[[5, 20]] + 1
    columns["p_kw"][first : first + 3] = columns["v_pct"][first : first + 3] = 0
    columns["p_kw"][second : second + 2] *= 0.5
    result = measure({name: np.delete(values, slice(500, 560)) for name, values in columns.items()})
    left_out_h = result.to_dict()["left_out_h"]
    assert (left_out_h["outages"], left_out_h["missing"], left_out_h["abnormal"]) == (4, 60, 4)
    assert result.energy_saved_pct == pytest.approx(clean.energy_saved_pct, abs=0.15)


def test_controls_that_settle_slowly_do_not_hide_the_saving(random, measure):
    columns = trials.trial(random, trials.made_up_load_kw(random, 40), 0.0, rows_per_hour=6, reduction_pct=0)
    acting = np.convolve(columns["on"], np.ones(4) / 4)[: len(columns["on"])]
    columns |= {"p_kw": columns["p_kw"] * (1 - 0.03 * acting), "v_pct": columns["v_pct"] - 4 * acting}
    answer = measure(columns).to_dict()
    assert answer["left_out_h"]["transitions"] == pytest.approx(answer["switches"] / 2)
    assert answer["interval_pct"][0] < 3 < answer["interval_pct"][1]
    assert measure(columns, settle_min=0).interval_pct[1] < 3


def test_blocks_that_begin_on_the_half_hour_lose_no_hours(random, measure):
    columns = trials.trial(random, trials.made_up_load_kw(random, 20), 2.0, first_hour=0.5, rows_per_hour=4)
    answer = measure(columns).to_dict()
    assert answer["on"]["hours"] + answer["off"]["hours"] == 480


def test_the_temperature_narrows_the_interval_from_a_column_or_a_file(random, measure, tmp_path):
    temperature_c = 18 + np.cumsum(random.normal(0, 1, 720)) % 14
    load_kw = trials.made_up_load_kw(random, 30) * np.exp(0.03 * np.abs(temperature_c - 24))
    columns = trials.trial(random, load_kw, 1.5)
    known = measure(columns | {"temperature_c": temperature_c})
    weather = trials.write(
        tmp_path / "weather.csv", {"time": columns["time"], "temperature_c": temperature_c}
    )
    assert holds(known, 1.5) and np.ptp(known.interval_pct) < 0.7 * np.ptp(measure(columns).interval_pct)
    assert measure(columns, weather=weather).interval_pct == pytest.approx(known.interval_pct)


def test_a_feeder_that_exports_at_noon_is_measured_in_kw(random, measure):
    columns = trials.trial(random, trials.made_up_load_kw(random, 30), 2.0)
    saved_kw = 0.02 * columns["p_kw"].mean()
    columns["p_kw"] -= 2500 * np.sin(np.pi * (np.arange(720) % 24 - 6) / 12).clip(0)
    assert holds(measure(columns), 100 * saved_kw / (columns["p_kw"].mean() + saved_kw / 2))


def test_volts_need_their_nominal_and_on_may_be_a_word(random, measure):
    columns = trials.trial(random, trials.made_up_load_kw(random, 10), 2.0)
    theirs = columns | {"v_pct": 1.2 * columns["v_pct"], "on": np.where(columns["on"], "ON", "off")}
    with pytest.raises(voltvar.InputError, match="give --nominal-v"):
        measure(theirs)
    assert measure(theirs, nominal_v=120).cvr_factor == pytest.approx(measure(columns).cvr_factor)


@pytest.mark.parametrize(
    ("days", "on", "cause"),
    [
        (2, None, "cannot yet tell"),
        (20, np.ones(480, int), "0 switches"),
        (20, np.arange(480) // 4 % 2, "same hours"),
    ],
)
def test_a_trial_that_can_give_no_estimate_says_why(cli, random, tmp_path, days, on, cause):
    columns = trials.trial(random, trials.made_up_load_kw(random, days), 2.0)
    outcome = cli(
        "savings", trials.write(tmp_path / "trial.csv", columns | ({} if on is None else {"on": on}))
    )
    assert outcome.status == 1 and cause in outcome.err


def test_a_site_s_journal_gives_what_the_same_table_does(bench, random, measure):
    columns = trials.trial(random, trials.made_up_load_kw(random, 10), 2.0, rows_per_hour=6)
    bench.write_site(sites.north())
    site = bench.folder / "site.yaml"
    with pytest.raises(voltvar.InputError, match="no journal"):
        voltvar.savings(site)
    journal, batch = Journal(bench.folder / "state"), Batch()
    for row, (time, p_kw, v_pct, on) in enumerate(zip(*columns.values(), strict=True)):
        state = "interrupted" if row >= 1434 else "on" if on else "off"
        time_s = float(time.astype("M8[s]").astype(int))
        batch.trial_intervals.append(TrialInterval(time_s, state, 0.0, p_kw, v_pct, 1, 25.0))
    journal.write(batch)
    journal.close()
    answer = voltvar.savings(site).to_dict()
    table = measure({name: values[:1434] for name, values in columns.items()})
    assert answer["interval_pct"] == pytest.approx(table.interval_pct)
    assert answer["left_out_h"]["interrupted"] == 1
    assert (answer["on"]["within_limits_pct"], answer["off"]["operations_per_day"]) == (75, 144)
    assert voltvar.savings(site, last_days=5).to_dict()["switches"] < 0.7 * answer["switches"]
