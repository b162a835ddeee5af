"""The next move: whole steps n that must serve several scenarios s, and setpoints u chosen anew in each.

    minimise  sum_s chance_s [ g_s.x + x.H.x / 2 + sum_rows price x huber(excess of the row) ],  x = (n, u_s)

The price of a row that leaves its band grows with the square of the excess, then in a straight line. The cost
is convex in the steps, so its slope bounds what any move can gain, and most moves are dismissed unsolved.

The setpoints that are sent out are solved by OSQP, in `setpoints.py`, warm-started from here. The search
tries tens of moves for each plan, and prices them with the Newton kernel below.
`benchmarks/dispatch_solver.py` compares the two.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from voltvar.compiling import compiled
from voltvar.grid.network import Floats, Mask

_NEWTON_STEPS = 30
_TOLERANCE_KW = 1e-4
_TRIALS_PER_ROUND = 40
_ROUNDS = 40


@dataclass(frozen=True, eq=False)
class DispatchProblem:
    """Variables are changes: first the whole steps, then the setpoints. Costs are in kW."""

    steps: int
    """How many variables are whole steps."""
    slopes: Floats
    """Watched quantities by variables."""
    low: Floats
    high: Floats
    price: Floats
    """Scenarios by bands by quantities: how far each may change, and the price of its excess squared."""
    straight_from: float
    gradient: Floats
    """Scenarios by variables."""
    curvature: Floats
    least: Floats
    most: Floats
    """Scenarios by setpoints."""
    chance: Floats


@dataclass(frozen=True, eq=False)
class Choice:
    steps: Floats
    setpoints: Floats
    """Scenarios by setpoints."""
    cost_kw: float
    slope_kw: Floats
    """Of the cost, for each whole step."""

    @property
    def changes(self) -> Floats:
        """Scenarios by variables."""
        return np.hstack([np.tile(self.steps, (len(self.setpoints), 1)), self.setpoints])


Solver = Callable[[DispatchProblem, Floats, Floats | None], Choice]
"""Finds the best setpoints for some steps, starting from other setpoints if it is given any."""


def with_steps(problem: DispatchProblem, steps: Floats, start: Floats | None = None) -> Choice:
    """The best setpoints for these steps, by the Newton kernel."""
    return _choice(problem, steps, start, _NEWTON_STEPS)


def priced(problem: DispatchProblem, steps: Floats, setpoints: Floats) -> Choice:
    """These steps and setpoints as they are, with their cost."""
    return _choice(problem, steps, setpoints, 0)


def _choice(problem: DispatchProblem, steps: Floats, start: Floats | None, iterations: int) -> Choice:
    count = problem.steps
    setpoints = np.clip(0.0 if start is None else start, problem.least, problem.most)
    shift = problem.slopes[:, :count] @ steps
    own = np.ascontiguousarray(problem.slopes[:, count:])
    curvature = np.ascontiguousarray(problem.curvature[count:, count:])
    coupled = problem.curvature[:, :count] @ steps
    gradient = problem.gradient[:, count:] + coupled[count:]
    costs, marginal = np.zeros(len(setpoints)), np.zeros((len(setpoints), len(shift)))
    for s in range(len(setpoints)):
        bands = (problem.low[s], problem.high[s], problem.price[s], problem.straight_from)
        box = (problem.least[s], problem.most[s])
        costs[s] = _minimise(
            own, shift, *bands, gradient[s], curvature, *box, setpoints[s], marginal[s], iterations
        )
    chance = problem.chance
    linear = chance @ problem.gradient[:, :count]
    cost_kw = chance @ costs + (linear + chance.sum() * coupled[:count] / 2) @ steps
    slope_kw = linear + chance.sum() * coupled[:count] + chance @ marginal @ problem.slopes[:, :count]
    return Choice(
        steps, setpoints, float(cost_kw), slope_kw + problem.curvature[:count, count:] @ (chance @ setpoints)
    )


def while_stepping(
    problem: DispatchProblem, steps: Floats, start: Floats, solve: Solver = with_steps
) -> Choice:
    """The best setpoints that serve both before these steps and after them."""
    shift = problem.slopes[:, : problem.steps] @ steps
    narrowed = replace(
        problem, low=problem.low - np.minimum(shift, 0), high=problem.high - np.maximum(shift, 0)
    )
    return solve(narrowed, np.zeros(problem.steps), start)


def search(
    problem: DispatchProblem,
    staying: Choice,
    moves: Floats,
    price_kw: Floats,
    down: Floats,
    up: Floats,
    solve: Solver = with_steps,
) -> Choice:
    """Add the best of `moves` (rows of steps) while one gains more than the `price_kw` of its steps."""
    best, best_kw = staying, staying.cost_kw
    for _ in range(_ROUNDS):
        here = best
        targets = here.steps + moves
        prices_kw = abs(targets) @ price_kw
        at_best_kw = here.cost_kw + moves @ here.slope_kw + prices_kw
        at_best_kw[((targets < -down) | (targets > up)).any(axis=1)] = np.inf
        hopeful = np.flatnonzero(at_best_kw < best_kw - _TOLERANCE_KW)
        for _ in range(_TRIALS_PER_ROUND):
            if not len(hopeful):
                break
            index = hopeful[np.argmin(at_best_kw[hopeful])]
            trial = solve(problem, targets[index], here.setpoints)
            if trial.cost_kw + prices_kw[index] < best_kw - _TOLERANCE_KW:
                best, best_kw = trial, trial.cost_kw + prices_kw[index]
            # Every trial is one more plane that the cost lies above.
            plane_kw = trial.cost_kw + (targets[hopeful] - trial.steps) @ trial.slope_kw + prices_kw[hopeful]
            at_best_kw[hopeful] = np.maximum(at_best_kw[hopeful], plane_kw)
            hopeful = hopeful[at_best_kw[hopeful] < best_kw - _TOLERANCE_KW]
        if best is here:
            break
    return best


@compiled
def _price(
    change: Floats,
    low: Floats,
    high: Floats,
    price: Floats,
    straight_from: float,
    marginal: Floats,
    second: Floats,
) -> float:
    """Also fills in each quantity's slope, and a curvature that is never below the true one."""
    total = 0.0
    marginal[:] = 0.0
    second[:] = 0.0
    for band in range(low.shape[0]):
        for row in range(len(change)):
            for excess, side in ((change[row] - high[band, row], 1.0), (low[band, row] - change[row], -1.0)):
                if excess > 0.0:
                    bent = min(excess, straight_from)
                    total += price[band, row] * bent * (2 * excess - bent)
                    marginal[row] += 2 * side * price[band, row] * bent
                    second[row] += 2 * price[band, row] * bent / excess
    return total


@compiled
def _minimise(
    slopes: Floats,
    shift: Floats,
    low: Floats,
    high: Floats,
    price: Floats,
    straight_from: float,
    gradient: Floats,
    curvature: Floats,
    least: Floats,
    most: Floats,
    x: Floats,
    marginal: Floats,
    iterations: int,
) -> float:
    """Newton's method in a box. Improves `x` in place, leaves each quantity's slope in `marginal`."""
    rows, size = slopes.shape
    second, change, along = np.empty(rows), shift.copy(), np.empty(rows)
    _add_product(change, slopes, x)
    penalty = _price(change, low, high, price, straight_from, marginal, second)
    for _ in range(iterations):
        smooth = gradient.copy()
        _add_product(smooth, curvature, x)
        slope, hessian = smooth.copy(), curvature.copy()
        for row in range(rows):
            if second[row] > 0.0:
                for i in range(size):
                    slope[i] += marginal[row] * slopes[row, i]
                    for j in range(size):
                        hessian[i, j] += second[row] * slopes[row, i] * slopes[row, j]
        step = _box_step(hessian, slope, least - x, most - x)
        promised = -(slope * step).sum()
        if promised < _TOLERANCE_KW:
            break
        along[:] = 0.0
        _add_product(along, slopes, step)
        bent = np.zeros(size)
        _add_product(bent, curvature, step)
        linear, quadratic, length = (smooth * step).sum(), (bent * step).sum() / 2, 1.0
        while True:
            after = _price(change + length * along, low, high, price, straight_from, marginal, second)
            if (
                after - penalty + length * (linear + length * quadratic) <= -1e-4 * length * promised
                or length < 1e-6
            ):
                break
            length /= 2
        x += length * step
        change += length * along
        penalty = after
    half = gradient.copy()
    _add_product(half, curvature, x / 2)
    return float(penalty + (half * x).sum())


@compiled
def _add_product(total: Floats, matrix: Floats, vector: Floats) -> None:
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            total[row] += matrix[row, column] * vector[column]


@compiled
def _box_step(hessian: Floats, slope: Floats, least: Floats, most: Floats) -> Floats:
    """Minimise a quadratic from 0 within a box, by active sets."""
    size = len(slope)
    step = np.zeros(size)
    held = ((least >= 0.0) & (slope > 0.0)) | ((most <= 0.0) & (slope < 0.0)) | (least >= most)
    for _ in range(4 * size):
        residual = slope.copy()
        _add_product(residual, hessian, step)
        ahead = _solve_free(hessian, residual, held)
        length, blocker = 1.0, -1
        for i in range(size):
            room = (most[i] if ahead[i] > 0.0 else least[i]) - step[i]
            if ahead[i] != 0.0 and room / ahead[i] < length:
                length, blocker = max(room / ahead[i], 0.0), i
        step += length * ahead
        if blocker >= 0:
            held[blocker] = True
            continue
        _add_product(residual, hessian, ahead)
        freed, gain = -1, _TOLERANCE_KW / 10
        for i in range(size):
            room = (least[i] if residual[i] > 0.0 else most[i]) - step[i]
            if held[i] and -residual[i] * room > gain:
                freed, gain = i, -residual[i] * room
        if freed < 0:
            break
        held[freed] = False
    return step


@compiled
def _solve_free(hessian: Floats, residual: Floats, held: Mask) -> Floats:
    """The Newton step over the variables that are not held."""
    free, step = np.flatnonzero(~held), np.zeros(len(residual))
    if len(free):
        matrix = hessian[free][:, free].copy()
        for i in range(len(free)):
            matrix[i, i] = matrix[i, i] * (1 + 1e-9) + 1e-12
        step[free] = np.linalg.solve(matrix, -residual[free])
    return step
