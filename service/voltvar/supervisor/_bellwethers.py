"""Each bellwether's own drop, learnt from means that come late.

A reading less the mean of what the model and the live meters gave for the same interval is a residual `r`.
Its value now is foreseen from the feeder's load level `x` and from the last one, `a` intervals old:

    r = mean + slope (x - mean x) + rho^a (what that line left of the last reading)

The mean, the slope, `rho` and the error of this forecast are running averages for each channel. A load
varies by a share of itself, so the error is taken in proportion to the drop across the customer's service.
"""

from bisect import bisect_left
from collections import deque

import numpy as np

from voltvar.grid.network import Floats, Indices, Mask

_MEMORY_S = 2 * 86400.0
_RECENT_S = 2 * 3600.0
# What is assumed until a meter's own readings outweigh it, and how many readings that takes.
_USUAL_CORRELATION = 0.8
_USUAL_READINGS = 8.0
_UNFORESEEN_SHARE = 0.3
_LEAST_LEVEL_VARIANCE = 0.02**2
# A reading is used if the supervisor was estimating for this share of its interval.
_LEAST_COVER = 0.6
_KEPT_EVERY_S = 10.0
# The voltage at an instant strays further from the forecast than its mean over the interval does.
_INSTANT_OVER_MEAN = 1.5
# The error that does not come from the customer's own load is as large as that of this drop.
_LEAST_DROP_PU = 0.006

STATISTICS = (
    "readings",
    "mean",
    "mean_level",
    "level_variance",
    "covariance",
    "variance",
    "lagged",
    "error",
    "recent_error",
    "size",
    "recent_size",
    "last",
    "last_level",
    "last_s",
)


class History:
    """The running integral of a vector over the last hours, so that any mean of it is a difference."""

    def __init__(self, span_s: float, longest_gap_s: float) -> None:
        self._span_s, self._longest_gap_s = span_s, longest_gap_s
        self._times_s: deque[float] = deque()
        self._integrals: deque[Floats] = deque()

    def add(self, now_s: float, values: Floats) -> None:
        """The values stand for the time since the last ones, unless that was long ago."""
        times_s, integrals = self._times_s, self._integrals
        covered_s = min(now_s - times_s[-1], self._longest_gap_s) if times_s else 0.0
        integral = np.append(values, 1.0) * covered_s + (integrals[-1] if times_s else 0.0)
        if len(times_s) > 1 and times_s[-1] - times_s[-2] < _KEPT_EVERY_S:
            times_s.pop()
            integrals.pop()
        times_s.append(now_s)
        integrals.append(integral)
        while times_s[0] < now_s - self._span_s:
            times_s.popleft()
            integrals.popleft()

    def mean(self, start_s: float, end_s: float) -> Floats | None:
        if len(self._times_s) < 2:
            return None
        integral = self._until(end_s) - self._until(start_s)
        return integral[:-1] / integral[-1] if integral[-1] >= _LEAST_COVER * (end_s - start_s) else None

    def _until(self, time_s: float) -> Floats:
        after = min(max(bisect_left(self._times_s, time_s), 1), len(self._times_s) - 1)
        before_s, after_s = self._times_s[after - 1], self._times_s[after]
        share = min(max((time_s - before_s) / max(after_s - before_s, 1e-9), 0.0), 1.0)
        return (1 - share) * self._integrals[after - 1] + share * self._integrals[after]


class LearntDrops:
    """Every array runs over the bellwethers' channels, and all residuals are in per unit."""

    def __init__(self, intervals_s: Floats) -> None:
        self._intervals_s = intervals_s
        self.modelled_drop_pu = np.zeros(len(intervals_s))
        """Across each customer's service, at the model's own load."""
        self.table = np.zeros(len(intervals_s), dtype=[(name, float) for name in STATISTICS])
        self._fit()

    def known(self, now_s: float) -> Mask:
        """A meter that has long been silent may have been moved or replaced."""
        return np.asarray((self.table["readings"] > 0) & (now_s - self.table["last_s"] < _MEMORY_S))

    def restore(self, channel: int, statistics: list[float]) -> None:
        self.table[channel] = tuple(statistics)
        self._fit()

    def learn(
        self, channels: Indices, middle_s: float, level: float, residuals: Floats, errors: Floats
    ) -> None:
        """`errors` are how far the estimates made during the interval were from these readings."""
        own, interval_s = self.table[channels], self._intervals_s[channels]
        heard = own["readings"] > 0
        own["readings"] = np.minimum(own["readings"] + 1, _MEMORY_S / interval_s)
        rate = 1 / own["readings"]
        change, level_change = residuals - own["mean"], level - own["mean_level"]
        left = (change - self._slope[channels] * level_change) * heard
        follows = heard & (middle_s - own["last_s"] < 1.5 * interval_s)
        own["lagged"] += rate * follows * (left * self._left[channels] - own["lagged"])
        own["variance"] += rate * (left**2 - own["variance"])
        own["covariance"] = (1 - rate) * (own["covariance"] + rate * change * level_change)
        own["level_variance"] = (1 - rate) * (own["level_variance"] + rate * level_change**2)
        own["mean"] += rate * change
        own["mean_level"] += rate * level_change
        # The first readings were foreseen without the meter's own history.
        squares = errors**2 * (own["readings"] > 2)
        own["error"] += rate * (squares - own["error"])
        recent_rate = np.maximum(rate, interval_s / _RECENT_S)
        own["recent_error"] += recent_rate * (squares - own["recent_error"])
        sizes = _sizes(self.modelled_drop_pu[channels] * level - residuals + errors)
        own["size"] += rate * (sizes - own["size"])
        own["recent_size"] += recent_rate * (sizes - own["recent_size"])
        own["last"], own["last_level"], own["last_s"] = residuals, level, middle_s
        self.table[channels] = own
        self._fit()

    def forecast(self, now_s: float, level: float, usual_variance: Floats) -> tuple[Floats, Floats]:
        """Each residual now, and its variance. `usual_variance` stands in for a history that is short."""
        table = self.table
        intervals = np.maximum(now_s - table["last_s"], 0) / self._intervals_s
        residuals = table["mean"] + self._slope * (level - table["mean_level"])
        residuals += self._correlation**intervals * self._left
        # The learnt error is that of a reading which comes on time, and so is one or two intervals old.
        overdue = 1 - self._correlation ** (2 * np.maximum(intervals - 2, 0))
        error = self._error * _sizes(self.modelled_drop_pu * level - residuals)
        variance = error + overdue * np.maximum(table["variance"] - error, 0)
        return residuals, _INSTANT_OVER_MEAN * variance + _UNFORESEEN_SHARE * self._doubt**2 * usual_variance

    def _fit(self) -> None:
        table = self.table
        self._doubt = _USUAL_READINGS / (_USUAL_READINGS + table["readings"])
        self._slope = (
            (1 - self._doubt) * table["covariance"] / (table["level_variance"] + _LEAST_LEVEL_VARIANCE)
        )
        self._left = table["last"] - table["mean"] - self._slope * (table["last_level"] - table["mean_level"])
        correlation = np.clip(table["lagged"] / (table["variance"] + 1e-12), 0.0, 0.98)
        self._correlation = self._doubt * _USUAL_CORRELATION + (1 - self._doubt) * correlation
        sizes = np.maximum([table["size"], table["recent_size"]], _LEAST_DROP_PU**2)
        self._error = (table["error"] / sizes[0] + table["recent_error"] / sizes[1]) / 2


def _sizes(drops_pu: Floats) -> Floats:
    return np.asarray(np.maximum(drops_pu, 0) ** 2 + _LEAST_DROP_PU**2)
