"""The range of the controls (taps, steps, kW, kvar) in one period."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voltvar.grid.network import Floats, Mask


@dataclass(frozen=True, eq=False)
class Space:
    """What the controls can do in one period."""

    regulators: int
    stepped: int
    lowest: Floats
    highest: Floats
    kva: Floats
    kvar_per_kw: Floats
    """From each generator's least power factor; infinity where it has none."""
    cost_unit_kw: float
    penalty: float

    @cached_property
    def units(self) -> Floats:
        """A typical change of each control, for scaling."""
        return np.concatenate([np.ones(self.stepped), *[np.maximum(self.kva, 1e-6)] * 2])

    @cached_property
    def dispatchable(self) -> Mask:
        return np.asarray((self.highest > self.lowest) & (np.arange(len(self.lowest)) >= self.stepped))

    def around(self, controls: Floats, reach: float) -> tuple[Floats, Floats]:
        """Return the box within `reach` steps of these controls. A generator's kVA counts as 4 steps."""
        radius = reach * np.where(np.arange(len(controls)) < self.stepped, 1.0, self.units / 4)
        return np.maximum(self.lowest, controls - radius), np.minimum(self.highest, controls + radius)

    def clipped(self, controls: Floats) -> Floats:
        """Put the controls within their ranges, and each generator within its kVA and power factor."""
        controls = np.clip(controls, self.lowest, self.highest)
        kw, kvar = controls[self.stepped :].reshape(2, -1)
        shrink = np.minimum(1.0, self.kva / np.maximum(np.hypot(kw, kvar), 1e-12))
        kw, kvar, limited = kw * shrink, kvar * shrink, np.isfinite(self.kvar_per_kw)
        most = kw[limited] * self.kvar_per_kw[limited]
        kvar[limited] = np.clip(kvar[limited], -most, most)
        return np.concatenate([controls[: self.stepped], kw, kvar])

    @cached_property
    def generator_rows(self) -> tuple[Floats, Floats, Floats]:
        """Return A of the power factors (A x <= 0), then A and b of the kVA circles (b - A x in cones)."""
        count, pick = len(self.kva), np.eye(len(self.lowest)) / self.units
        wedges, circles, radii = [], [], []
        for unit in range(count):
            at_kw, at_kvar = self.stepped + unit, self.stepped + count + unit
            if self.dispatchable[at_kw] or self.dispatchable[at_kvar]:
                circles += [0 * pick[at_kw], pick[at_kw], pick[at_kvar]]
                radii += [1.0, 0.0, 0.0]
                if np.isfinite(ratio := self.kvar_per_kw[unit]):
                    wedges += [sign * pick[at_kvar] - ratio * pick[at_kw] for sign in (1, -1)]
        size = len(self.lowest)
        wedge_rows, circle_rows = (
            np.reshape(wedges, (len(wedges), size)),
            np.reshape(circles, (len(radii), size)),
        )
        return wedge_rows, circle_rows, np.array(radii)
