"""Stand-ins for a secondary network that nobody has mapped: equal consumers on equal spans."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

LumpedAt = Literal["end", "middle", "bus"]

MAX_CONSUMERS = 500

# How a single count is shared among a model's stretches: arms, or a trunk and its two forks.
_PROPORTIONS = {0: (1,), 1: (1,), 2: (1,), 3: (1, 1), 4: (2, 2, 1, 1), 5: (2, 1, 1, 2, 1, 1)}


@dataclass(frozen=True)
class Secondary:
    """Each consumer's share of the load, and its drop in units of one consumer over one span."""

    shares: NDArray[np.float64]
    drops: NDArray[np.float64]

    @property
    def end_drop(self) -> float:
        return float(self.drops.max())

    @property
    def centre_drop(self) -> float:
        return float(self.shares @ self.drops)

    @property
    def fractions(self) -> NDArray[np.float64]:
        """Each consumer's drop as a fraction of the farthest one's."""
        return self.drops / (self.end_drop or 1.0)


def secondary_model(
    model: int, consumers: int | Sequence[int], lumped_pct: float = 25.0, lumped_at: LumpedAt = "end"
) -> Secondary:
    """Build one of the models 0 to 5. Raises ValueError where the counts do not fit the model."""
    if model not in _PROPORTIONS:
        raise ValueError(f"there is no secondary model {model}: choose from 0 to 5")
    if model == 0:
        return Secondary(np.ones(1), np.array([0.0 if lumped_at == "bus" else 1.0]))
    counts = _counts(model, consumers)
    if model == 2:
        return _with_lumped_load(counts[0], lumped_pct, lumped_at)
    arms = {
        1: [counts],
        3: [counts[:1], counts[1:]],
        4: [counts[:1], counts[1:]],
        5: [counts[:3], counts[3:]],
    }
    drops = np.concatenate([_arm(*arm) for arm in arms[model]])
    return Secondary(np.full(len(drops), 1 / len(drops)), drops)


def _counts(model: int, consumers: int | Sequence[int]) -> list[int]:
    proportions = _PROPORTIONS[model]
    if isinstance(consumers, int):
        edges = np.rint(np.cumsum((0, *proportions)) * consumers / sum(proportions))
        counts = [int(count) for count in np.diff(edges)]
    elif len(consumers) == len(proportions):
        counts = list(consumers)
    else:
        raise ValueError(
            f"secondary model {model} takes one total, or {len(proportions)} counts of consumers"
        )
    if min(counts) < 1 or sum(counts) > MAX_CONSUMERS:
        raise ValueError(
            f"secondary model {model} needs a consumer on each of its {len(proportions)} stretches, "
            f"and takes at most {MAX_CONSUMERS} in all"
        )
    return counts


def _arm(trunk: int, *forks: int) -> NDArray[np.float64]:
    drops = np.cumsum(np.arange(trunk, 0, -1) + sum(forks), dtype=np.float64)
    return np.concatenate([drops, *(drops[-1] + _arm(fork) for fork in forks)])


def _with_lumped_load(consumers: int, lumped_pct: float, lumped_at: LumpedAt) -> Secondary:
    if not 0 <= lumped_pct < 100:
        raise ValueError("the lumped load must be at least 0% and under 100% of the whole")
    lumped = consumers * lumped_pct / (100 - lumped_pct)
    spans = {"end": consumers + 1, "middle": (consumers + 1) // 2, "bus": 0}[lumped_at]
    arm = _arm(consumers) + lumped * np.minimum(np.arange(1, consumers + 1), spans)
    own = arm[-1] + lumped if lumped_at == "end" else np.append(0.0, arm)[spans]
    return Secondary(np.append(np.ones(consumers), lumped) / (consumers + lumped), np.append(arm, own))
