"""What the slow loop proposes to the fast one. All of it expires."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Self

from voltvar.control.relay import RelaySettings


@dataclass(frozen=True)
class TapGuide:
    """Go from one position to another, then hold still while the voltage stays between the two bounds."""

    from_position: int
    to_position: int
    low_pct: float
    high_pct: float
    swing_pct: float = 0.0
    """How far a cloud can move the voltage before the inverters answer. Within it, a step waits its delay."""


@dataclass(frozen=True)
class GeneratorGuide:
    """Reactive power that follows the sun between plans, and keeps the voltage between two bounds."""

    curve: tuple[tuple[float, float], ...]
    """(kW, kvar) points in rising order of kW, joined by straight lines and flat beyond the ends."""
    p_pct: float
    low_pct: float
    high_pct: float
    kvar_per_pct: float

    def q_kvar(self, p_kw: float) -> float:
        for (low_kw, low_kvar), (high_kw, high_kvar) in pairwise(self.curve):
            if p_kw < high_kw:
                return low_kvar + (high_kvar - low_kvar) * max(p_kw - low_kw, 0.0) / (high_kw - low_kw)
        return self.curve[-1][1]


@dataclass(frozen=True)
class Plan:
    expires_s: float
    reason: str
    taps: Mapping[str, TapGuide] = field(default_factory=dict)
    modules: Mapping[str, int] = field(default_factory=dict)
    generators: Mapping[str, GeneratorGuide] = field(default_factory=dict)


@dataclass(frozen=True)
class Retuning:
    """New relay settings for one tap changer, which stand for `lasts_s` once adopted."""

    device: str
    settings: RelaySettings
    lasts_s: float


@dataclass(frozen=True)
class Switching:
    """Switch operations in a checked order, valid only from the layout `closed`."""

    closed: Mapping[str, bool]
    steps: tuple[tuple[str, bool], ...]


@dataclass(frozen=True)
class Proposal:
    """A change that may wait for an operator. The same change always has the same `id`."""

    id: str
    summary: str
    benefit: str
    expires_s: float
    change: Retuning | Switching

    @classmethod
    def of(cls, change: Retuning | Switching, summary: str, benefit: str, expires_s: float) -> Self:
        return cls(
            hashlib.sha256(repr(change).encode()).hexdigest()[:16], summary, benefit, expires_s, change
        )
