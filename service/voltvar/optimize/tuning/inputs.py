"""What the tuner is told: the readings, and the drive that the relay moves."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from voltvar.site.devices import TapChanger

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Readings:
    """Evenly spaced readings of one tap changer, oldest first, with NaN where one is missing."""

    neutral_pct: Floats
    """The bus voltage as it would have been on the neutral tap."""
    load_pu: Floats
    """The current as a fraction of the rated one, negative under reverse flow."""
    reactive_pu: Floats | None = None
    """The reactive part of the load, where it is known. `load_pu` is then the active part alone."""
    period_s: float = 60.0
    means: bool = False
    """Whether each reading is the mean of its period, and not a spot value."""

    def channels(self) -> Floats:
        """The three series as columns. A reading that lacks one lacks all."""
        reactive_pu = np.zeros(len(self.load_pu)) if self.reactive_pu is None else self.reactive_pu
        columns = np.column_stack([self.neutral_pct, self.load_pu, reactive_pu]).astype(np.float64)
        columns[~np.isfinite(columns).all(axis=1)] = np.nan
        return columns


@dataclass(frozen=True)
class Drive:
    """A tap changer's range, in steps of boost from the neutral tap, and how the relay is wired to it."""

    lowest: int
    highest: int
    step_pct: float
    reverse_flow: Literal["cogeneration", "ignore", "idle"] = "cogeneration"
    motor_s: float = 3.0
    impedance_pct: complex | None = None
    """Give it, on the base of the rated current, for readings taken on a transformer's primary.

    Their voltage is then that before the transformer's drop, their load is power, and a boost E gives the
    ratio 1 / (1 - E). Without it the drive is a line regulator, of ratio 1 + E.
    """

    @classmethod
    def of(cls, tap_changer: TapChanger) -> "Drive":
        """The drive for readings taken on the regulated bus."""
        taps = tap_changer.taps
        lowest, highest = sorted(taps.sign * (end - taps.neutral_position) for end in (taps.min, taps.max))
        reverse_flow = tap_changer.reverse_flow
        return cls(lowest, highest, taps.step_pct, "idle" if reverse_flow == "neutral" else reverse_flow)

    def ratios(self) -> Floats:
        """The voltage ratio of each position, from the lowest up."""
        boost = np.arange(self.lowest, self.highest + 1, dtype=np.float64) * self.step_pct / 100
        return 1 + boost if self.impedance_pct is None else 1 / (1 - boost)
