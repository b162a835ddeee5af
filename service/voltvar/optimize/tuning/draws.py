"""Random days. Each is one day of the history with its gaps filled, and depends only on its own number."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from voltvar.control.law import FULL_POWER_FACTOR
from voltvar.errors import InputError
from voltvar.optimize.tuning._means import AboutMeans
from voltvar.optimize.tuning.generators import STATISTICS_REACH, Autocorrelated, Independent, ReadingGenerator
from voltvar.optimize.tuning.inputs import Drive, Floats, Readings
from voltvar.optimize.tuning.kernel import Signal

GeneratorName = Literal["autocorrelated", "published"]

LEAST_READINGS = 10
_DAY_S = 86_400
_BRIDGED_GAP_S = 300
_LEAD_IN_S = _DAY_S / 2
_LEAD_IN_STEP_S = 180
_LEAST_COVERAGE = 0.75


@dataclass(frozen=True)
class Sampling:
    generator: GeneratorName = "autocorrelated"
    step_s: float = 10.0
    """The time between pseudo-readings. It is rounded to a whole fraction of the readings' period."""
    window_min: int = 20
    """How far back the published generator takes its deviation."""
    seed: int = 0


@dataclass(frozen=True)
class RandomDay:
    signal: Signal
    share: float
    """The part of 24 hours that has readings."""


class Draws:
    """The random days of one history. Raises InputError if it has fewer than `LEAST_READINGS`."""

    def __init__(self, readings: Readings, drive: Drive, sampling: Sampling | None = None) -> None:
        self.drive = drive
        self.sampling = sampling or Sampling()
        self._period_s, self._means = readings.period_s, readings.means
        self._parts = max(1, round(readings.period_s / self.sampling.step_s))
        self.step_s = readings.period_s / self._parts
        channels = readings.channels()
        if (count := np.count_nonzero(~np.isnan(channels[:, 0]))) < LEAST_READINGS:
            raise InputError(f"tuning needs at least {LEAST_READINGS} whole readings, and there are {count}")
        self._slots, self._values = _bridged(channels, int(_BRIDGED_GAP_S / self._period_s))
        self._days = _whole_days(self._slots, round(_DAY_S / self._period_s))
        self._generator = lru_cache(maxsize=8)(self._fit)

    @property
    def days(self) -> int:
        """The days of history that are drawn from. A history shorter than a day counts as one."""
        return len(self._days)

    def evenly(self, count: int) -> int:
        """The least number of draws, from `count` up, that takes every day equally often."""
        return math.ceil(count / self.days) * self.days

    def day(self, stream: int, number: int, count: int) -> RandomDay:
        """Draw `number` of the `count` in a stream, which are spread evenly over the history."""
        index = (2 * number + 1) * self.days // (2 * count)
        rows = self._days[index]
        generator, fitted_from = self._generator(index)
        random = np.random.default_rng([self.sampling.seed, stream, number])
        paths = generator.draw(random, slice(rows.start - fitted_from, rows.stop - fitted_from), self._parts)
        slots = self._slots[rows] - self._slots[rows.start]
        filled = paths
        if slots[-1] >= len(slots):
            filled = np.full((slots[-1] + 1, *paths.shape[1:]), np.nan)
            filled[slots] = paths
        filled = filled.reshape(-1, paths.shape[-1])

        lead_from = np.searchsorted(self._slots, self._slots[rows.start] - _LEAD_IN_S / self._period_s)
        lead = slice(int(lead_from), rows.start, max(1, round(_LEAD_IN_STEP_S / self._period_s)))
        lead_s = (self._slots[lead] - self._slots[rows.start]) * self._period_s
        time_s = np.concatenate([lead_s, np.arange(len(filled)) * self.step_s], dtype=np.float64)
        signal = signal_of(self.drive, time_s, np.concatenate([self._values[lead], filled]), len(lead_s))
        return RandomDay(signal, len(slots) * self._period_s / _DAY_S)

    def _fit(self, index: int) -> tuple[ReadingGenerator, int]:
        rows = self._days[index]
        first = max(rows.start - STATISTICS_REACH, 0)
        readings = self._values[first : rows.stop + STATISTICS_REACH]
        if self.sampling.generator == "published":
            window = max(2, round(self.sampling.window_min * 60 / self._period_s))
            return Independent(readings, window), first
        return (AboutMeans if self._means else Autocorrelated)(readings), first


def signal_of(drive: Drive, time_s: Floats, channels: Floats, counted_from: int = 0) -> Signal:
    """What this drive's relay meets, given rows of `Readings.channels`."""
    source_pct, active_pu, reactive_pu = channels.T
    impedance_pct = drive.impedance_pct or 0j
    drop_pct = impedance_pct.real * active_pu + impedance_pct.imag * reactive_pu
    load_pu = np.sqrt(active_pu**2 + reactive_pu**2)
    if drive.reverse_flow != "ignore":
        # The load times `flow_direction`, for whole arrays.
        load_pu = np.clip(active_pu / FULL_POWER_FACTOR, -load_pu, load_pu)
    if drive.reverse_flow == "idle":
        source_pct = np.where(active_pu < 0, np.nan, source_pct)
    return Signal(time_s, source_pct, drop_pct, load_pu, counted_from, drive.impedance_pct is not None)


def _bridged(channels: Floats, longest: int) -> tuple[np.ndarray, Floats]:
    """The slots that have a reading, or lie in a short gap, and their values."""
    known = np.flatnonzero(~np.isnan(channels[:, 0]))
    slots = np.arange(known[0], known[-1] + 1)
    gap = known[np.searchsorted(known, slots)] - known[np.searchsorted(known, slots, side="right") - 1] - 1
    slots = slots[gap <= longest]
    return slots, np.column_stack([np.interp(slots, known, column[known]) for column in channels.T])


def _whole_days(slots: np.ndarray, per_day: int) -> list[slice]:
    """Runs of 24 hours, without those much emptier than the fullest, whose counts would scale up wildly."""
    days, start = [], 0
    while start < len(slots):
        days.append(slice(start, start := int(np.searchsorted(slots, slots[start] + per_day))))
    if len(days) > 1 and days[-1].stop - days[-1].start > per_day / 4:
        # Reach back into the day before, so that a last part of a day is not lost.
        days[-1] = slice(int(np.searchsorted(slots, slots[-1] - per_day + 1)), len(slots))
    fullest = max(day.stop - day.start for day in days)
    return [day for day in days if day.stop - day.start >= _LEAST_COVERAGE * fullest]
