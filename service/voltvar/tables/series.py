"""A table of measurements as a time series: in order, each instant once, across changes of the clock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from voltvar.errors import InputError
from voltvar.tables.read import Column, ReadOptions, Skipped, Table, read_table

_Floats = NDArray[np.float64]
_Rows = NDArray[np.intp]

_HOUR_S = 3600
_TIME = Column(
    "time",
    "time",
    aliases=(
        "timestamp",
        "date_time",
        "time_utc",
        "local_time",
        "time_local",
        "data_hora",
        "hora",
        "date",
        "data",
    ),
)
_MOST_CONFLICTS = 0.2


@dataclass(frozen=True)
class Series:
    time_s: _Floats
    """Seconds since 1970, strictly rising. Stamps that have no zone are taken as UTC."""
    utc_offset_s: _Floats
    """Add it to `time_s` for the wall clock that the file shows."""
    values: Mapping[str, _Floats]
    """The columns that the file has, with NaN for a cell that could not be read."""
    remarks: tuple[str, ...]
    """What was skipped or inferred, in words for the user."""


def read_series(path: Path, columns: Sequence[Column], options: ReadOptions | None = None) -> Series:
    """Read a `time` column and some columns of numbers. Bad cells and rows are skipped and reported."""
    options = options or ReadOptions()
    zone = _zone(options.timezone) if options.timezone else None
    table = read_table(path, [_TIME, *columns], options=options, tolerant=True)
    remarks = [*table.notes, *(f"skipped {skipped}" for skipped in table.skipped)]
    wall_s, offset_s = table.times("time")
    rows = np.flatnonzero(~np.isnan(wall_s))
    if not len(rows):
        raise InputError("; ".join(["there are no readings under the header", *remarks]), file=path)
    if np.sign(np.diff(wall_s[rows])).sum() < 0:
        rows = rows[::-1]
    names = [column.name for column in columns if column.name in table]
    values = np.array([table.numbers(name) for name in names]).reshape(len(names), len(table))
    offset_s = offset_s.copy()
    naive = rows[np.isnan(offset_s[rows])]
    if zone is not None:
        offset_s[naive] = _zone_offsets_s(table, naive, zone)
    elif len(naive) == len(rows):
        offset_s[rows] = _repeated_hours_s(wall_s[rows], values[:, rows], remarks)
    elif len(naive):
        offset_s[naive] = _only_offset_s(table, naive, offset_s)
    time_s = wall_s - offset_s
    rows = _in_order_once(table, rows, time_s, values, remarks)
    return Series(
        time_s[rows], offset_s[rows], dict(zip(names, values[:, rows], strict=True)), tuple(remarks)
    )


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"unknown time zone {name!r}; give one such as America/Sao_Paulo") from None


def _only_offset_s(table: Table, naive: _Rows, offset_s: _Floats) -> float:
    offsets_s = np.unique(offset_s[~np.isnan(offset_s)])
    if len(offsets_s) > 1:
        raise table.error(naive[0], "time", "has no offset from UTC, though others have; give --timezone")
    return float(offsets_s[0])


def _zone_offsets_s(table: Table, rows: _Rows, zone: ZoneInfo) -> _Floats:
    wall_s = table.times("time")[0][rows]
    quarters, quarter_of = np.unique(wall_s // 900, return_inverse=True)
    clocks = [datetime.fromtimestamp(quarter * 900, UTC).replace(tzinfo=zone) for quarter in quarters]
    first_s, second_s = (
        np.array([zone.utcoffset(clock.replace(fold=fold)) for clock in clocks], "m8[s]").astype(float)[
            quarter_of
        ]
        for fold in (0, 1)
    )
    if (never := first_s < second_s).any():
        raise table.error(rows[never.argmax()], "time", f"the clocks of {zone.key} skipped this time")
    # In an hour that the clock shows twice, a stamp that does not advance belongs to the second pass.
    latest_s: dict[float, float] = {}
    for index in np.flatnonzero(first_s > second_s):
        day = wall_s[index] // (24 * _HOUR_S)
        if wall_s[index] <= latest_s.get(day, -1):
            first_s[index] = second_s[index]
        latest_s[day] = max(wall_s[index], latest_s.get(day, -1))
    return first_s


def _repeated_hours_s(wall_s: _Floats, values: _Floats, remarks: list[str]) -> _Floats:
    """Offsets that unfold each small hour that runs twice with new readings, as when summer time ends."""
    offset_s = np.zeros(len(wall_s))
    steps_s = np.diff(wall_s)
    if np.count_nonzero(steps_s < 0) > max(1, len(steps_s) // 100):
        return offset_s
    for last in np.flatnonzero((steps_s < 0) & (steps_s >= -_HOUR_S)):
        hour = wall_s[last] // _HOUR_S
        in_hour = np.flatnonzero(wall_s // _HOUR_S == hour)
        before, after = in_hour[in_hour <= last], in_hour[in_hour > last]
        _, one, other = np.intersect1d(wall_s[before], wall_s[after], return_indices=True)
        runs_twice = len(after) > 0 and min(np.ptp(wall_s[before]), np.ptp(wall_s[after])) >= _HOUR_S / 2
        copied = len(one) and np.array_equal(values[:, before[one]], values[:, after[other]], equal_nan=True)
        if hour % 24 in (23, 0, 1, 2, 3) and runs_twice and not copied:
            offset_s[last + 1 :] -= _HOUR_S
            when = datetime.fromtimestamp(hour * _HOUR_S, UTC)
            remarks.append(f"the hour from {when:%Y-%m-%d %H:%M} runs twice: read as the end of summer time")
    return offset_s


def _in_order_once(table: Table, rows: _Rows, time_s: _Floats, values: _Floats, remarks: list[str]) -> _Rows:
    if (backward := np.diff(time_s[rows]) < 0).any():
        first_line = table.lines[rows[1:][backward]].min()
        remarks.append(f"sorted {Skipped('rows out of order', backward.sum(), first_line)}")
    rows = rows[np.lexsort((rows, np.isnan(values[:, rows]).sum(axis=0), time_s[rows]))]
    repeat = np.diff(time_s[rows], prepend=-np.inf) == 0
    differs = (np.abs(np.diff(values[:, rows], prepend=np.nan)) > 0).any(axis=0)
    conflicts = rows[repeat & differs]
    if len(conflicts) > max(3, _MOST_CONFLICTS * len(rows)):
        raise table.error(
            conflicts.min(),
            "time",
            f"{len(conflicts):,} rows repeat a time with other values. Does the file mix several meters, "
            "lack the clock, its seconds or AM/PM, or cross the end of summer time (give --timezone)?",
        )
    for cause, dropped in (
        ("duplicate rows", rows[repeat & ~differs]),
        ("rows that repeat a time with other values (the first is kept)", conflicts),
    ):
        if len(dropped):
            remarks.append(f"skipped {Skipped(cause, len(dropped), table.lines[dropped].min())}")
    return np.compress(~repeat, rows)
