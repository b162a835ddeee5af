"""Pseudo-readings for a history of means: paths that average to each reading, and vary as it hides.

Gaussian noise that forgets at the rate x a period, with c = exp(-x), has means whose variance is
2 (x - 1 + c) / x^2 times its own, and whose covariance at a lag of k periods is (1 - c)^2 c^(k - 1) / x^2
times it. The ratio of the means' changes over two periods and one gives x, and their curvature the variance.

Clouds and switched loads instead jump between two levels, and a mean tells the share of its period at each.
"""

from typing import Any

import numpy as np

from voltvar.compiling import compiled
from voltvar.optimize.tuning._jit import inlined
from voltvar.optimize.tuning.generators import (
    PCT_PER_UNIT,
    STATISTICS_REACH,
    covariance_root,
    differences,
    local_mean,
)
from voltvar.optimize.tuning.inputs import Floats

# Means cannot show a memory much shorter than their period. Slowest last, so that the ratio rises.
_RATES = np.geomspace(3.0, 0.02, 60)
_KEPT = np.exp(-_RATES)
_VARIANCE = 2 * (_RATES - 1 + _KEPT) / _RATES**2
_LAG_1 = (1 - _KEPT) ** 2 / _RATES**2
_LAG_2 = _LAG_1 * _KEPT
_RATIOS = (_VARIANCE - _LAG_2) / (_VARIANCE - _LAG_1)
_CURVATURE_GAINS = 6 * _VARIANCE - 8 * _LAG_1 + 2 * _LAG_2

# Frequent clouds have the kurtosis of noise, but rest at their levels as noise does not.
_RESTING_RANGE = (0.08, 0.15)
# The levels are sought this many readings to each side. Further ones make every cloud as deep as the deepest.
_LEVEL_REACH = 4
# The levels are not exactly those that the means show. If they were, a search would put a band just beyond.
_DEPTH_DEVIATION = 0.3


class AboutMeans:
    def __init__(self, readings: Floats) -> None:
        self._readings = np.ascontiguousarray(readings)
        ratio, jump_share, curvature = differences(readings)
        self._rate = np.interp(ratio, _RATIOS, _RATES)
        self._spread = covariance_root(curvature, np.interp(ratio, _RATIOS, _CURVATURE_GAINS))
        self._jump_share = np.maximum(jump_share, np.interp(_resting(readings), _RESTING_RANGE, (0.0, 1.0)))
        self._levels = _levels(self._readings, PCT_PER_UNIT**2)

    def draw(self, random: np.random.Generator, rows: slice, parts: int) -> Floats:
        means = self._readings[rows]
        noise = np.empty((len(means), parts, means.shape[1]))
        _draw_noise(random, self._rate[rows], self._spread[rows], noise)
        # Noise less what its own means show of it is what the readings' means hide.
        paths = noise + _smooth(means - noise.mean(axis=1), parts)
        levels = self._levels[rows].copy()
        levels[:, :-1] *= np.exp(_DEPTH_DEVIATION * random.standard_normal((len(means), 1)))
        _draw_jumps(random, means, levels, self._jump_share[rows], paths)
        return paths


def _resting(readings: Floats) -> Floats:
    """The local share of changes that are under a twentieth of the usual one: 4% in Gaussian noise."""
    size = np.diff(readings, axis=0, prepend=readings[:1]) ** 2 @ PCT_PER_UNIT**2
    return local_mean(1.0 * (size < local_mean(size, STATISTICS_REACH) / 400), STATISTICS_REACH)


def _smooth(means: Floats, parts: int) -> Floats:
    """For each period, a parabola that has its mean and ends near where the next begins."""
    padded = np.pad(means, [(1, 1), (0, 0)], mode="edge")
    before, after = padded[:-2, None], padded[2:, None]
    within = ((np.arange(parts) + 0.5) / parts - 0.5)[:, None]
    slope, curvature = (after - before) / 2, before - 2 * means[:, None] + after
    return np.asarray(means[:, None] + slope * within + curvature * (within**2 - np.mean(within**2)))


@compiled
def _draw_noise(random: Any, rate: Floats, spread: Floats, noise: Floats) -> None:
    count, parts, channels = noise.shape
    state = np.zeros(channels)
    noise[:] = 0.0
    for row in range(count):
        keep = np.exp(-rate[row] / parts)
        for part in range(parts):
            for source in range(channels):
                state[source] = keep * state[source] + np.sqrt(1 - keep**2) * random.standard_normal()
                for channel in range(source, channels):
                    noise[row, part, channel] += spread[row, channel, source] * state[source]


@compiled
def _levels(readings: Floats, weights: Floats) -> Floats:
    """For each reading, the two levels that it lies between: the span, and its share of the way up.

    The share is the last column. The levels are the extremes nearby, along the largest change.
    """
    count, channels = readings.shape
    levels = np.zeros((count, channels + 1))
    for row in range(count):
        first, end = max(row - _LEVEL_REACH, 0), min(row + _LEVEL_REACH + 1, count)
        way, largest = np.zeros(channels), 0.0
        for other in range(first + 1, end):
            size = 0.0
            for channel in range(channels):
                size += weights[channel] * (readings[other, channel] - readings[other - 1, channel]) ** 2
            if size > largest:
                way, largest = readings[other] - readings[other - 1], size
        low, high = 0.0, 0.0
        for other in range(first, end if largest > 0 else first):
            along = 0.0
            for channel in range(channels):
                along += weights[channel] * way[channel] * (readings[other, channel] - readings[row, channel])
            low, high = min(low, along / largest), max(high, along / largest)
        if high > low:
            # One sense throughout, so that a path carries on from the level at which the last one ended.
            rising = (way * weights).sum() >= 0
            for channel in range(channels):
                levels[row, channel] = (high - low) * way[channel] * (1 if rising else -1)
            levels[row, channels] = (-low if rising else high) / (high - low)
    return levels


@inlined
def _overlap(part: int, start: float, end: float) -> float:
    return max(min(part + 1.0, end) - max(float(part), start), 0.0)


@compiled
def _draw_jumps(random: Any, means: Floats, levels: Floats, jump_share: Floats, paths: Floats) -> None:
    """Replace some periods by spells at the two levels."""
    count, parts, channels = paths.shape
    for row in range(count):
        if random.random() >= jump_share[row]:
            continue
        share = levels[row, channels]
        before, after = levels[max(row - 1, 0), channels], levels[min(row + 1, count - 1), channels]
        starts_high, ends_high = random.random() < before, random.random() < after
        # One spell at a level, with the rest of the period at the other.
        high = not (starts_high and ends_high)
        length = parts * (share if high else 1 - share)
        start = parts - length if ends_high else 0.0
        if starts_high == ends_high:
            start = min(np.rint((parts - length) * random.random()), parts - length)
        for part in range(parts):
            within = _overlap(part, start, start + length)
            for channel in range(channels):
                up = within if high else 1 - within
                paths[row, part, channel] = means[row, channel] + (up - share) * levels[row, channel]
