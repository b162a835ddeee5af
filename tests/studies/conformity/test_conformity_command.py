import math
from datetime import UTC, datetime

import pytest

from voltvar.daemon.journal import Batch, Journal, TenMinutes

START_S = 1_768_435_200


@pytest.fixture
def judge(cli, tmp_path):
    def run(rows, *flags, nominal_v=220, period_s=600, start_s=START_S, header="v"):
        """A row of None is left out of the file."""
        lines = [
            f"{datetime.fromtimestamp(start_s + period_s * number, UTC):%Y-%m-%d %H:%M:%S},{row}"
            for number, row in enumerate(rows)
            if row is not None
        ]
        (path := tmp_path / "v.csv").write_text("\n".join([f"time,{header}", *lines]))
        return cli("conformity", path, "--nominal-v", nominal_v, "--json", *flags)

    return run


def week(*odd, usual=220):
    return [*odd, *[usual] * (1008 - len(odd))]


@pytest.mark.parametrize(
    ("standard", "nominal_v", "inner", "between", "beyond"),
    [
        ("prodist", 220, [202, 231], [191, 201.99, 231.01, 233], [190.99, 233.01]),
        ("prodist", 127, [117, 133], [110, 116.99, 133.01, 135], [109.99, 135.01]),
        ("prodist", 380, [350, 399], [331, 349.99, 399.01, 403], [330.99, 403.01]),
        ("prodist", 13_800, [12_834, 14_490], [12_420, 12_833.9], [12_419.9, 14_490.1]),
        ("ansi", 120, [114, 126], [110, 113.99, 126.01, 127], [109.99, 127.01]),
        ("ansi", 240, [228, 252], [220, 254], [219.9, 254.1]),
        ("en50160", 230, [207, 253], [195.5, 206.99], [195.49, 253.01]),
    ],
)
def test_each_limit_is_inclusive(judge, standard, nominal_v, inner, between, beyond):
    for grade, values in {"inner": inner, "between": between, "beyond": beyond}.items():
        result = judge(values, "--standard", standard, nominal_v=nominal_v).json
        assert result["phases"]["v"][grade] == len(values)


@pytest.mark.parametrize(
    ("standard", "value", "allowed"),
    [("prodist", 200, 30), ("prodist", 180, 5), ("en50160", 195, 50), ("ansi", 205, 0)],
)
def test_one_reading_too_many_fails(judge, standard, value, allowed):
    passed, failed = (
        judge(week(*[value] * count), "--standard", standard) for count in (allowed, allowed + 1)
    )
    assert (passed.status, passed.json["conforms"], passed.json["complete"]) == (0, True, True)
    assert (failed.status, failed.json["conforms"]) == (1, False)


@pytest.mark.parametrize(("nominal_v", "weight"), [(220, 7), (13_800, 5)])
def test_each_index_takes_its_own_worst_phase_and_sets_the_compensation(judge, nominal_v, weight):
    good, low, lowest = nominal_v, 0.91 * nominal_v, 0.8 * nominal_v
    odd = [f"{low},{good},{good}"] * 63 + [f"{good},{low},{lowest}"] * 21
    result = judge(
        week(*odd, usual=f"{good},{good},{good}"), "--charge", 200, nominal_v=nominal_v, header="va,vb,vc"
    ).json
    assert (result["drp_pct"], result["drc_pct"]) == pytest.approx((6.25, 2100 / 1008))
    assert result["compensation"] == pytest.approx((3 * 3.25 + weight * (2100 / 1008 - 0.5)) / 100 * 200)


def test_gaps_bad_cells_and_interruptions_are_replaced_by_later_readings(judge):
    result = judge([220, *[None] * 10, "Bad", "", 0, 0, *week(*[200] * 30)[:-1]]).json
    assert (result["readings"], result["missing"], result["complete"]) == (1008, 14, True)
    assert (result["drp_pct"], result["drc_pct"]) == pytest.approx((3000 / 1008, 0))


def test_a_short_week_is_provisional(judge):
    outcome = judge([200] * 10 + [220] * 490)
    assert (outcome.json["drp_pct"], outcome.json["complete"]) == (2, False)
    assert "only 500 of a week's 1,008 readings" in outcome.err


def test_the_worst_whole_week_gives_the_verdict(judge):
    rows = week() + week(*[200] * 40) + week() + [180] * 3
    result = judge(rows).json
    assert [each["conforms"] for each in result["weeks"]] == [True, False, True, False]
    assert (result["from"], result["drc_pct"]) == ("2026-01-22 00:00", 0)
    assert judge(rows, "--last-days", 7).json["conforms"]


def test_minutes_become_clock_aligned_root_mean_squares(judge):
    # From 00:07: three minutes, ten with a mean of 230 V but a root mean square over 231, ten on the limit,
    # and ten with an interruption.
    rows = [220] * 3 + [205, 255] * 5 + [231] * 10 + [220] * 9 + [0]
    assert 231 < math.hypot(205, 255) / math.sqrt(2) < 233
    outcome = judge(rows, period_s=60, start_s=START_S + 420)
    assert outcome.json["phases"]["v"] == {"inner": 1, "between": 1, "beyond": 0}
    assert outcome.json["from"] == "2026-01-15 00:10"
    assert "less than half covered: 1" in outcome.err


@pytest.mark.parametrize(
    ("rows", "keywords", "message"),
    [
        ([127] * 5, {}, "usually 127, far from the nominal 220 V"),
        ([220] * 5, {"header": "volts_ab"}, "--column v=HEADER"),
        (["Bad"] * 5, {}, "no voltage to judge"),
        ([], {}, "no readings"),
        ([220], {"nominal_v": "nan"}, "positive"),
        ([13.8], {"nominal_v": 13.8}, "in volts"),
    ],
)
def test_bad_input_is_refused_with_its_cause(judge, rows, keywords, message):
    outcome = judge(rows, **keywords)
    assert outcome.status == 2
    assert message in outcome.json["error"]


def test_a_meter_is_read_from_the_journal_of_a_running_daemon(cli, tmp_path):
    journal = Journal(tmp_path)
    rows = [TenMinutes("end", START_S + 600 * n, 100, 92 if n < 31 else 100, 100) for n in range(1008)]
    journal.write(Batch(ten_minutes=[*rows, TenMinutes("bus", START_S, 101)]))
    arguments = ("conformity", tmp_path, "--nominal-v", 13_800, "--json")
    assert "choose one with --meter: bus, end" in cli(*arguments).err
    assert cli(*arguments, "--meter", "end").json["drp_pct"] == pytest.approx(3100 / 1008)
    assert list(cli(*arguments, "--meter", "bus").json["phases"]) == ["v"]
    journal.close()


def test_the_example_has_a_report(cli, cases, tmp_path):
    example = cases.parent / "examples" / "synthetic_readings.csv"
    outcome = cli("conformity", example, "--nominal-v", 220, "--report", tmp_path / "r.html")
    assert outcome.status == 0
    assert outcome.out.splitlines()[-1] in (tmp_path / "r.html").read_text()
