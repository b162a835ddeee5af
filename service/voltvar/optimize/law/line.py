"""The straight line through (current, voltage) points. Needs nothing beyond the standard library."""

import math
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class FittedLine:
    """The bus voltage wanted at each current, before any clamp."""

    no_load_pct: float
    slope_pct_per_a: float

    def at(self, current_a: float) -> float:
        return self.no_load_pct + self.slope_pct_per_a * current_a


def fit_line(
    currents_a: Iterable[float], voltages_pct: Iterable[float], weights: Iterable[float] | None = None
) -> FittedLine:
    """Return the least-squares line, which is flat where the currents do not differ.

    Raises ValueError if there is no point with any weight, or a value is not finite.
    """
    pairs = list(zip(currents_a, voltages_pct, strict=True))
    shares = [1.0] * len(pairs) if weights is None else list(weights)
    points = [(float(x), float(y), float(w)) for (x, y), w in zip(pairs, shares, strict=True)]
    total = math.fsum(w for _, _, w in points)
    if not total > 0 or not all(math.isfinite(x + y + w) and w >= 0 for x, y, w in points):
        raise ValueError("a line needs finite points, and at least one of them with a positive weight")
    mean_a = math.fsum(w * x for x, _, w in points) / total
    mean_pct = math.fsum(w * y for _, y, w in points) / total
    spread = math.fsum(w * (x - mean_a) ** 2 for x, _, w in points)
    if spread <= 1e-12 * total * mean_a**2:
        return FittedLine(mean_pct, 0.0)
    slope = math.fsum(w * (x - mean_a) * (y - mean_pct) for x, y, w in points) / spread
    return FittedLine(mean_pct - slope * mean_a, slope)
