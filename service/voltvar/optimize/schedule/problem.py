"""What a plan must achieve, and with what."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from voltvar.grid.case import Case
from voltvar.grid.network import Floats, Layout, Network, OperatingPoint
from voltvar.grid.positions import device_names, position_ranges
from voltvar.optimize.objective import Objective

Setting = tuple[int, ...]
"""Every discrete position of one period: the taps, the capacitor steps, then 1 for each closed switch."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the objective, plus `contingency_weight` x the losses with every generator tripped."""

    network: Network
    day: OperatingPoint
    """One column for each period. Its `generator_kw` is the power available."""
    hours: tuple[float, ...]
    """What each period is called."""
    period_h: float = 1.0
    voltage_limits_pu: tuple[float, float] = (0.95, 1.05)
    loss_cost_per_kwh: float = 0.05
    contingency_weight: float = 0.01
    move_cost: float = 0.05
    states: int = 2
    """2: the limits also hold with every generator tripped. 1: only in the normal state."""
    objective: Literal["losses", "energy"] = "losses"
    """With "energy", what the loads take is priced like the losses."""
    start: tuple[int | None, ...] | None = None
    """The positions before the first period, ordered as a Setting. From None the first move is free."""
    max_moves: tuple[int | None, ...] | None = None
    """The most moves that each device may make, ordered as a Setting."""
    switching: bool = True
    loads_only: bool = False
    """Hold the voltage limits only where loads are connected."""
    current_limits: bool = True
    case: Case | None = None
    """The case folder behind `network`, if it is one. The exact model needs it."""

    @cached_property
    def prices(self) -> Objective:
        return Objective(float(self.objective == "energy"), self.move_cost / self.loss_cost_per_kwh)

    @cached_property
    def device_names(self) -> tuple[str, ...]:
        return device_names(self.network)

    @cached_property
    def position_ranges(self) -> tuple[Floats, Floats]:
        """The lowest and the highest position that each device can reach, ordered as a Setting."""
        lowest, highest = position_ranges(self.network)
        given, reach = np.clip(self.given_positions, lowest, highest), self.move_limits
        return np.fmax(lowest, given - reach), np.fmin(highest, given + reach)

    @property
    def stepped(self) -> int:
        """How many of a Setting's positions are taps or capacitor steps."""
        return len(self.network.regulators) + len(self.network.capacitors)

    @cached_property
    def given_positions(self) -> Floats:
        """`start` with NaN for None."""
        return np.array(self.start or (None,) * len(self.device_names), dtype=float)

    @cached_property
    def move_limits(self) -> Floats:
        """`max_moves` with infinity for None."""
        limits = self.max_moves or (None,) * len(self.device_names)
        return np.array([np.inf if limit is None else limit for limit in limits], dtype=float)

    @cached_property
    def standing(self) -> Setting:
        """Where the devices stand: as given, or else as the network has them, on the nearest step."""
        now = self.network.start
        positions = np.clip(np.rint([*now.taps, *now.steps, *now.closed]), *self.position_ranges)
        return as_setting(np.where(np.isnan(self.given_positions), positions, self.given_positions))

    @cached_property
    def curtailable(self) -> tuple[bool, ...]:
        """The generators whose power is lost if it is not taken. A plan curtails them last."""
        return tuple(unit.kind == "pvsystem" or unit.daily is not None for unit in self.network.generators)

    def layout(self, setting: Setting) -> Layout:
        return tuple(map(bool, setting[self.stepped :]))

    def can_reach(self, layout: Layout) -> bool:
        """Say whether the switches' move limits allow this layout at all."""
        lowest, highest = (ends[self.stepped :] for ends in self.position_ranges)
        return bool(((lowest <= layout) & (layout <= highest)).all())

    def moves(self, settings: list[Setting]) -> Floats:
        """Count each device's moves."""
        return np.asarray(np.nansum(np.abs(np.diff([self.given_positions, *settings], axis=0)), axis=0))

    def point(self, conditions: OperatingPoint, controls: Floats, closed: Layout) -> OperatingPoint:
        """Set the controls (taps, steps, kW, kvar) in one period's conditions."""
        taps, stepped = len(self.network.regulators), self.stepped
        kvar = stepped + len(self.network.generators)
        return replace(
            conditions,
            taps=controls[:taps],
            steps=controls[taps:stepped],
            closed=closed,
            generator_kw=controls[stepped:kvar],
            generator_kvar=controls[kvar:],
        )


def as_setting(positions: Floats) -> Setting:
    return tuple(np.rint(positions).astype(int).tolist())


def tripped(point: OperatingPoint) -> OperatingPoint:
    nothing = np.zeros_like(point.generator_kw)
    return replace(point, generator_kw=nothing, generator_kvar=nothing)
