from datetime import UTC, datetime

import numpy as np
import pytest

from voltvar.errors import InputError
from voltvar.tables.read import Column, ReadOptions
from voltvar.tables.series import read_series


@pytest.fixture
def read(tmp_path):
    def run(rows, header="time;v", **options):
        (path := tmp_path / "v.csv").write_text("\n".join([header, *rows]))
        return read_series(path, [Column("v")], ReadOptions(**options))

    return run


def seconds(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "stamp",
    [
        "2026-01-15T18:00:00Z",
        "2026-01-15 15:00:00.000-03:00",
        "15/01/2026 18:00",
        "1/15/26 6:00:00 PM",
        "15.01.2026 18:00:00,0",
        "15-Jan-26 18:00:00",
        "Thu, Jan 15, 2026 6:00 pm",
        "2026/01/15 19:00 +01:00",
        "46037,75",
        "1768500000",
        "1768500000000",
    ],
)
def test_a_time_reads_the_same_however_it_is_written(read, stamp):
    assert read([f"{stamp};1"]).time_s.tolist() == [seconds(2026, 1, 15, 18)]


def test_date_and_time_may_be_two_columns_and_a_day_may_end_at_24(read):
    series = read(["15/01/2026;23:50;1", "15/01/2026;24:00;2"], header="Data;Hora;V")
    assert series.time_s.tolist() == [seconds(2026, 1, 15, 23, 50), seconds(2026, 1, 16)]


def test_an_ambiguous_date_is_asked_about(read):
    rows = ["01/02/2026 10:00;1", "01/02/2026 10:01;1"]
    with pytest.raises(InputError, match=r"line 2.*01 February 2026 or 02 January 2026.*--day-first"):
        read(rows)
    assert read(rows, day_first=False).time_s[0] == seconds(2026, 1, 2, 10)


def test_readings_that_run_through_midnight_settle_the_date(read):
    series = read(["01/02/2026 23:59;1", "02/02/2026 00:00;1"])
    assert series.time_s[0] == seconds(2026, 2, 1, 23, 59)
    assert "day first" in series.remarks[0]


def test_dates_in_both_orders_are_refused(read):
    with pytest.raises(InputError, match="different orders"):
        read(["13/02/2026 10:00;1", "02/14/2026 10:00;1"])
    with pytest.raises(InputError, match="not a date with the month first"):
        read(["13/02/2026 10:00;1"], day_first=False)


def test_disorder_duplicates_and_bad_cells_are_mended_and_reported(read):
    cells = [(0, 1), (2, 3), (1, 2), (2, 3), (3, "Bad"), (4, 5), (4, 9), (5, ""), (5, 6)]
    series = read([*(f"2026-01-15 10:0{minute};{v}" for minute, v in cells), "Total;29"])
    np.testing.assert_array_equal(series.values["v"], [1, 2, 3, np.nan, 5, 6])
    told = "\n".join(series.remarks)
    for words in (
        "'Total': 1, first on line 11",
        "'Bad': 2, first on line 6",
        "out of order: 1",
        "duplicate rows: 2",
        "other values (the first is kept): 1, first on line 8",
    ):
        assert words in told


def test_several_meters_in_one_column_are_refused(read):
    with pytest.raises(InputError, match="several meters"):
        read([f"2026-01-15 10:0{minute};{v}" for minute in range(9) for v in (1, 2)])


def night(date, hours):
    stamps = [f"{date} {hour:02}:{minute:02}" for hour in hours for minute in range(0, 60, 10)]
    return [f"{stamp};{number}" for number, stamp in enumerate(stamps)]


@pytest.mark.parametrize(
    ("arrange", "timezone"),
    [
        (list, None),
        (reversed, None),
        (list, "Europe/Berlin"),
        (reversed, "Europe/Berlin"),
        (lambda rows: sorted(rows, key=lambda row: row[:16]), "Europe/Berlin"),
    ],
)
def test_the_hour_that_repeats_in_autumn_is_kept(read, arrange, timezone):
    series = read(arrange(night("2025-10-26", [1, 2, 2, 3])), timezone=timezone)
    assert set(np.diff(series.time_s)) == {600}
    assert series.values["v"].tolist() == list(range(24))
    assert (series.time_s + series.utc_offset_s)[-1] == seconds(2025, 10, 26, 3, 50)


def test_an_hour_that_was_exported_twice_is_not_a_change_of_clock(read):
    rows = night("2025-10-20", [1, 2, 3])
    assert len(read(rows[:12] + rows[6:]).time_s) == 18


def test_the_hour_lost_in_spring_is_no_gap_in_its_zone(read):
    assert set(np.diff(read(night("2025-03-30", [1, 3]), timezone="Europe/Berlin").time_s)) == {600}
    with pytest.raises(InputError, match="skipped this time"):
        read(night("2025-03-30", [1, 2]), timezone="Europe/Berlin")
    with pytest.raises(InputError, match="unknown time zone"):
        read(night("2025-03-30", [1]), timezone="Europe")
