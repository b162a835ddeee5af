"""One meter's indices over the last week, kept as its readings arrive, in about 20 kB."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

from voltvar.studies.conformity.standards import (
    INTERVAL_S,
    WEEK_READINGS,
    Grades,
    Indices,
    Standard,
    is_valid,
)

_LEAST_MINUTES = 5


@dataclass
class _Interval:
    slot: int
    squares: list[float]
    count: int = 0
    minutes: set[int] = field(default_factory=set)
    interrupted: bool = False


@cache
def _shared(grades: Grades) -> Grades:
    """One object for each combination, so that a week holds references only."""
    return grades


class LiveConformity:
    """Times are seconds since 1970, and voltages are in percent of nominal, one for each phase.

    Feed it raw readings with `add`, or finished ten-minute values with `add_ten_minutes`, or both.
    """

    def __init__(self, standard: Standard) -> None:
        self._standard = standard
        self._slots = array("q", [0] * WEEK_READINGS)
        self._grades: list[Grades] = [()] * WEEK_READINGS
        self._open: _Interval | None = None
        self._known: tuple[int, Indices] | None = None

    def add(self, time_s: float, phases_pct: Sequence[float]) -> None:
        """Take one reading. Ten minutes count if five of them have readings, and none is an interruption."""
        if not phases_pct or not all(map(math.isfinite, phases_pct)):
            return
        slot, interval = int(time_s // INTERVAL_S), self._open
        if interval is None or interval.slot != slot or len(interval.squares) != len(phases_pct):
            self._close()
            interval = self._open = _Interval(slot, [0.0] * len(phases_pct))
        interval.count += 1
        interval.minutes.add(int(time_s // 60))
        interval.interrupted |= not is_valid(phases_pct)
        for phase, value_pct in enumerate(phases_pct):
            interval.squares[phase] += value_pct * value_pct

    def add_ten_minutes(self, start_s: float, phases_pct: Sequence[float | None]) -> None:
        """Take a stored value, in any order and any number of times. A phase that the meter lacks is None."""
        values_pct = [value for value in phases_pct if value is not None]
        slot = int(start_s // INTERVAL_S)
        place = slot % WEEK_READINGS
        if is_valid(values_pct) and slot >= self._slots[place]:
            self._slots[place], self._grades[place] = slot, _shared(self._standard.grade(values_pct))
            self._known = None

    def indices(self, now_s: float) -> Indices:
        """The indices of the week that ended with the last whole ten minutes. Cheap to call often."""
        now = int(now_s // INTERVAL_S)
        if self._open is not None and self._open.slot < now:
            self._close()
        if self._known is None or self._known[0] != now:
            week = zip(self._slots, self._grades, strict=True)
            recent = (grades for slot, grades in week if grades and now - WEEK_READINGS <= slot < now)
            self._known = (now, Indices.of(self._standard, recent))
        return self._known[1]

    def _close(self) -> None:
        interval, self._open = self._open, None
        if interval is not None and len(interval.minutes) >= _LEAST_MINUTES and not interval.interrupted:
            rms_pct = [math.sqrt(total / interval.count) for total in interval.squares]
            self.add_ten_minutes(interval.slot * INTERVAL_S, rms_pct)
