"""The control law: the bus voltage wanted at each load current."""

from dataclasses import dataclass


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
