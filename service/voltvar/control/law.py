"""The control law: the bus voltage wanted at each load current."""

from dataclasses import dataclass

# From this power factor up, the law sees the whole current, in the direction of the active power.
FULL_POWER_FACTOR = 0.5


def flow_direction(active: float, apparent: float) -> float:
    """1 for forward flow and -1 for reverse, passing through 0 as a reactive load's active power does.

    A bare sign would make the law jump by twice its rise each time that a small active power crossed zero.
    """
    if apparent <= 0:
        return 0.0
    return min(max(active / (FULL_POWER_FACTOR * apparent), -1.0), 1.0)


@dataclass(frozen=True)
class Law:
    no_load_pct: float
    rated_load_pct: float
    min_pct: float = 95.0
    max_pct: float = 105.0

    def wanted_pct(self, load_pu: float) -> float:
        """`load_pu` is the current as a fraction of the rated one, negative under reverse flow."""
        line_pct = self.no_load_pct + (self.rated_load_pct - self.no_load_pct) * load_pu
        return min(max(line_pct, self.min_pct), self.max_pct)

    def lowered(self, by_pct: float) -> "Law":
        """The same law under a voltage reduction. It never goes below its own floor."""
        top_pct = max(self.max_pct - by_pct, self.min_pct)
        return Law(self.no_load_pct - by_pct, self.rated_load_pct - by_pct, self.min_pct, top_pct)
