"""A radial feeder as protection sees it. Branch i feeds bus i, and a subtree is a run of indexes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

KINDS = ("none", "switch", "fuse", "recloser", "breaker")
NONE, SWITCH, FUSE, RECLOSER, BREAKER = range(5)
CLASSES = ("residential", "commercial", "industrial")

MAX_BRANCHES = 20_000

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Layout = NDArray[np.int8]


@dataclass(frozen=True)
class ProtectedBranch:
    """A branch, with what stands at its far bus."""

    from_bus: str
    to_bus: str
    length_km: float
    device: int = NONE
    load_kw: tuple[float, float, float] = (0.0, 0.0, 0.0)
    customers: float = 0.0
    priority: bool = False
    fixed: bool = False  # the search leaves its device, or its lack of one, alone
    element: str = ""  # its name in a circuit


@dataclass(frozen=True)
class Tie:
    bus: str
    spare_kw: float
    source: str = ""  # ties that name the same source share its spare capacity
    far_bus: str = ""  # for a tie that leads back into this feeder


@dataclass(frozen=True)
class ProtectedFeeder:
    """Branches are in depth-first order: see `depth_first`."""

    branches: tuple[ProtectedBranch, ...]
    ties: tuple[Tie, ...] = ()
    source_customers: float = 0.0

    @cached_property
    def index(self) -> dict[str, int]:
        return {branch.to_bus: place for place, branch in enumerate(self.branches)}

    @cached_property
    def parents(self) -> Integers:
        """The branch upstream of each one, or -1 at the source."""
        return np.array([self.index.get(branch.from_bus, -1) for branch in self.branches], dtype=np.int64)

    @cached_property
    def ends(self) -> Integers:
        """One past the last branch of each subtree."""
        count = len(self.branches)
        return np.arange(count) + self.below(np.ones(count)).astype(np.int64)

    @cached_property
    def layout(self) -> Layout:
        return np.array([branch.device for branch in self.branches], dtype=np.int8)

    def below(self, values: Sequence[float] | Floats) -> Floats:
        """Sum a value over each branch's subtree."""
        sums = np.append(np.array(values, dtype=np.float64), 0.0)
        for place, parent in reversed(list(enumerate(self.parents.tolist()))):
            sums[parent] += sums[place]
        return sums[:-1]


def depth_first(source: str, ends: Sequence[tuple[str, str]]) -> tuple[list[tuple[int, str, str]], list[int]]:
    """Return (edge, upstream bus, downstream bus) from the source out, and the edges that close loops."""
    edges: dict[str, list[tuple[int, str, str]]] = defaultdict(list)
    for edge, (one, other) in enumerate(ends):
        edges[one].append((edge, one, other))
        edges[other].append((edge, other, one))
    tree, loops, reached, walked = [], [], {source}, set()
    waiting = edges[source][::-1]
    while waiting:
        edge, _, bus = step = waiting.pop()
        if edge in walked:
            continue
        walked.add(edge)
        if bus in reached:
            loops.append(edge)
        else:
            reached.add(bus)
            tree.append(step)
            waiting += edges[bus][::-1]
    return tree, loops
