import numpy as np
import pytest

from support.needs import REPOSITORY
from support.tuning import cloudy_day, true_operations, write_history
from voltvar.control.settings import relay_settings
from voltvar.optimize.tuning.experiment import FACTORS
from voltvar.site.load import load_site

SITE = REPOSITORY / "config" / "sites" / "north.yaml"
EXAMPLE = REPOSITORY / "config" / "examples" / "synthetic_history.csv"
EXPORTS = REPOSITORY / "tests" / "tables" / "exports"


@pytest.fixture
def tune(cli):
    return lambda history, *flags, site=SITE: cli(
        "tune", site, "--history", history, "--effort", "quick", *flags
    )


def swinging_day(count=1440):
    load = 0.6 + 0.4 * np.sin(np.arange(count) * 2 * np.pi / count)
    return np.column_stack([138 * (1.04 - 0.07 * load), 18_000 * load, 6000 * load])


def with_settings(tmp_path, result):
    lines = SITE.read_text().splitlines()
    kept = [line for line in lines if line.split(":")[0].strip() not in FACTORS]
    (path := tmp_path / "site.yaml").write_text(
        "\n".join([*kept, *(f"    {name}: {result[name]}" for name in FACTORS)])
    )
    return path


@pytest.mark.parametrize(("pv_kw", "budget"), [(0, 15), (8000, 30), (12_000, 30), (16_000, 50)])
def test_tuned_on_minutes_the_relay_does_as_predicted_on_the_10_s_day(tune, shared, tmp_path, pv_kw, budget):
    day = cloudy_day(shared / "days", pv_kw)
    outcome = tune(write_history(tmp_path / "h.csv", day[::6]), "--budget", budget, "--json")
    result = outcome.json["tap_changers"]["t1"]
    site = load_site(with_settings(tmp_path, result))
    true = true_operations(site.tap_changers[0], relay_settings(site, site.tap_changers[0]), day)
    assert outcome.status == 0
    assert result["operations_per_day"]["mean"] == pytest.approx(true, rel=0.25, abs=3)
    assert true <= budget


def test_a_10_s_history_is_replayed_as_it_is(tune, shared, tmp_path):
    day, site = cloudy_day(shared / "days", 12_000), load_site(SITE)
    true = true_operations(site.tap_changers[0], relay_settings(site, site.tap_changers[0]), day)
    fine = tune(write_history(tmp_path / "h.csv", day, 10), "--validate", "--json").json["tap_changers"]["t1"]
    assert fine["operations_per_day"]["mean"] == pytest.approx(true, abs=2)


def test_the_other_generators_figure_is_given_too(tune):
    keen = tune(EXAMPLE, "--budget", 500, "--generator", "published", "--json").json["tap_changers"]["t1"]
    means = keen["mean_operations_by_generator"]
    assert means["published"] == keen["operations_per_day"]["mean"] != means["autocorrelated"]


def test_validating_the_chosen_settings_gives_the_same_figures(tune, tmp_path):
    chosen = tune(EXAMPLE, "--budget", 15, "--json").json["tap_changers"]["t1"]
    judged = tune(EXAMPLE, "--validate", "--json", site=with_settings(tmp_path, chosen)).json["tap_changers"][
        "t1"
    ]
    assert judged["operations_per_day"] == chosen["operations_per_day"]
    assert "pareto_front" not in judged


def test_present_settings_over_the_budget_fail_validation(tune):
    outcome = tune(EXAMPLE, "--validate", "--budget", 5)
    assert outcome.status == 1
    assert "over the budget of 5" in outcome.out


def test_a_budget_that_nothing_meets_is_said_with_the_nearest(tune, tmp_path):
    outcome = tune(write_history(tmp_path / "h.csv", swinging_day()), "--budget", 1, "--json")
    result = outcome.json["tap_changers"]["t1"]
    assert (outcome.status, result["meets_budget"]) == (1, False)
    assert "no setting meets the budget of 1" in outcome.err
    assert result["operations_per_day"]["p95"] == result["pareto_front"][0]["operations_per_day"]["p95"]


def test_a_historians_export_gives_the_same_answer(tune, tmp_path):
    rows = [row.replace(",", ";").replace(".", ",") for row in EXAMPLE.read_text().splitlines()[2:]]
    rows = [f"{row[8:10]}/{row[5:7]}/{row[:4]}{row[10:]}" for row in reversed(rows)]
    (path := tmp_path / "h.txt").write_text(
        "\n".join(["Subestação", "Data;Tensão;P (kW);Q (kvar)", *rows]), "utf-16"
    )
    exported = tune(path, "--column", "primary_kv=Tensão", "--json")
    assert exported.json["tap_changers"] == tune(EXAMPLE, "--json").json["tap_changers"]


def test_the_ratings_settle_a_point_that_could_group_thousands(tune, tmp_path):
    history = EXPORTS / "history_mw.csv"
    (path := tmp_path / "h.csv").write_text(history.read_text().replace(",", ";").replace("kV", "K V"))
    assert operations(tune(path, "--validate", "--json")) == operations(tune(history, "--validate", "--json"))


def test_steps_to_neutral_under_reverse_flow_are_said_to_be_left_out(tune, tmp_path):
    (site := tmp_path / "site.yaml").write_text(SITE.read_text() + "    reverse_flow: neutral\n")
    history = write_history(tmp_path / "h.csv", swinging_day() - [0, 6000, 0])
    assert "to neutral or to its reverse law are not counted" in tune(history, "--validate", site=site).err


def test_an_outage_is_skipped_and_reported(tune, tmp_path):
    day = swinging_day()
    day[700:730] = 0
    outcome = tune(write_history(tmp_path / "h.csv", day), "--validate", "--json")
    assert "outages or implausible for t1: 30" in outcome.err
    assert outcome.json["tap_changers"]["t1"]["voltage_error_pct"]["rms"] < 0.6


@pytest.mark.parametrize(
    ("rows", "period_s", "flags", "message"),
    [
        (swinging_day() * [1000, 1, 1], 60, [], "give it in kV"),
        (swinging_day() * [1, 1000, 1000], 60, [], "give it in kW"),
        (swinging_day(5), 60, [], "at least 10"),
        (swinging_day(24), 3600, [], "60 minutes apart"),
        (swinging_day(20), 60, ["--tap-changer", "t9"], "there are: t1"),
        (swinging_day(20), 60, ["--max-inner", "1"], "would hunt"),
        (swinging_day(20), 60, ["--column", "p_kw"], "NAME=HEADER"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tune, tmp_path, rows, period_s, flags, message):
    outcome = tune(write_history(tmp_path / "h.csv", rows, period_s), *flags)
    assert outcome.status == 2
    assert message in outcome.err


def test_a_site_without_transformer_data_is_told_what_to_add(tune, tmp_path):
    (site := tmp_path / "site.yaml").write_text(SITE.read_text().replace("transformer:", "#"))
    outcome = tune(EXAMPLE, site=site)
    assert outcome.status == 2
    assert "tap changer t1: tuning needs `transformer" in outcome.err


def test_the_report_shows_the_front_and_a_day_and_never_replaces_the_history(tune, tmp_path):
    history = write_history(tmp_path / "h.csv", swinging_day())
    assert tune(history, "--report", history).status == 2
    assert tune(history, "--report", tmp_path / "r.html").status == 0
    page = (tmp_path / "r.html").read_text()
    assert all(words in page for words in ("Pareto front", "Inner band", "the response surface"))


def operations(outcome):
    return outcome.json["tap_changers"]["t1"]["operations_per_day"]["mean"]


@pytest.mark.parametrize(
    "flags", [["--budget", 20], ["--budget", 6], ["--budget", 20, "--readings", "means"]]
)
def test_a_coarse_history_promises_no_budget_and_nothing_more_sensitive(tune, flags):
    outcome = tune(EXPORTS / "history_15min_means.csv", "--json", *flags)
    result = outcome.json["tap_changers"]["t1"]
    assert (outcome.status, result["meets_budget"], result["too_coarse"]) == (1, False, True)
    assert "too coarse to promise" in outcome.err
    for proposed in (result, *result["pareto_front"]):
        assert all(proposed[name] >= result["present"][name] for name in FACTORS)


def test_minute_means_give_the_true_count_once_tune_is_told(tune, tmp_path):
    # On the 10 s series behind this file, these settings make 51 operations.
    site = with_settings(tmp_path, dict(zip(FACTORS, (1.5, 2.25, 20, 140, 60), strict=True)))
    history = EXPORTS / "history_1min_means.csv"
    told = operations(tune(history, "--validate", "--json", "--readings", "means", site=site))
    assert told == pytest.approx(51, rel=0.25)
    assert "give --readings means" in tune(history, "--validate").err
    (named := tmp_path / "h.csv").write_text(history.read_text().replace("p_kw", "P avg (kW)"))
    assert operations(tune(named, "--validate", "--json", site=site)) == told


def test_tuned_on_minute_means_the_relay_does_as_predicted(cli, shared, tmp_path):
    day = cloudy_day(shared / "days", 16_000)
    history = write_history(tmp_path / "h.csv", day.reshape(-1, 6, 3).mean(axis=1))
    outcome = cli("tune", SITE, "--history", history, "--budget", 40, "--readings", "means", "--json")
    site = load_site(with_settings(tmp_path, outcome.json["tap_changers"]["t1"]))
    true = true_operations(site.tap_changers[0], relay_settings(site, site.tap_changers[0]), day)
    assert operations(outcome) == pytest.approx(true, rel=0.25, abs=3)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("history_mw.csv", []),
        ("history_mw.csv", ["--column", "primary_kv=kV", "--column", "p_kw=MW", "--column", "q_kvar=MVAr"]),
        ("history_on_change.csv", []),
    ],
)
def test_a_history_in_mw_or_stored_on_change_gives_the_count_of_the_plain_one(tune, name, flags):
    assert operations(tune(EXPORTS / name, "--validate", "--json", *flags)) == pytest.approx(73, rel=0.1)
