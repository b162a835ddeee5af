"""Customers' smart meters: means over an interval, which come minutes late, and sometimes never."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from voltvar.site.bellwethers import Bellwether

_LATE_S = (120.0, 600.0)
_MISSING_SHARE = 0.05


class SmartMeters:
    """The intervals keep to the clock. `rows` gives each meter's phases in the array that `add` takes."""

    def __init__(self, rows: list[tuple[Bellwether, slice]], start_s: float, seed: int) -> None:
        self._rows = rows
        self._random = np.random.default_rng([seed, 2])
        self._sums_kv = np.zeros(max((own.stop for _, own in rows), default=0))
        self._began_s = [start_s] * len(rows)
        self._now_s = start_s
        self._ends_s = [(start_s // spec.interval_s + 1) * spec.interval_s for spec, _ in rows]
        self._in_transit: list[deque[tuple[float, float, list[float]]]] = [deque() for _ in rows]
        self._next_s = min(self._ends_s, default=math.inf)

    def add(self, now_s: float, kv: np.ndarray) -> Iterator[tuple[Bellwether, float, list[float]]]:
        """Take one step's voltages. Yield each mean that arrives now, with its stamp."""
        self._sums_kv += kv * (now_s - self._now_s)
        self._now_s = now_s
        if now_s < self._next_s:
            return
        self._next_s = math.inf
        for number, (spec, _) in enumerate(self._rows):
            if now_s >= self._ends_s[number]:
                self._close_interval(number)
            waiting = self._in_transit[number]
            while waiting and waiting[0][0] <= now_s:
                yield spec, *waiting.popleft()[1:]
            self._next_s = min(self._next_s, self._ends_s[number], waiting[0][0] if waiting else math.inf)

    def _close_interval(self, number: int) -> None:
        (spec, own), now_s = self._rows[number], self._now_s
        end_s = now_s // spec.interval_s * spec.interval_s
        means_kv = (self._sums_kv[own] / (now_s - self._began_s[number])).round(6).tolist()
        self._sums_kv[own], self._began_s[number], self._ends_s[number] = 0.0, now_s, end_s + spec.interval_s
        if self._random.random() >= _MISSING_SHARE:
            stamp_s = end_s - spec.interval_s * (spec.stamped == "start")
            self._in_transit[number].append((end_s + self._random.uniform(*_LATE_S), stamp_s, means_kv))
