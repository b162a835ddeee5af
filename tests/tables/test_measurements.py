"""Units, tags, values that are held, and stamps that only their column can settle."""

from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from voltvar.errors import InputError
from voltvar.tables.read import Column, ReadOptions
from voltvar.tables.series import MeterTable, read_series

START_S = datetime(2026, 3, 16, tzinfo=UTC).timestamp()
HISTORY = [Column("primary_kv"), Column("p_kw"), Column("q_kvar")]
TRIAL = [Column("p_kw"), Column("v_pct"), Column("on", "flag"), Column("temperature_c", required=False)]


def stamp(seconds):
    return f"{datetime.fromtimestamp(START_S + seconds, UTC):%Y-%m-%d %H:%M:%S}"


@pytest.fixture
def read(tmp_path):
    def run(lines, columns=(Column("v"),), encoding="utf-8", **options):  # noqa: B008
        (path := tmp_path / "v.csv").write_text("\n".join(lines), encoding, newline="\r\n")
        return read_series(path, columns, ReadOptions(**options))

    return run


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("time,kV,MW,MVAr", "138,8.5,2.5", {}),
        ("time,Primary (V),P [W],Q (var)", "138000,8500000,2500000", {}),
        ("time,primary_kv,p_mw,q_mvar", "138,8.5,2.5", {}),
        ("time,primary,P,Q\n,kV,MW,Mvar", "138,8.5,2.5", {}),
        ("time,HV kV,ActivePowerMW,Reactive Mvar", "138,8.5,2.5", {}),
        ("time,LV kV,HV kV,T1 MW,T1 MVAr", "13.8,138,8.5,2.5", {"headers": {"primary_kv": "HV kV"}}),
        ("time,T1.kV,T1.MW,T1.Mvar,T2.kV,T2.MW,T2.Mvar", "1,2,3,138,8.5,2.5", {"meter": "T2"}),
    ],
)
def test_units_are_converted(read, header, row, options):
    values = read([header, f"{stamp(0)},{row}"], HISTORY, **options).values
    assert [each[0] for each in values.values()] == pytest.approx([138, 8500, 2500])


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("time,kV,MVA,Mvar", {}, "no column named p_kw"),
        ("time,kV,kWh,Mvar", {"headers": {"p_kw": "kWh"}}, "unit of energy"),
        ("time,primary_kv,p_kw,q_kvar\n,kV,MWh,kvar", {}, "no column named p_kw"),
        ("time,T1 kV,T1 MW,T1 Mvar,T2 kV,T2 MW,T2 Mvar", {}, "choose one with --meter: T1, T2"),
    ],
)
def test_another_quantity_or_meter_is_not_taken_instead(read, header, options, message):
    with pytest.raises(InputError, match=message):
        read([header, f"{stamp(0)},1,2,3"], HISTORY, **options)


def test_a_trial_has_flags_shares_and_temperatures(read):
    rows = [f"{stamp(900 * n)},5,1.02,{on},50" for n, on in enumerate(["ON", "false", "1", "0.0", "2", "?"])]
    values = read(["time,MW,V (p.u.),on,Temperature (°F)", *rows], TRIAL).values
    np.testing.assert_array_equal(values["on"], [1, 0, 1, 0, np.nan, np.nan])
    assert [values[name][0] for name in ("p_kw", "v_pct", "temperature_c")] == pytest.approx([5000, 102, 10])


def test_a_tag_stored_on_change_is_held_onto_the_periodic_ones(read):
    rows = [
        f"{tag},{stamp(900 * n + s)},{n}" for n in range(8) for tag, s in (("F1.kW", 0), ("F1.v_pct", -40))
    ]
    series = read(["tag,time,value", *rows, f"F1.on,{stamp(-60)},off", f"F1.on,{stamp(2000)},on"], TRIAL)
    assert series.values["v_pct"].tolist() == series.values["p_kw"].tolist() == list(range(8))
    assert series.values["on"].tolist() == [0, 0, 0, 1, 1, 1, 1, 1]


def test_a_value_is_held_up_to_the_stated_gap_and_not_past_a_bad_one(read):
    rows = [f"{stamp(60 * minute)},{v}" for minute, v in ((0, 1), (1, 2), (100, 3), (105, "Bad"), (110, 4))]
    series = read(["time,v", *rows], hold_min=30)
    assert np.bincount(series.values["v"].astype(int)).tolist() == [0, 1, 31, 5, 1]


def test_one_long_steady_spell_is_held_if_the_rows_never_repeat(read):
    minutes = [*range(100), *range(250, 300)]
    assert len(read(["time,v", *(f"{stamp(60 * m)},{220 + m % 2}" for m in minutes)]).time_s) == 300
    periodic = read(["time,v", *(f"{stamp(60 * m)},{220 + m // 2 % 2}" for m in minutes)])
    assert len(periodic.time_s) == 150
    assert "give --hold" in periodic.remarks[0]


@pytest.mark.parametrize("period_s", [60, 900])
def test_readings_lost_at_random_are_not_made_up(read, period_s):
    random = np.random.default_rng(0)
    rows = [f"{stamp(period_s * n)},{random.normal(220):.1f}" for n in range(900) if random.random() < 0.7]
    assert len(read(["time,v", *rows]).time_s) == len(rows)


def test_each_tag_may_have_its_own_times(read):
    rows = [f"{stamp(60 * n)},{n},{stamp(60 * n + 120)},{n + 2}" for n in range(5)]
    values = read(["va time,va,vb time,vb", *rows], [Column("va"), Column("vb")]).values
    np.testing.assert_array_equal(values["vb"], [np.nan, np.nan, 2, 3, 4])


def test_a_row_of_bad_quality_has_no_value(read):
    series = read(["time,v,Quality", f"{stamp(0)},1,Good", f"{stamp(60)},2,Bad (comm)"])
    np.testing.assert_array_equal(series.values["v"], [1, np.nan])


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("time", ["20260316001000", "20260316183000"]),
        ("time", ["202603160010", "202603161830"]),
        ("time", ["16.03.2026 00.10.00", "16.03.2026 18.30.00"]),
        ("time", ["2026-03-16 00.10", "2026-03-16 18.30"]),
        ("time", ["16MAR2026:00:10:00", "16MAR2026:18:30:00"]),
        ("time", ["2026-03-16-00.10.00.000", "2026-03-16-18.30.00.000"]),
        ("time", ["3/16/2026 12:10 AM PDT", "3/16/2026 6:30 PM PDT"]),
        ("time", ["2026-03-16 00:10:00 -0300 BRT", "2026-03-16 18:30:00 -0300 BRT"]),
        ("date;time", ["20260316;1000", "20260316;183000"]),
        ("date;time", ["260316;0010", "260316;1830"]),
        ("date;time", ["46097;0,006944444", "46097;0,770833333"]),
        ("Read Date;Read Time", ["16/03/2026;0:10", "16/03/2026;18:30"]),
    ],
)
def test_a_clock_reads_the_same_however_it_is_written(read, header, cells):
    series = read([f"{header};v", *(f"{cell};1" for cell in cells)], year_first=cells[0].startswith("26"))
    assert (series.time_s + series.utc_offset_s - START_S).tolist() == [600, 66_600]


def test_a_clock_in_seconds_of_the_day_is_not_taken_for_hhmmss(read):
    with pytest.raises(InputError, match="not hours, hhmm or hhmmss"):
        read(["date,time,v", *(f"2026-03-16,{600 * n},1" for n in range(144))])


def test_zone_abbreviations_tell_the_two_passes_of_an_hour_apart(read):
    rows = [f"2025-11-02 {clock},1" for clock in ("01:00 EDT", "01:30 EDT", "01:00 EST", "01:30 EST")]
    assert set(np.diff(read(["time,v", *rows]).time_s)) == {1800}


@pytest.mark.parametrize("form", ["%y-%m-%d", "%d-%m-%y", "%m/%d/%y", "%y-%b-%d", "%d-%b-%y", "%y.%m.%d"])
def test_a_short_year_is_found_by_the_order_of_the_readings(read, form):
    times_s = START_S - 14 * 86_400 + 3600 * np.arange(72)
    rows = [f"{datetime.fromtimestamp(each, UTC):{form} %H:%M},1" for each in times_s]
    assert read(["time,v", *rows]).time_s.tolist() == times_s.tolist()


def test_a_few_rows_from_a_reset_clock_are_left_out(read):
    series = read(["time,v", "1970-01-01 00:00:05,9", *(f"{stamp(60 * n)},1" for n in range(20))])
    assert series.values["v"].tolist() == [1] * 20
    assert "implausible dates" in series.remarks[0]


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_file_of_many_pieces_is_settled_by_its_last_row(read, encoding):
    rows = [
        f"01/02/2026 {s // 3600}:{s // 60 % 60:02}:{s % 60:02};1.234;{'é' * 10 + 'x' * 290}"
        for s in range(4000)
    ]
    series = read(["time;v;note", *rows, "13/02/2026 00:00;0,5;"], encoding=encoding)
    assert series.values["v"].tolist() == [1234] * 4000 + [0.5]
    assert series.time_s[0] == datetime(2026, 2, 1, tzinfo=UTC).timestamp()


HEADERS = [
    "time",
    "date",
    "tag",
    "meter",
    "value",
    "v",
    "VA",
    "vb",
    "phase",
    "unit",
    "x",
    "y (kV)",
    "",
    "status",
]
CELLS = [stamp(0), stamp(60), stamp(9000), "26-03-16", "0130", "220", "1.234", "", "A", "b.V", "Bad", "kV"]


@given(
    header=st.lists(st.sampled_from(HEADERS), min_size=1, max_size=4),
    rows=st.lists(
        st.tuples(st.sampled_from(CELLS[:5]), st.lists(st.sampled_from(CELLS), max_size=4)), max_size=9
    ),
    hold_min=st.sampled_from([None, 0, 5]),
)
def test_any_layout_is_read_or_refused_without_a_crash(tmp_path_factory, header, rows, hold_min):
    lines = [["time", *header], *([first, *rest] for first, rest in rows)]
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_text("\n".join(map(",".join, lines)))
    columns = [Column(name, required=False, unit="V") for name in ("va", "vb", "v")]
    try:
        table = MeterTable(path, columns, ReadOptions(hold_min=hold_min), unnamed="v")
        for series in map(table.series, table.names):
            assert (np.diff(series.time_s) > 0).all()
            assert {len(values) for values in series.values.values()} == {len(series.time_s)}
    except InputError as error:
        assert error.file == path
