"""Pseudo-readings: what may have happened between one logged reading and the next.

A generator is fitted to a run of readings, one row each, and draws `parts` rows for each of them.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from voltvar.compiling import compiled
from voltvar.optimize.tuning._jit import inlined
from voltvar.optimize.tuning.inputs import Floats

# Reaches, in readings to each side: of the trend, of a reading's neighbours, and of the slower statistics.
_TREND_REACH = 7
_NEIGHBOUR_REACH = 8
STATISTICS_REACH = 90

# A typical law and transformer turn a rated load's change into a few percent of error.
PCT_PER_UNIT = np.array([1.0, 4.0, 4.0])
# Readings cannot show a memory much shorter than their spacing.
_CORRELATION_RANGE = (0.05, 0.98)
# Gaussian noise has a kurtosis of 3. Clouds and switched loads have far more.
_KURTOSIS_RANGE = (3.5, 5.5)
# Unseen jumps are not the size of the seen ones. If they were, a search would put a band just beyond those.
_SIZE_DEVIATION = 0.3
# Clouds come in all lengths, and the readings show mostly the long ones. This spreads the rate of jumps.
_PACE_DEVIATION = 1.0


class ReadingGenerator(Protocol):
    def draw(self, random: np.random.Generator, rows: slice, parts: int) -> Floats:
        """Pseudo-readings for these rows of the fitted readings, with shape (rows, parts, channels)."""


def windows(values: Floats, before: int, after: int) -> Floats:
    padded = np.pad(values, [(before, after), (0, 0)], mode="edge")
    return sliding_window_view(padded, before + after + 1, axis=0)


def local_mean(values: Floats, reach: int) -> Floats:
    return np.convolve(np.pad(values, reach, mode="symmetric"), np.ones(2 * reach + 1), "valid") / (
        2 * reach + 1
    )


def differences(readings: Floats) -> tuple[Floats, Floats, Floats]:
    """How a series moves about each reading.

    Returns the mean square of its changes over two readings as a ratio to that over one, the share of its
    periods that move in jumps, and its curvature, which is the second difference.
    """
    before, here, after = np.moveaxis(windows(readings, 1, 1), -1, 0)

    def size(change: Floats) -> Floats:
        return np.asarray(change**2 @ PCT_PER_UNIT**2)

    def usual(values: Floats) -> Floats:
        return local_mean(values, STATISTICS_REACH) + 1e-30

    ratio = usual(size(after - before)) / usual(size(after - here))
    curvature = before - 2 * here + after
    kurtosis = usual(size(curvature) ** 2) / usual(size(curvature)) ** 2
    return ratio, np.interp(kurtosis, _KURTOSIS_RANGE, (0.0, 1.0)), curvature


class Independent:
    """The published generator: normal draws about each reading, with the deviation of the last few."""

    def __init__(self, readings: Floats, window: int) -> None:
        self._readings = readings
        self._deviation = windows(readings, window - 1, 0).std(axis=-1, ddof=1)

    def draw(self, random: np.random.Generator, rows: slice, parts: int) -> Floats:
        mean, deviation = self._readings[rows, None], self._deviation[rows, None]
        return np.asarray(mean + deviation * random.standard_normal((len(mean), parts, mean.shape[-1])))


class Autocorrelated:
    """Paths through the readings, with the local spread, memory and shape of the readings themselves.

    About its running median the series is taken to forget exponentially, at the rate that its differences
    over one and two readings show. Where it moves like Gaussian noise, a path is an Ornstein-Uhlenbeck
    bridge. Where it moves in jumps, a path jumps among values like those that neighbouring readings took.
    """

    def __init__(self, readings: Floats) -> None:
        self._trend = np.sort(windows(readings, _TREND_REACH, _TREND_REACH))[..., _TREND_REACH].copy()
        self._residual = readings - self._trend
        ratio, self._jump_share, curvature = differences(readings)
        # With a correlation c from one reading to the next, the ratio is 1 + c.
        self._correlation = np.clip(ratio - 1, *_CORRELATION_RANGE)
        self._spread = covariance_root(curvature, 2 * (1 - self._correlation) * (3 - self._correlation))

    def draw(self, random: np.random.Generator, rows: slice, parts: int) -> Floats:
        paths = np.empty((rows.stop - rows.start, parts, self._trend.shape[1]))
        shape = (self._correlation, self._jump_share, self._spread)
        _draw_paths(random, self._trend, self._residual, *shape, rows.start, paths)
        return paths


def covariance_root(curvature: Floats, gain: Floats) -> Floats:
    """The Cholesky factor of the local covariance, which is `gain` times less than the curvature's."""
    channels = curvature.shape[1]
    products = (curvature[:, :, None] * curvature[:, None, :]).reshape(len(curvature), -1)
    local = np.column_stack([local_mean(column, _NEIGHBOUR_REACH) for column in products.T]) / gain[:, None]
    covariance = local.reshape(-1, channels, channels)
    # Channels that are constant, or move together, would leave it singular.
    return np.asarray(
        np.linalg.cholesky(covariance * (1 + 1e-9 * np.eye(channels)) + 1e-30 * np.eye(channels))
    )


@inlined
def _jump(random: Any, residual: Floats, row: int, following: int, keep: float, path: Floats) -> None:
    """Hold each value until a random renewal. The last renewal brings the following reading."""
    parts = len(path)
    last = parts - 1
    while last >= 0 and random.random() < keep:
        last -= 1
    if last < 0:
        last = int(random.random() * parts)
    low, high = max(following - _NEIGHBOUR_REACH, 0), min(row + _NEIGHBOUR_REACH + 1, len(residual))
    held, size = row, 1.0
    for part in range(parts):
        for channel in range(path.shape[1]):
            path[part, channel] = size * residual[held, channel]
        if part == last:
            held, size = following, 1.0
        elif part < last and random.random() >= keep:
            held = low + int(random.random() * (high - low))
            size = 1 + _SIZE_DEVIATION * random.standard_normal()


@inlined
def _wander(random: Any, start: Floats, end: Floats, spread: Floats, keep: float, path: Floats) -> None:
    """Draw each value given the one before it and the following reading."""
    parts, channels = path.shape
    for channel in range(channels):
        path[0, channel] = start[channel]
    ahead = keep**parts
    for part in range(1, parts):
        ahead /= keep
        whole = 1 - (keep * ahead) ** 2
        from_last, from_end = keep * (1 - ahead**2) / whole, ahead * (1 - keep**2) / whole
        deviation = np.sqrt((1 - keep**2) * (1 - ahead**2) / whole)
        for channel in range(channels):
            path[part, channel] = from_last * path[part - 1, channel] + from_end * end[channel]
        for source in range(channels):
            noise = deviation * random.standard_normal()
            for channel in range(source, channels):
                path[part, channel] += spread[channel, source] * noise


@compiled
def _draw_paths(
    random: Any,
    trend: Floats,
    residual: Floats,
    correlation: Floats,
    jump_share: Floats,
    spread: Floats,
    first: int,
    paths: Floats,
) -> None:
    count, parts, channels = paths.shape
    for row in range(first, first + count):
        path, following = paths[row - first], min(row + 1, len(trend) - 1)
        keep = correlation[row] ** (1 / parts)
        if random.random() < jump_share[row]:
            pace = np.exp(_PACE_DEVIATION * random.standard_normal())
            _jump(random, residual, row, following, keep**pace, path)
        else:
            _wander(random, residual[row], residual[following], spread[row], keep, path)
        for part in range(parts):
            for channel in range(channels):
                rise = trend[following, channel] - trend[row, channel]
                path[part, channel] += trend[row, channel] + rise * part / parts


@dataclass(frozen=True)
class Normality:
    windows: int
    passed: int


def check_normality(values: Floats, window: int) -> Normality:
    """Pearson's chi-square test at the 5% level, on each whole window in which the values vary."""
    from scipy.special import chdtri, ndtri

    samples = values[: len(values) // window * window].reshape(-1, window)
    samples = samples[np.ptp(samples, axis=1) > 0]
    classes = max(4, window // 5)
    scores = (samples - samples.mean(axis=1, keepdims=True)) / samples.std(axis=1, ddof=1, keepdims=True)
    class_of = np.searchsorted(ndtri(np.arange(1, classes) / classes), scores)
    observed = (class_of[..., None] == np.arange(classes)).sum(axis=1)
    chi_square = ((observed - window / classes) ** 2).sum(axis=1) / (window / classes)
    # The fitted mean and deviation each cost a degree of freedom.
    return Normality(len(samples), int((chi_square <= chdtri(classes - 3, 0.05)).sum()))
