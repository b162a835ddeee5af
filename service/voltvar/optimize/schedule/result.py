"""A finished plan. Its figures come from a fresh AC power flow of both states, not from the planner."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from voltvar.grid.customers import Customers
from voltvar.grid.flow import Solution
from voltvar.grid.network import Floats, Indices
from voltvar.optimize.schedule._limits import Breach
from voltvar.optimize.schedule._period import Study, Trial
from voltvar.optimize.schedule.problem import Problem, Setting, tripped

State = Literal["normal", "tripped"]


@dataclass(frozen=True)
class Violation:
    hour: float
    state: State
    breach: Breach


@dataclass(frozen=True, eq=False)
class PlannedPeriod:
    hour: float
    setting: Setting
    normal: Solution
    """Its `point` has the taps, steps, switches and setpoints."""
    after_trip: Solution | None
    """None only where a one-state plan has no power flow solution without its generators."""
    curtailed_kw: float


@dataclass(frozen=True, eq=False)
class DayPlan:
    problem: Problem
    periods: tuple[PlannedPeriod, ...]
    violations: tuple[Violation, ...]
    watched_nodes: Indices
    """The nodes at which the voltage limits apply."""
    method: str
    timed_out: bool
    notes: tuple[str, ...]
    cone_slack_pct: float | None = None
    """Exact model only: the share of the losses that loose cones invent, in the worst state and period."""
    watched: Customers | None = None
    """For each of `watched_nodes`, the other end of its voltage. Without this, it is ground."""

    @property
    def moves_by_device(self) -> dict[str, int]:
        counts = self.problem.moves([period.setting for period in self.periods])
        return dict(zip(self.problem.device_names, map(int, counts), strict=True))

    @property
    def moves(self) -> int:
        return sum(self.moves_by_device.values())

    @property
    def loss_kwh(self) -> float:
        return float(sum(period.normal.loss_kw for period in self.periods) * self.problem.period_h)

    @property
    def energy_kwh(self) -> float:
        """What the loads and the losses draw, from the source and the generators together."""
        return self.loss_kwh + float(
            sum(p.normal.load_kw.sum() for p in self.periods) * self.problem.period_h
        )

    @property
    def curtailed_kwh(self) -> float:
        return sum(period.curtailed_kw for period in self.periods) * self.problem.period_h

    @property
    def loss_cost(self) -> float:
        """In the normal state."""
        return self.loss_kwh * self.problem.loss_cost_per_kwh

    @property
    def objective(self) -> float:
        """What the planner minimises, less the penalties for curtailment and violations."""
        problem = self.problem
        kwh = sum(problem.prices.power_kw(period.normal) for period in self.periods) * problem.period_h
        if problem.states == 2:
            trip_kw = sum(period.after_trip.loss_kw for period in self.periods if period.after_trip)
            kwh += problem.contingency_weight * trip_kw * problem.period_h
        return float(kwh * problem.loss_cost_per_kwh + problem.move_cost * self.moves)

    def watched_pu(self, solution: Solution) -> Floats:
        """Return the voltage at each of `watched_nodes`."""
        if self.watched is None:
            return solution.magnitudes_pu[self.watched_nodes]
        return np.abs(self.watched.across(solution.voltages))

    def voltage_range_pu(self, solution: Solution) -> tuple[float, float]:
        """Return the lowest and the highest voltage where the limits apply."""
        voltages = self.watched_pu(solution) if len(self.watched_nodes) else solution.magnitudes_pu
        return float(voltages.min()), float(voltages.max())


def checked_plan(study: Study, trials: list[Trial], *, method: str, timed_out: bool) -> DayPlan:
    """Solve every period again from a cold start, in both states, and list every limit that is broken."""
    problem, flow = study.problem, study.flow
    periods, violations = [], []
    for column, (hour, trial) in enumerate(zip(problem.hours, trials, strict=True)):
        conditions = problem.day.take(column)
        point = problem.point(conditions, trial.controls, problem.layout(trial.setting))
        normal = flow.solve(point)
        states: dict[State, Solution] = {"normal": normal}
        after_trip: Solution | None = normal
        if study.checks_trip:
            after_trip = states["tripped"] = flow.solve(tripped(point))
        elif problem.network.generators:
            after_trip = flow.solve_each(tripped(point))[0]
        for state, solution in states.items():
            violations += [Violation(hour, state, breach) for breach in study.limits.breaches(solution)]
        available = np.minimum(conditions.generator_kw, [unit.kva for unit in problem.network.generators])
        curtailed_kw = float((available - point.generator_kw) @ np.array(problem.curtailable, dtype=float))
        periods.append(PlannedPeriod(hour, trial.setting, normal, after_trip, curtailed_kw))
    return DayPlan(
        problem,
        tuple(periods),
        tuple(violations),
        study.limits.nodes,
        method,
        timed_out,
        tuple(study.notes),
        watched=study.limits.voltages,
    )
