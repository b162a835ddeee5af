"""What passes between the daemon and its supervisor. Plain data, so the fast loop needs no numerics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from voltvar.control.guidance import Plan, Proposal
from voltvar.control.relay import RelaySettings
from voltvar.control.signals import Reading


def plan_lifetime_s(period_s: float) -> float:
    return max(3 * period_s, 30.0)


class Minute(NamedTuple):
    """The first reading of a minute, with the device's position and what its relay wanted, if it has them."""

    meter: str
    time_s: float
    v_pct: float
    i_a: float | None
    p_kw: float | None
    q_kvar: float | None
    position: int | None
    wanted_pct: float | None
    planned: bool = False
    """Whether the tap stood where a plan had put it."""


@dataclass(frozen=True)
class Standing:
    """Where a device stands, and what a plan may ask of it. A generator's position is 1 if connected."""

    position: int | None
    available: bool
    steps_up: int = 0
    steps_down: int = 0
    """How far its position may go in each direction now, given its blocks and limits."""
    operations_today: int = 0


@dataclass(frozen=True)
class Request:
    """All that the supervisor ever learns of the plant."""

    now_s: float
    readings: Mapping[str, Reading]
    standings: Mapping[str, Standing]
    settings: Mapping[str, RelaySettings]
    minutes: Mapping[str, Sequence[Minute]] = field(default_factory=dict)
    """The journal's records of any tap changer whose settings are due for review."""
    wants_picture: bool = False


@dataclass(frozen=True)
class Estimate:
    """The feeder as the supervisor believes it to be."""

    loss_kw: float
    load_kw: float
    out_of_band_kw: float
    lowest_pct: float
    highest_pct: float
    disagreement_pct: float
    """The largest gap between a metered voltage and the fitted model's."""


@dataclass(frozen=True)
class Outlook:
    """What the plan expects some time ahead."""

    ahead_s: float
    load_kw: float
    generation_kw: float
    loss_kw: float
    lowest_pct: float
    highest_pct: float
    positions: Mapping[str, int]


@dataclass(frozen=True)
class Advice:
    plan: Plan | None = None
    proposals: tuple[Proposal, ...] = ()
    notes: tuple[tuple[str | None, str], ...] = ()
    """(device, text) pairs for the journal."""
    disagreement: str | None = None
    """Why the model cannot be trusted now."""
    estimate: Estimate | None = None
    outlook: tuple[Outlook, ...] = ()
    picture: Mapping[str, Any] | None = None
    """For the console, as JSON-ready data."""
