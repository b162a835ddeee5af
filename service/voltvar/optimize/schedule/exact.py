"""The exact planner: a mixed-integer cone programme for SCIP. It is the reference, for small cases."""

import warnings
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from voltvar.errors import InputError, NoSolutionError
from voltvar.optimize.schedule._cone import ConePeriod, Feeder
from voltvar.optimize.schedule._period import Period, Study, Trial
from voltvar.optimize.schedule.fast import plan_fast
from voltvar.optimize.schedule.problem import Problem, as_setting
from voltvar.optimize.schedule.result import DayPlan, checked_plan

# Left to its defaults SCIP spends minutes on cuts and strong branching at the root, where the tree is small.
_SCIP = {
    "limits/gap": 1e-5,
    "separating/maxroundsroot": 15,
    "separating/maxrounds": 2,
    "separating/aggregation/freq": -1,
    "heuristics/mpec/freq": -1,
    "propagating/obbt/freq": -1,
    "presolving/maxrestarts": 0,
    "branching/pscost/priority": 100_000,
}


def plan_exact(problem: Problem, time_limit_s: float = 600.0) -> DayPlan:
    """Solve a case to optimality, and check the plan by AC power flow in both states.

    If the model proves that no setting meets the limits, this returns the fast planner's least violation.
    """
    feeder, study = Feeder(problem), Study(problem)
    network = problem.network
    closed = len(network.branches) - study.layout.count(False)
    if closed != len(network.bus_nodes) - 1:
        raise InputError("the exact model needs a radial feeder with every bus fed", file=network.path)
    layout = None if study.switching and network.switches else study.layout
    periods = [ConePeriod(feeder, feeder.level(t), layout, integer=True) for t in range(len(problem.hours))]
    moves, constraints = _moves(problem, periods)
    programme = cp.Problem(
        cp.Minimize(sum(period.cost_kw for period in periods) + study.move_kw * moves),
        [*constraints, *(each for period in periods for each in period.constraints)],
    )
    status = _solve(programme, time_limit_s)
    if status == "infeasible":
        plan = plan_fast(problem, time_limit_s, study.flow)
        return replace(
            plan, notes=(*plan.notes, "the exact model has no solution; this plan is the fast planner's")
        )
    trials = [_settled(problem, period, cone) for period, cone in zip(study.periods, periods, strict=True)]
    plan = checked_plan(study, trials, method="exact", timed_out=status == "timelimit")
    return replace(plan, cone_slack_pct=max(period.slack_pct() for period in periods))


def _moves(problem: Problem, periods: list[ConePeriod]) -> tuple[Any, list[Any]]:
    total, constraints = cp.Constant(0), []
    for device, (given, limit) in enumerate(zip(problem.given_positions, problem.move_limits, strict=True)):
        positions = [given] * (not np.isnan(given)) + [period.positions[device] for period in periods]
        if len(positions) > 1:
            moves = cp.norm1(cp.diff(cp.hstack(positions)))
            total += moves
            constraints += [moves <= limit] if np.isfinite(limit) else []
    return total, constraints


def _solve(programme: Any, time_limit_s: float) -> str:
    """Return SCIP's own word for how it ended."""
    options = {"scip_params": {**_SCIP, "limits/time": time_limit_s}}
    with warnings.catch_warnings():
        # cvxpy calls a solution inaccurate when SCIP stops at a limit, even the one on the gap.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            programme.solve(solver=cp.SCIP, **options)
        except (cp.SolverError, KeyError):
            raise NoSolutionError(
                f"SCIP found no schedule in {time_limit_s:g} s: raise --time-limit, or use the fast planner"
            ) from None
    if programme.status not in cp.settings.SOLUTION_PRESENT:
        return "infeasible"
    return str(programme.solver_stats.extra_stats["scip_status"])


def _settled(problem: Problem, period: Period, cone: ConePeriod) -> Trial:
    """Keep SCIP's positions. Where its tolerance or a loose cone hides a violation, mend the setpoints."""
    positions, setpoints = cone.controls()
    setting = as_setting(positions)
    controls = period.space.clipped(np.concatenate([setting[: problem.stepped], setpoints]))
    trial = period.attempt(setting, controls)
    if trial.violation_pu and (model := period.model(controls, problem.layout(setting))):
        trial = period.attempt(setting, controls, model)
        if model := period.model(trial.controls, problem.layout(setting)):
            trial = period.attempt(setting, model.dispatch(controls[: problem.stepped]).controls, model)
    return trial
