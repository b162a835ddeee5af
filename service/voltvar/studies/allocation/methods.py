"""The two allocation methods. Both alternate a linear program with a power flow, which has the last word."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog, milp

from voltvar.errors import NoSolutionError
from voltvar.studies.allocation.meshed import Floats, Integers
from voltvar.studies.allocation.problem import AllocatedFlow, AllocationProblem

Solver = Literal["simplex", "interior-point"]

TOLERANCE_PU = 1e-5

_FEASIBLE_PU = 5e-7
_MAX_ROUNDS = 80
_CORRECTIONS = 5
_ROWS_AT_ONCE = 40
_NEAR_PU = 0.01
_SPARE_SITES = 12
_BANK_ROUNDS = 20
_BANK_SECONDS = 60.0
# A good set of banks comes quickly; proving that none is smaller can take minutes.
_BANK_EFFORT = {"node_limit": 300, "mip_rel_gap": 0.01, "time_limit": 20.0}
_COLLAPSED = (
    "the network has no power flow solution: Newton's method does not converge, "
    "so the load is probably beyond what it can carry"
)


@dataclass(frozen=True)
class Allocation:
    before: AllocatedFlow | None  # None where the network as it stands has no solution
    after: AllocatedFlow
    totals_pu: tuple[float, ...]  # after each round

    @property
    def total_pu(self) -> float:
        return float(abs(self.after.q_pu).sum())


@dataclass(frozen=True)
class AllocationOptions:
    reactors: bool = False
    solver: Solver = "simplex"
    progress: Callable[[float], None] = lambda fraction: None


def incremental(problem: AllocationProblem, options: AllocationOptions) -> Allocation:
    """The published method: add what the decoupled sensitivities ask for, and never take any back."""
    point = before = problem.solve(np.zeros(len(problem.candidates)))
    totals: list[float] = []
    while point is not None:
        if _excess(problem, point).max(initial=0) <= TOLERANCE_PU:
            return Allocation(before, point, tuple(totals))
        slopes = _slopes(problem, point, decoupled=True)
        lowest = np.full(len(point.q_pu), -np.inf if options.reactors else 0.0)
        step = _least(problem, point.voltages_pu[problem.watched], slopes, (lowest, np.inf), options.solver)
        if len(totals) == _MAX_ROUNDS or abs(step).sum() < 1e-9:
            raise _unreachable(problem, point, options, "the incremental method cannot")
        point = problem.solve(point.q_pu + step)
        totals += [] if point is None else [_total(problem, point)]
        options.progress(1 - 0.6 ** len(totals))
    raise NoSolutionError(f"{_COLLAPSED}. The method `minimum` can start from such a network")


def minimum(
    problem: AllocationProblem, options: AllocationOptions, bank_pu: float | None = None
) -> Allocation:
    """Find the least total, by linear programs on the exact sensitivities inside a trust region."""
    before = problem.solve(np.zeros(len(problem.costs)))
    start = before or _holding(problem, np.ones(len(problem.nodes)), options)
    if start is None:
        raise NoSolutionError(_COLLAPSED)
    point, totals = _descend(problem, start, options)
    if _excess(problem, point).max(initial=0) > TOLERANCE_PU:
        prefix = "" if before else "the network has no power flow solution as it stands, and "
        raise _unreachable(problem, point, options, f"{prefix}no allocation was found to")
    if bank_pu is not None and _total(problem, point) > 0:
        point = _whole_banks(problem, point, bank_pu, options)
        totals.append(_total(problem, point))
    return Allocation(before, point, tuple(totals))


def _total(problem: AllocationProblem, point: AllocatedFlow) -> float:
    return float(abs(point.q_pu) @ problem.costs)


def _slopes(problem: AllocationProblem, point: AllocatedFlow, *, decoupled: bool = False) -> Floats:
    """Reactive power acts locally. Dropping its faint, distant effects keeps the linear programs sparse."""
    slopes = point.sensitivities(decoupled)[problem.watched]
    return np.where(abs(slopes) > 1e-4 * abs(slopes).max(axis=1, keepdims=True, initial=0), slopes, 0.0)


def _excess(problem: AllocationProblem, point: AllocatedFlow) -> Floats:
    (low, high), voltages_pu = problem.limits_pu, point.voltages_pu[problem.watched]
    return np.maximum(0, np.maximum(low - voltages_pu, voltages_pu - high))


def _rank(problem: AllocationProblem, point: AllocatedFlow) -> tuple[float, float]:
    excess = _excess(problem, point)
    return float(excess[excess > _FEASIBLE_PU].sum()), _total(problem, point)


def _is_better(trial: tuple[float, float], present: tuple[float, float]) -> bool:
    if present[0]:
        return trial[0] < present[0] * (1 - 1e-3)
    return not trial[0] and trial[1] < present[1] * (1 - 1e-7)


def _holding(
    problem: AllocationProblem, voltages_pu: Floats, options: AllocationOptions
) -> AllocatedFlow | None:
    q_pu = problem.holding(voltages_pu)
    return None if q_pu is None else problem.solve(q_pu if options.reactors else np.maximum(q_pu, 0))


def _brought_inside(
    problem: AllocationProblem, point: AllocatedFlow, options: AllocationOptions
) -> AllocatedFlow | None:
    """Hold each candidate at the nearest voltage within the limits, if that leaves no bus outside them."""
    held = _holding(problem, np.clip(point.voltages_pu, *problem.limits_pu), options)
    return None if held is None or _rank(problem, held)[0] else held


def _descend(
    problem: AllocationProblem, point: AllocatedFlow, options: AllocationOptions
) -> tuple[AllocatedFlow, list[float]]:
    """Return the best point reached, and the total after each round that improved on the last."""
    totals: list[float] = []
    radius = np.inf
    slopes = _slopes(problem, point)
    for done in range(_MAX_ROUNDS if problem.candidates else 0):
        options.progress(1 - 0.85**done)
        if _rank(problem, point) == (0, 0):
            break
        trial, size = _step(problem, point, slopes, radius, options)
        if size < 1e-6 * _total(problem, point) + 1e-10:
            break
        if trial is None or _rank(problem, trial)[0]:
            trial = _brought_inside(problem, trial or point, options) or trial
        if trial is not None and _is_better(_rank(problem, trial), _rank(problem, point)):
            point, slopes = trial, _slopes(problem, trial)
            totals.append(_total(problem, point))
            radius = max(radius, 2 * size)
        else:
            radius = size / 3
    return point, totals


def _step(
    problem: AllocationProblem,
    point: AllocatedFlow,
    slopes: Floats,
    radius: float,
    options: AllocationOptions,
) -> tuple[AllocatedFlow | None, float]:
    """Return the next point and the size of the step.

    From a feasible point, the curvature that a step meets is fed back into the same linear program.
    """
    own = np.tile([-np.inf if options.reactors else 0, np.inf], (len(problem.candidates), 1))
    least, most = np.vstack([own, problem.device_ranges]).T
    bounds = np.maximum(point.q_pu - radius, least), np.minimum(point.q_pu + radius, most)
    trial: AllocatedFlow | None = point
    for _ in range(1 if _rank(problem, point)[0] else _CORRECTIONS):
        assert trial is not None
        at_zero_pu = trial.voltages_pu[problem.watched] - slopes @ trial.q_pu
        q_pu = _least(problem, at_zero_pu, slopes, bounds, options.solver)
        trial = problem.solve(q_pu)
        if trial is None or not _rank(problem, trial)[0] or _total(problem, trial) >= _total(problem, point):
            break
    return trial, float(abs(q_pu - point.q_pu).max())


def _least(
    problem: AllocationProblem,
    at_zero_pu: Floats,
    slopes: Floats,
    bounds: tuple[Floats, Floats | float],
    solver: Solver,
) -> Floats:
    """Minimise the sum of |q| with `at_zero + slopes q` within the limits, or as near as it can come.

    Few limits bind, so rows join the program only once a solution breaks them.
    """
    (low, high), count = problem.limits_pu, slopes.shape[1]
    least, most = bounds[0], np.broadcast_to(bounds[1], count)
    split = np.maximum(0, np.column_stack([np.concatenate([least, -most]), np.concatenate([most, -least])]))
    used = split[:, 1] > 0
    signs = sparse.hstack([sparse.eye_array(count), -sparse.eye_array(count)], format="csc")[:, used]
    penalty = 1e4 / max(float(np.median(abs(slopes).max(axis=0))), 1e-9) if count else 0.0
    q_pu = np.clip(0, least, most)
    sides = np.zeros((2, len(at_zero_pu)), dtype=bool)
    while True:
        voltages = at_zero_pu + slopes @ q_pu
        broken = np.where(sides, 0, np.array([low - voltages, voltages - high])).ravel()
        worst = np.argsort(-broken)[: _ROWS_AT_ONCE + sides.sum()]
        if not count or broken.max(initial=0) <= 1e-9:
            return np.asarray(q_pu)
        sides.flat[worst[broken[worst] > 1e-9]] = True
        rows = np.vstack([-slopes[sides[0]], slopes[sides[1]]]) @ signs
        # In percent, so that the solver's tolerance is well under ours.
        result = linprog(
            np.concatenate([np.tile(problem.costs, 2)[used], np.full(len(rows), penalty / 100)]),
            A_ub=sparse.hstack([sparse.csr_array(100 * rows), -sparse.eye_array(len(rows))]),
            b_ub=100 * np.concatenate([at_zero_pu[sides[0]] - low, high - at_zero_pu[sides[1]]]),
            bounds=np.vstack([split[used], np.tile([0, np.inf], (len(rows), 1))]),
            method="highs-ds" if solver == "simplex" else "highs-ipm",
        )
        if result.x is None:
            raise NoSolutionError(f"the linear program failed: {result.message}")
        q_pu = signs @ result.x[: used.sum()]


def _whole_banks(
    problem: AllocationProblem, point: AllocatedFlow, bank_pu: float, options: AllocationOptions
) -> AllocatedFlow:
    """Try the buses of the exact answer and those that act most like them; failing that, every candidate."""
    slopes, used = _slopes(problem, point), abs(point.q_pu) > 1e-7
    directions = slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-12)
    likeness = (directions.T @ directions[:, used]).max(axis=1) + used
    for count in sorted({min(used.sum() + _SPARE_SITES, len(used)), len(used)}):
        if found := _banks_at(problem, point, bank_pu, np.argsort(-likeness)[:count], options):
            return found
    raise NoSolutionError("found no set of whole banks of that size within the limits; try smaller banks")


def _banks_at(
    problem: AllocationProblem,
    point: AllocatedFlow,
    bank_pu: float,
    sites: Integers,
    options: AllocationOptions,
) -> AllocatedFlow | None:
    """Voltage is concave in reactive power, so a tangent to a lower limit cuts off no answer and is kept."""
    (low, high), placed = problem.limits_pu, bank_pu * np.eye(len(point.q_pu))[:, sites]
    if options.reactors:
        placed = np.hstack([placed, -placed])
    floors: list[LinearConstraint] = []
    ceilinged, ones = np.zeros(len(problem.watched), dtype=bool), np.ones(placed.shape[1])
    # Far beyond the exact answer, the tangents say nothing about the network.
    sane = LinearConstraint(ones, ub=2 * _total(problem, point) / bank_pu + len(sites))
    deadline_s = time.monotonic() + _BANK_SECONDS
    while time.monotonic() < deadline_s and len(floors) < _BANK_ROUNDS:
        voltages, slopes = point.voltages_pu[problem.watched], _slopes(problem, point)
        at_zero, per_bank = 100 * (voltages - slopes @ point.q_pu), 100 * slopes @ placed
        lowest = np.argsort(voltages)[: min(4 * _ROWS_AT_ONCE, (voltages < low + _NEAR_PU).sum() + 1)]
        ceilinged |= voltages > high - _NEAR_PU
        floors.append(LinearConstraint(per_bank[lowest], lb=100 * low - at_zero[lowest]))
        ceiling = LinearConstraint(per_bank[ceilinged], ub=100 * high - at_zero[ceilinged])
        result = milp(
            ones, integrality=ones, constraints=[*floors, ceiling, sane], options=dict(_BANK_EFFORT)
        )
        if result.x is None or (trial := problem.solve(placed @ np.rint(result.x))) is None:
            return None
        if _excess(problem, point := trial).max() <= TOLERANCE_PU:
            return point
    return None


def _unreachable(
    problem: AllocationProblem, point: AllocatedFlow, options: AllocationOptions, subject: str
) -> NoSolutionError:
    excess, (low, high) = _excess(problem, point), problem.limits_pu
    worst = problem.watched[np.argsort(-excess)[: min(5, int((excess > TOLERANCE_PU).sum()))]]
    listed = ", ".join(f"{problem.nodes[node]} at {point.voltages_pu[node]:.4f}" for node in worst)
    too_high = not options.reactors and bool((point.voltages_pu[worst] > high).any())
    hint = "allow reactors with --reactors" if too_high else "try other candidates or wider limits"
    return NoSolutionError(
        f"no solution: {subject} bring every voltage within {low:g} to {high:g} pu. "
        f"The nearest leaves {(excess > TOLERANCE_PU).sum()} outside: {listed}; {hint}"
    )
