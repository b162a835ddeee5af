"""Judging settings on shared random days, in memory that does not grow with the number of days."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from voltvar.control.relay import RelaySettings
from voltvar.optimize.tuning.draws import Draws
from voltvar.optimize.tuning.inputs import Floats
from voltvar.optimize.tuning.kernel import Relays

Interval = tuple[float, float]
_Outcome = tuple[Floats, Floats]

FRESH_STREAM = 0
"""The stream of draws that no search has seen."""

_Z_95 = 1.96
_QUANTILE = 0.95


@dataclass(frozen=True)
class Verdict:
    """How one setting did. The 95% intervals cover the draws' chance, not days unlike the history's."""

    settings: RelaySettings
    draws: int
    mean_operations: float
    """Tap steps in 24 hours. A shorter history's count is scaled up."""
    mean_interval: Interval
    p95_operations: int
    p95_interval: tuple[int, int]
    error_pct: float
    """The root mean square of the bus voltage less the wanted one."""
    error_interval_pct: Interval


def judge(
    draws: Draws,
    candidates: Sequence[RelaySettings],
    count: int = 400,
    *,
    stream: int = FRESH_STREAM,
    threads: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> list[Verdict]:
    """Run every candidate over the same `count` random days. Their laws may differ.

    The answer does not depend on `threads`, which defaults to the cores that this process may use.
    """
    relays = Relays(candidates, draws.drive)

    def run(number: int) -> _Outcome:
        day = draws.day(stream, number, count)
        operations, squared_error = relays.run(day.signal)
        seen = np.count_nonzero(~np.isnan(day.signal.source_pct[day.signal.counted_from :]))
        return operations / day.share, squared_error / max(int(seen), 1)

    tally = _Tally(len(candidates))
    for outcome in _in_order(run, count, threads or _cores()):
        tally.add(*outcome)
        if progress is not None:
            progress(tally.count / count)
    return tally.verdicts(candidates)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_order(run: Callable[[int], _Outcome], count: int, threads: int) -> Iterator[_Outcome]:
    """Results in order, so that sums round alike on any number of threads, with only a few in hand."""
    if threads == 1:
        yield from map(run, range(count))
        return
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[_Outcome]] = deque()
        for number in range(count):
            waiting.append(pool.submit(run, number))
            if len(waiting) > 4 * threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


class _Tally:
    """For each candidate, a histogram of its daily operations and running sums."""

    def __init__(self, candidates: int) -> None:
        self.count = 0
        self._histogram = np.zeros((candidates, 1), dtype=np.int32)
        self._sums = np.zeros((2, candidates))
        self._squares = np.zeros((2, candidates))

    def add(self, operations: Floats, mean_squared_error: Floats) -> None:
        self.count += 1
        both = np.array([operations, mean_squared_error])
        self._sums += both
        self._squares += both**2
        bins = np.rint(operations).astype(np.intp)
        if (short := bins.max() + 1 - self._histogram.shape[1]) > 0:
            self._histogram = np.pad(self._histogram, [(0, 0), (0, short)])
        self._histogram[np.arange(len(bins)), bins] += 1

    def verdicts(self, candidates: Sequence[RelaySettings]) -> list[Verdict]:
        means = self._sums / self.count
        variances = np.maximum(self._squares / self.count - means**2, 0)
        margins = _Z_95 * np.sqrt(variances / max(self.count - 1, 1))
        spans = np.maximum([means, means - margins, means + margins], 0)
        operations, errors = spans[:, 0].T.tolist(), np.sqrt(spans[:, 1]).T.tolist()
        # The number of draws below the true percentile is binomial, which gives the ranks that bracket it.
        rank, reach = _QUANTILE * self.count, _Z_95 * math.sqrt(self.count * _QUANTILE * (1 - _QUANTILE))
        ranks = np.clip(
            [math.ceil(rank), math.floor(rank - reach), math.ceil(rank + reach) + 1], 1, self.count
        )
        below = self._histogram.cumsum(axis=1, dtype=np.int32)
        p95s = np.array([(below < each).sum(axis=1) for each in ranks]).T.tolist()
        return [
            Verdict(settings, self.count, o[0], (o[1], o[2]), p[0], (p[1], p[2]), e[0], (e[1], e[2]))
            for settings, o, p, e in zip(candidates, operations, p95s, errors, strict=True)
        ]
