"""A proven lower bound on a case's objective, from the cone model with fractions of a step allowed.

Each radial layout is relaxed on its own, which is far tighter than letting a switch be half closed. A
layout's relaxed cost is convex in the load level, so one solve gives a tangent that bounds every other period
too. The cheapest way through these bounds, paying for switch moves, is a bound at any time; solves are spent
only where that way leads.
"""

import time
import warnings
from dataclasses import dataclass
from functools import cache

import cvxpy as cp
import numpy as np

from voltvar.grid.network import Floats, Layout
from voltvar.optimize.schedule._cone import ConePeriod, Feeder
from voltvar.optimize.schedule._paths import Trellis
from voltvar.optimize.schedule._period import Study
from voltvar.optimize.schedule.result import DayPlan

_MAX_LAYOUTS = 300
# What the solver's own tolerance could hide.
_SOLVER_ERROR = 1e-5
_CLARABEL = {"max_threads": 1, "tol_gap_rel": 1e-6, "tol_feas": 1e-6, "iterative_refinement_enable": False}


@dataclass(frozen=True)
class Certificate:
    lower_bound: float
    """No plan that meets the limits has a smaller `Plan.objective`. Infinite if none can meet them."""
    gap_pct: float | None
    """None for a plan with violations."""


class _Relaxation:
    def __init__(self, feeder: Feeder, layout: Layout | None) -> None:
        self._wanted, level = cp.Parameter(), cp.Variable()
        period = ConePeriod(feeder, level, layout, integer=False)
        self._at_level = level == self._wanted
        self._programme = cp.Problem(cp.Minimize(period.cost_kw), [*period.constraints, self._at_level])
        self._feasible_at: float | None = None

    def floors(self, level: float, levels: Floats) -> Floats:
        """Solve at one load level, and return what that proves at all of `levels`."""
        self._wanted.value = level
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                self._programme.solve(solver=cp.CLARABEL, **_CLARABEL)
            except cp.SolverError:
                return np.zeros(len(levels))
        if self._programme.status == cp.INFEASIBLE:
            # The feasible levels are an interval, so all beyond this one are infeasible too.
            side = 0.0 if self._feasible_at is None else level - self._feasible_at
            return np.where((levels == level) | (side * (levels - level) > 0), np.inf, 0.0)
        if self._programme.status != cp.OPTIMAL:
            return np.zeros(len(levels))
        self._feasible_at, cost = level, float(self._programme.value)
        return cost * (1 - _SOLVER_ERROR) - float(self._at_level.dual_value) * (levels - level)


def certify(plan: DayPlan, time_limit_s: float = 120.0) -> Certificate:
    """Bound how far a case's plan can be from the best. A time limit only loosens the bound."""
    problem, deadline = plan.problem, time.monotonic() + time_limit_s
    feeder, study = Feeder(problem), Study(problem)
    found = study.layouts.around(study.layout, _MAX_LAYOUTS + 1) if study.switching else [study.layout]
    layouts: list[Layout | None] = [None] if len(found) > _MAX_LAYOUTS else [*found]
    switches = np.zeros((1, 0)) if layouts == [None] else np.array(found, dtype=float)
    levels = np.array([feeder.level(column) for column in range(len(problem.hours))])
    start = problem.given_positions[problem.stepped :][: switches.shape[1]]
    trellis = Trellis([switches] * len(levels), np.full(len(start), study.move_kw), start)
    relaxation = cache(lambda index: _Relaxation(feeder, layouts[index]))
    floors, solved = np.zeros((len(levels), len(layouts))), np.zeros((len(levels), len(layouts)), dtype=bool)
    planned = np.array([period.normal.loss_kw for period in plan.periods])
    while True:
        path, bound_kw = trellis.cheapest(list(floors))
        open_periods = [t for t, index in enumerate(path) if not solved[t, index]]
        if not open_periods or bound_kw == np.inf or time.monotonic() > deadline:
            break
        period = max(open_periods, key=lambda t: planned[t] - floors[t, path[t]])
        index = path[period]
        floors[:, index] = np.maximum(floors[:, index], relaxation(index).floors(levels[period], levels))
        solved[levels == levels[period], index] = True
    bound = bound_kw * problem.loss_cost_per_kwh * problem.period_h
    if plan.violations:
        return Certificate(bound, None)
    return Certificate(bound, max(0.0, 100 * (plan.objective - bound) / max(plan.objective, 1e-12)))
