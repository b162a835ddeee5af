"""What passes between the daemon and its supervisor. Plain data, so the fast loop needs no numerics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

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


class Totals(NamedTuple):
    """What a feeder did over some time. The energy is that of the loads and the losses together."""

    energy_kwh: float = 0.0
    loss_kwh: float = 0.0
    operations: int = 0
    out_of_band_kwh: float = 0.0


class EstimatedSaving(NamedTuple):
    """A model's estimate, never a measurement, of the same time under plans and without them.

    In advisory the baseline is what happened. In auto it is what the site file's relay settings would do.
    """

    mode: Literal["advisory", "auto"]
    seconds: float
    optimised: Totals
    baseline: Totals

    @property
    def energy_saved_kwh(self) -> float:
        return self.baseline.energy_kwh - self.optimised.energy_kwh

    @property
    def energy_saved_pct(self) -> float:
        return 100 * self.energy_saved_kwh / self.baseline.energy_kwh if self.baseline.energy_kwh else 0.0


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
    wall_s: float | None = None
    """The calendar's time at `now_s`."""
    bellwethers: Sequence[tuple[str, Reading]] = ()
    """The smart meters' readings that have come since the last request, each at the time of its stamp."""
    learnt: str | None = None
    """The last `Advice.learnt`, for a supervisor that has just started."""
    compared_as: Literal["advisory", "auto"] | None = None
    """Whether plans are only advice or are followed. With None, no saving is estimated."""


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
    odd_meters: Mapping[str, str] = field(default_factory=dict)
    """The meters that the estimate has set aside, each with the reason."""
    learnt: str | None = None
    """Now and then, what should outlive a restart, as JSON with a format of its own."""
    saving: EstimatedSaving | None = None
    """For the time since the last request."""
