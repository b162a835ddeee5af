"""One-minute samples, excursions and ten-minute root mean squares of every meter, aligned to the clock."""

import math
from dataclasses import dataclass, field

from voltvar.control.device import Point
from voltvar.control.signals import Reading
from voltvar.daemon.journal import SITE_QUANTITIES, Batch, Extremes, Minute, TenMinutes
from voltvar.studies.conformity.standards import is_valid
from voltvar.supervisor.messages import Advice

_TEN_MINUTES_S = 600
# A ten-minute value needs readings in at least this many of its minutes, and no interruption.
_LEAST_MINUTES = 5
# Less than a tap step, and more than a meter's noise, which would fill the journal.
_EXCURSION_PCT = 0.25


@dataclass
class _Interval:
    start_s: float
    squares: list[float]
    count: int = 0
    interrupted: bool = False
    minutes: set[int] = field(default_factory=set)


class Recorder:
    def __init__(self) -> None:
        self._intervals: dict[str, _Interval] = {}
        self._recorded_pct: dict[str, tuple[int, float, float]] = {}
        """For each meter a minute, and the lowest and the highest voltage that is on record for it."""
        self._advice: Advice | None = None

    def record(self, point: Point, reading: Reading, wall_s: float, batch: Batch) -> None:
        name, minute = point.spec.id, int(wall_s // 60)
        phases_pct = reading.phases_pct or (reading.v_pct,)
        start_s = wall_s - wall_s % _TEN_MINUTES_S
        interval = self._intervals.get(name)
        if (
            interval is None
            or abs(interval.start_s - start_s) > 1
            or len(interval.squares) != len(phases_pct)
        ):
            if interval and not interval.interrupted and len(interval.minutes) >= _LEAST_MINUTES:
                rms_pct = (math.sqrt(total / interval.count) for total in interval.squares)
                batch.ten_minutes.append(TenMinutes(name, round(interval.start_s), *rms_pct))
            interval = self._intervals[name] = _Interval(start_s, [0.0] * len(phases_pct))
        interval.count += 1
        interval.interrupted |= not is_valid(phases_pct)
        for phase, v_pct in enumerate(phases_pct):
            interval.squares[phase] += v_pct * v_pct
        # While a device moves, its position and its voltage may not belong together.
        if minute not in interval.minutes and reading.at_s >= point.settled_s:
            interval.minutes.add(minute)
            batch.minutes.append(_minute(point, reading, minute * 60.0))
            self._recorded_pct[name] = (minute, reading.v_pct, reading.v_pct)
        else:
            self._record_excursion(name, minute, reading.v_pct, batch)

    def record_estimate(self, advice: Advice | None, wall_s: float, batch: Batch) -> None:
        """Each of the supervisor's estimates once, for the site's trends."""
        if advice is not self._advice and advice and advice.estimate:
            for quantity in SITE_QUANTITIES:
                if math.isfinite(value := getattr(advice.estimate, quantity)):
                    batch.extremes.append(Extremes("", quantity, wall_s // 60 * 60, value, value))
        self._advice = advice

    def _record_excursion(self, name: str, minute: int, v_pct: float, batch: Batch) -> None:
        recorded_in, low_pct, high_pct = self._recorded_pct.get(name, (None, v_pct, v_pct))
        if not low_pct - _EXCURSION_PCT <= v_pct <= high_pct + _EXCURSION_PCT:
            if recorded_in != minute:
                low_pct = high_pct = v_pct
            self._recorded_pct[name] = (minute, min(low_pct, v_pct), max(high_pct, v_pct))
            batch.extremes.append(Extremes(name, "v_pct", minute * 60.0, v_pct, v_pct))


def _minute(point: Point, reading: Reading, time_s: float) -> Minute:
    measured = (reading.v_pct, reading.i_a, reading.p_kw, reading.q_kvar)
    regulated = (point.position, point.wanted_pct(reading), point.at_planned_tap)
    return Minute(point.spec.id, time_s, *measured, *regulated)
