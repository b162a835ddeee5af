"""A column of time stamps: the order of its dates, clocks that are bare numbers, and dates that cannot be."""

import math
import time
from array import array
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache
from itertools import chain
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from voltvar.tables._numbers import CellError
from voltvar.tables._stamps import BARE, DAY_S, is_count, read_date_and_clock, read_plain_stamps, read_stamp

Floats = NDArray[np.float64]
DateOrder = Literal["day", "month", "year"]

_ORDERS: tuple[DateOrder, ...] = ("day", "month", "year")
_DAY, _MONTH, _YEAR = range(3)
_EARLIEST_S = datetime(1990, 1, 1, tzinfo=UTC).timestamp()
# A computer whose own clock is unset must still read the files of today.
_LEAST_NOW_S = datetime(2027, 1, 1, tzinfo=UTC).timestamp()
_MOST_IMPLAUSIBLE = 0.1


def _plausible(wall_s: Floats) -> NDArray[np.bool_]:
    return (wall_s >= _EARLIEST_S) & (wall_s < max(time.time(), _LEAST_NOW_S) + 2 * 366 * DAY_S)


def _date_text(wall_s: float) -> str:
    return f"{datetime.fromtimestamp(wall_s, UTC):%d %B %Y}"


def _longest_gap_s(wall_s: Floats) -> float:
    return float(np.diff(np.sort(wall_s[~np.isnan(wall_s)])).max(initial=0))


class TimeCells:
    """A column of stamps, taken a block of rows at a time. Each distinct date is kept once."""

    def __init__(self) -> None:
        self._dates: dict[tuple[float, ...], int] = {}
        self._first: list[tuple[int, str]] = []
        """For each date, the first row that has it and that row's text."""
        self._date_of, self._clock_s, self._offset_s = array("i"), array("d"), array("f")
        self._digits = 0
        self._unread: tuple[int, str] | None = None
        self._counts = False
        self._parse = lru_cache(maxsize=131_072)(self._parsed)

    def _parsed(self, cell: str | tuple[str, str]) -> tuple[float, float, float]:
        stamp = read_stamp(cell) if isinstance(cell, str) else read_date_and_clock(cell)
        if stamp.offset_s == BARE:
            self._digits = max(self._digits, len(cell[1].strip()))
        if all(map(math.isnan, stamp.midnights)):
            return 0, math.nan, math.nan
        return self._dates.setdefault(stamp.midnights, len(self._dates)), stamp.clock_s, stamp.offset_s

    def add(self, cells: Sequence[str], dates: Sequence[str] | None = None) -> None:
        def described(row: int) -> tuple[int, str]:
            text = cells[row] if dates is None else f"{dates[row]} {cells[row]}"
            return len(self._clock_s) + row, text.strip()

        if dates is None and (plain := read_plain_stamps(cells)) is not None:
            clock_s, offset_s = plain[0], np.full(len(cells), plain[1])
            date_of = np.full(len(cells), self._parse(cells[0])[0])
        else:
            parsed = map(self._parse, cells if dates is None else zip(dates, cells, strict=True))
            date_of, clock_s, offset_s = np.fromiter(chain.from_iterable(parsed), np.float64).reshape(-1, 3).T
        unread = np.isnan(clock_s)
        for new in range(len(self._first), len(self._dates)):
            self._first.append(described(int(((date_of == new) & ~unread).argmax())))
        if self._unread is None and unread.any():
            self._unread = described(int(unread.argmax()))
        self._counts |= dates is None and is_count(cells[0])
        self._date_of.frombytes(date_of.astype(np.int32).tobytes())
        self._offset_s.frombytes(offset_s.astype(np.float32).tobytes())
        self._clock_s.frombytes(clock_s.tobytes())

    def unread(self, blank_ok: bool) -> tuple[int, int, str] | None:
        """How many cells are not stamps, with the row and the text of the first."""
        if self._unread is None or (blank_ok and not self._unread[1]):
            return None
        return int(np.isnan(np.frombuffer(self._clock_s)).sum()), *self._unread

    def settle(self, order: DateOrder | None, notes: list[str]) -> tuple[Floats, NDArray[np.float32]]:
        """The wall clock in seconds since 1970 and its offset from UTC, NaN where there is none."""
        self._parse.cache_clear()
        clock_s, offset_s = np.frombuffer(self._clock_s), np.frombuffer(self._offset_s, np.float32)
        if not self._dates:
            return clock_s, offset_s
        if (bare := offset_s == BARE).any():
            clock_s[bare], offset_s[bare] = self._bare_clocks_s(clock_s[bare], int(bare.argmax())), np.nan
        midnights = np.array(list(self._dates)).T
        # A stamp that spells its year out is the same in every order.
        midnights[_YEAR] = np.where(midnights[_DAY] == 0, 0, midnights[_YEAR])
        chosen = self._inferred_order(midnights, notes) if order is None else _ORDERS.index(order)
        if (contrary := np.isnan(midnights[chosen])).any():
            row, text = self._first[contrary.argmax()]
            raise CellError(row, f"{text!r} is not a date with the {_ORDERS[chosen]} first")
        return self._believed(self._wall_s(midnights[chosen]), notes), offset_s

    def _wall_s(self, midnights_s: Floats) -> Floats:
        wall_s: Floats = midnights_s[np.frombuffer(self._date_of, np.int32)]
        wall_s += np.frombuffer(self._clock_s)
        return wall_s

    def _bare_clocks_s(self, numbers: Floats, row: int) -> Floats:
        """Clocks beside a column of dates: parts of a day, hours, hhmm or hhmmss."""
        if (numbers % 1).any() and numbers.max() <= 1:
            return np.rint(numbers * DAY_S)
        hhmmss = numbers * (1 if self._digits > 4 else 100 if self._digits > 2 else 10_000)
        hours, minutes, seconds = hhmmss // 10_000, hhmmss // 100 % 100, hhmmss % 100
        if hhmmss.max() > 240_000 or max(minutes.max(), seconds.max()) > 59 or (numbers % 1).any():
            cause = f"the clock is a number up to {numbers.max():g}, which is not hours, hhmm or hhmmss"
            raise CellError(row, f"{cause}; write it as 18:30")
        return np.asarray(3600 * hours + 60 * minutes + seconds)

    def _inferred_order(self, midnights: Floats, notes: list[str]) -> int:
        fitting = [order for order in (_DAY, _MONTH) if not np.isnan(midnights[order]).any()]
        spelled = midnights[:, midnights[_DAY] != 0]
        if spelled.size and _plausible(spelled[_YEAR]).all() and (spelled[_YEAR] != spelled[_DAY]).any():
            # Days that follow on with the year first are years apart in the other orders.
            span_s = np.ptp(spelled[_YEAR])
            rivals = [o for o in fitting if _plausible(spelled[o]).all() and np.ptp(spelled[o]) <= 3 * span_s]
            if not rivals:
                notes.append(f"dates read year first, from {_date_text(spelled[_YEAR].min())}")
                return _YEAR
            if span_s <= 3 * np.ptp(spelled[rivals[0]]):
                notes.append(f"{self._first[-1][1]!r} is read with the year last; if not, give --year-first")
        if not fitting:
            (_, one), (row, other) = sorted(self._first[np.isnan(each).argmax()] for each in midnights[:2])
            raise CellError(row, f"{other!r} and {one!r} put the day and the month in different orders")
        differing = midnights[_DAY] != midnights[_MONTH]
        if len(fitting) == 1 or not differing.any():
            return fitting[0]
        # Readings that run on through midnight in one order jump by a month in the other.
        gaps_s = [_longest_gap_s(self._wall_s(midnights[order])) for order in fitting]
        if min(gaps_s) < DAY_S / 2 and max(gaps_s) > 20 * DAY_S:
            order = gaps_s.index(min(gaps_s))
            notes.append(f"dates read {_ORDERS[order]} first: only then do the days follow on")
            return order
        row, text = self._first[differing.argmax()]
        one, other = map(_date_text, midnights[:2, differing.argmax()])
        cause = f"the date in {text!r} is ambiguous: {one} or {other}"
        raise CellError(row, f"{cause}; say which with --day-first or --month-first")

    def _believed(self, wall_s: Floats, notes: list[str]) -> Floats:
        read = ~np.isnan(wall_s)
        if not (wrong := read & ~_plausible(wall_s)).any():
            return wall_s
        cause = "before 1990 or years in the future"
        if wrong.sum() > _MOST_IMPLAUSIBLE * read.sum():
            hint = "Give dates and times, not the time elapsed" if self._counts else "Was the clock set?"
            count = f"{wrong.sum():,} of {read.sum():,}"
            raise CellError(int(wrong.argmax()), f"{count} times are implausible as dates, {cause}. {hint}")
        notes.append(f"skipped rows with implausible dates, {cause}: {wrong.sum():,}")
        wall_s[wrong] = np.nan
        return wall_s
