"""What the three methods work on: every consumer's voltage in every period, against the bus voltage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from voltvar.optimize.law.line import FittedLine
from voltvar.optimize.law.secondary import Secondary

Floats = NDArray[np.float64]
Integers = NDArray[np.intp]

# A limit itself is inside the band, whatever the rounding on the way to it.
EDGE_PCT = 1e-7

MAX_CONSUMER_PERIODS = 2_000_000


@dataclass(frozen=True)
class DistributionTransformer:
    """A distribution transformer, or a feeder's customers on the primary, who have no tap to move."""

    name: str
    feeder: str
    tap_pct: float
    positions_pct: tuple[float, ...]
    primary_customers: bool = False


@dataclass(frozen=True)
class Response:
    """Voltages with every tap at 0, as [bus level, consumer, period]. Between levels they are linear."""

    levels_pct: Floats
    lowest_pct: Floats
    highest_pct: Floats

    def at(self, bus_pct: Floats) -> tuple[Floats, Floats]:
        """Return each consumer's lowest and highest phase, given the bus voltage of each period."""
        levels, periods = self.levels_pct, np.arange(len(bus_pct))
        below = np.clip(np.searchsorted(levels, bus_pct) - 1, 0, len(levels) - 2)
        part = (bus_pct - levels[below]) / (levels[below + 1] - levels[below])
        lowest, highest = (
            curve[below, :, periods].T * (1 - part) + curve[below + 1, :, periods].T * part
            for curve in (self.lowest_pct, self.highest_pct)
        )
        return lowest, highest


@dataclass(frozen=True)
class DayOutcome:
    """A day as it turns out under one choice of taps and bus voltages. Tables are [consumer, period]."""

    bus_pct: Floats
    current_a: Floats
    lowest_pct: Floats
    highest_pct: Floats
    energy_kwh: Floats


@dataclass(frozen=True)
class LawStudy:
    nominal_kv: float | None
    limits_pct: tuple[float, float]
    bus_limits_pct: tuple[float, float]
    periods: tuple[str, ...]
    bus_pct: Floats  # as it is today
    current_a: Floats  # in kVA where nominal_kv is unknown
    load_angle_rad: float  # of the day's energy, positive when lagging
    transformers: tuple[DistributionTransformer, ...]
    owners: Integers  # each consumer's transformer
    energy_kwh: Floats
    response: Response
    taps_scale: bool = False  # a tap changes the ratio, as in a circuit, where the tables add its percent

    @cached_property
    def taps_pct(self) -> Floats:
        return np.array([transformer.tap_pct for transformer in self.transformers], dtype=np.float64)

    @cached_property
    def _members(self) -> sparse.csr_array:
        count = len(self.owners)
        shape = (len(self.transformers), count)
        return sparse.csr_array((np.ones(count), (self.owners, np.arange(count))), shape=shape)

    @cached_property
    def feeders(self) -> dict[str, Integers]:
        """The transformers of each feeder."""
        names = np.array([transformer.feeder for transformer in self.transformers])
        return {name: np.flatnonzero(names == name) for name in dict.fromkeys(names.tolist())}

    def by_transformer(self, by_consumer: Floats) -> Floats:
        return np.asarray(self._members @ by_consumer)

    def boosted(self, voltage_pct: Floats | float, taps_pct: Floats) -> Floats:
        """Return what a voltage at tap 0 becomes at each consumer."""
        taps = taps_pct[self.owners, None]
        return voltage_pct / (1 - taps / 100) if self.taps_scale else voltage_pct + taps

    def unboosted(self, voltage_pct: Floats | float, taps_pct: Floats) -> Floats:
        taps = taps_pct[self.owners, None]
        return voltage_pct * (1 - taps / 100) if self.taps_scale else voltage_pct - taps

    def bus_under(self, line: FittedLine) -> Floats:
        return np.clip(line.no_load_pct + line.slope_pct_per_a * self.current_a, *self.bus_limits_pct)

    def predict(self, taps_pct: Floats, bus_pct: Floats) -> DayOutcome:
        lowest, highest = (self.boosted(voltage, taps_pct) for voltage in self.response.at(bus_pct))
        return DayOutcome(bus_pct, self.current_a, lowest, highest, self.energy_kwh)

    def corrected(self, taps_pct: Floats, outcome: DayOutcome) -> "LawStudy":
        """Return the study shifted so that it predicts this outcome exactly."""
        response = self.response
        lowest, highest = response.at(outcome.bus_pct)
        shifted = Response(
            response.levels_pct,
            response.lowest_pct + self.unboosted(outcome.lowest_pct, taps_pct) - lowest,
            response.highest_pct + self.unboosted(outcome.highest_pct, taps_pct) - highest,
        )
        return replace(self, response=shifted, current_a=outcome.current_a, energy_kwh=outcome.energy_kwh)

    def out_of_band_kwh(self, outcome: DayOutcome) -> Floats:
        """Return the energy of each transformer's consumers while they are outside the limits."""
        low, high = self.limits_pct
        outside = (outcome.lowest_pct < low - EDGE_PCT) | (outcome.highest_pct > high + EDGE_PCT)
        return self.by_transformer((outcome.energy_kwh * outside).sum(axis=1))


@dataclass(frozen=True)
class LawProposal:
    """A method's answer. `points_pct` holds the bus voltages through which the line was drawn."""

    taps_pct: Floats
    line: FittedLine
    points_pct: Floats


def spread_over(
    secondaries: Sequence[Secondary], terminal_pct: Floats, end_drop_pct: Floats, energy_kwh: Floats
) -> tuple[Integers, Floats, Floats]:
    """Turn [transformer, period] tables into each consumer's owner, voltage and energy."""
    owners = np.repeat(np.arange(len(secondaries)), [len(secondary.shares) for secondary in secondaries])
    fractions = np.concatenate([secondary.fractions for secondary in secondaries])[:, None]
    shares = np.concatenate([secondary.shares for secondary in secondaries])[:, None]
    voltage_pct = terminal_pct[owners] - fractions * end_drop_pct[owners]
    return owners, voltage_pct, shares * energy_kwh[owners]
