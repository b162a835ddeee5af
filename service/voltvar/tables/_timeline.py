"""One meter's rows in order, each instant once, across changes of the clock."""

from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from voltvar.errors import InputError
from voltvar.tables._body import Skipped, error_at
from voltvar.tables._holding import Track

_Floats = NDArray[np.float64]
_Lines = NDArray[np.int32]

_HOUR_S = 3600
_QUARTER_S = 900
_MOST_CONFLICTS = 0.2


class Zone:
    """A time zone's offsets from UTC, looked up once for each quarter of an hour."""

    def __init__(self, name: str) -> None:
        try:
            self._zone = ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise InputError(f"unknown time zone {name!r}; give one such as America/Sao_Paulo") from None
        self.name = name
        self._known: dict[float, list[float]] = {}

    def offsets_s(self, wall_s: _Floats) -> _Floats:
        """Two rows: the offset before a change of the clock and after it. They differ only within one."""
        quarters, quarter_of = np.unique(wall_s // _QUARTER_S, return_inverse=True)
        for quarter in set(quarters.tolist()) - self._known.keys():
            clock = datetime.fromtimestamp(quarter * _QUARTER_S, UTC).replace(tzinfo=self._zone)
            offsets = (clock.replace(fold=fold).utcoffset() for fold in (0, 1))
            self._known[quarter] = [offset.total_seconds() if offset else 0.0 for offset in offsets]
        return np.array([self._known[quarter] for quarter in quarters.tolist()])[quarter_of].T


class Timeline:
    """Orders rows of one file, and adds what it did to `remarks`."""

    def __init__(self, path: Path, zone: Zone | None, remarks: list[str]) -> None:
        self._path, self._zone, self._remarks = path, zone, remarks

    def track(
        self, names: tuple[str, ...], lines: _Lines, wall_s: _Floats, offset_s: _Floats, values: _Floats
    ) -> Track:
        if np.sign(np.diff(wall_s)).sum() < 0:
            lines, wall_s, offset_s, values = lines[::-1], wall_s[::-1], offset_s[::-1], values[:, ::-1]
        offset_s, naive = offset_s.copy(), np.isnan(offset_s)
        if naive.any() and self._zone is not None:
            offset_s[naive] = self._zone_offsets_s(self._zone, wall_s[naive], lines[naive])
        elif naive.all():
            offset_s = self._repeated_hours_s(wall_s, values)
        elif naive.any():
            if len(given_s := np.unique(offset_s[~naive])) > 1:
                raise self._error(
                    lines[naive][0], "has no offset from UTC, though others have; give --timezone"
                )
            offset_s[naive] = given_s[0]
        time_s = wall_s - offset_s
        rows = slice(None) if (np.diff(time_s) > 0).all() else self._in_order_once(lines, time_s, values)
        return Track(names, time_s[rows], offset_s[rows], values[:, rows])

    def _error(self, line: int, cause: str) -> InputError:
        return error_at(self._path, int(line), "time", cause)

    def _zone_offsets_s(self, zone: Zone, wall_s: _Floats, lines: _Lines) -> _Floats:
        first_s, second_s = zone.offsets_s(wall_s)
        days = wall_s // (24 * _HOUR_S)
        if (never := first_s < second_s).any():
            # The interval that ends as the clock springs forward is stamped by the old clock.
            if any(np.ptp(wall_s[never & (days == day)]) >= _HOUR_S / 2 for day in set(days[never])):
                cause = f"the clocks of {zone.name} skipped this time"
                raise self._error(
                    lines[never][0], f"{cause}; if the logger keeps standard time, omit --timezone"
                )
            skipped = Skipped(f"times that {zone.name} skipped", never.sum(), lines[never].min())
            self._remarks.append(f"read by the clock before the change, {skipped}")
        # In an hour that the clock shows twice, a stamp that does not advance belongs to the second pass.
        latest_s: dict[float, float] = {}
        for index in np.flatnonzero(first_s > second_s):
            if wall_s[index] <= latest_s.get(days[index], -1):
                first_s[index] = second_s[index]
            latest_s[days[index]] = max(wall_s[index], latest_s.get(days[index], -1))
        return np.asarray(first_s)

    def _repeated_hours_s(self, wall_s: _Floats, values: _Floats) -> _Floats:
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
            copied = len(one) and np.array_equal(
                values[:, before[one]], values[:, after[other]], equal_nan=True
            )
            if hour % 24 in (23, 0, 1, 2, 3) and runs_twice and not copied:
                offset_s[last + 1 :] -= _HOUR_S
                when = datetime.fromtimestamp(hour * _HOUR_S, UTC)
                self._remarks.append(
                    f"the hour from {when:%Y-%m-%d %H:%M} runs twice: read as the end of summer time"
                )
        return offset_s

    def _in_order_once(self, lines: _Lines, time_s: _Floats, values: _Floats) -> NDArray[np.intp]:
        if (backward := np.diff(time_s) < 0).any():
            out_of_order = Skipped("rows out of order", backward.sum(), lines[1:][backward].min())
            self._remarks.append(f"sorted {out_of_order}")
        rows = np.lexsort((lines, np.isnan(values).sum(axis=0), time_s))
        repeat = np.diff(time_s[rows], prepend=-np.inf) == 0
        differs = (np.abs(np.diff(values[:, rows], prepend=np.nan)) > 0).any(axis=0)
        conflicts = rows[repeat & differs]
        if len(conflicts) > max(3, _MOST_CONFLICTS * len(rows)):
            raise self._error(
                lines[conflicts].min(),
                f"{len(conflicts):,} rows repeat a time with other values. Does the file mix several meters "
                "(give --column meter=HEADER), lack the clock, its seconds or AM/PM, or cross the end of "
                "summer time (give --timezone)?",
            )
        for cause, dropped in (
            ("duplicate rows", rows[repeat & ~differs]),
            ("rows that repeat a time with other values (the first is kept)", conflicts),
        ):
            if len(dropped):
                self._remarks.append(f"skipped {Skipped(cause, len(dropped), lines[dropped].min())}")
        return np.compress(~repeat, rows)
