"""The generators' setpoints of a dispatch problem, as a quadratic programme for OSQP. For each scenario:

    minimise  g.u + u.H.u / 2 + sum_k price_k (a_k^2 + 2 d b_k)
    such that  row_k.u - a_k - b_k <= room_k,   b_k >= 0,   least <= u <= most

which is the Huber price of each row's excess, straight from d. Only rows that are near their limit go in.
"""

from typing import Any

import numpy as np
import osqp
from scipy import sparse

from voltvar.grid.network import Floats
from voltvar.optimize.dispatch import Choice, DispatchProblem, priced

_LEAST_ROWS = 16
_MOST_ROWS = 1024
_SCREENING_ROUNDS = 6
_KEPT_PROGRAMMES = 64
_SETTINGS = {
    "verbose": False,
    "eps_abs": 1e-4,
    "eps_rel": 1e-4,
    "max_iter": 400,
    "check_termination": 5,
    "adaptive_rho_interval": 25,
}
_USABLE = ("solved", "solved inaccurate", "maximum iterations reached")


class SetpointSolver:
    """Keep it between plans: each size of programme is set up once, and later only given new numbers."""

    def __init__(self) -> None:
        self._programmes: dict[tuple[int, int], _Programme] = {}

    def __call__(self, problem: DispatchProblem, steps: Floats, start: Floats | None = None) -> Choice:
        """The best setpoints for these steps. They never cost more than `start`."""
        first = np.clip(0.0 if start is None else start, problem.least, problem.most)
        starting = priced(problem, steps, first)
        if not first.size:
            return starting
        setpoints = np.array([self._scenario(problem, steps, s, each) for s, each in enumerate(first)])
        return min(priced(problem, steps, setpoints), starting, key=lambda each: each.cost_kw)

    def _scenario(self, problem: DispatchProblem, steps: Floats, scenario: int, setpoints: Floats) -> Floats:
        count, least, most = problem.steps, problem.least[scenario], problem.most[scenario]
        slopes, shift = problem.slopes[:, count:], problem.slopes[:, :count] @ steps
        gradient = problem.gradient[scenario, count:] + problem.curvature[count:, :count] @ steps
        # Both sides of every band, as upper limits, in units of the excess at which the price turns straight.
        unit, price = problem.straight_from, problem.price[scenario]
        rooms = np.stack([problem.high[scenario] - shift, shift - problem.low[scenario]]) / unit
        sides, bands, rows = np.nonzero((price > 0) & np.isfinite(rooms))
        rooms, prices, scales = (
            rooms[sides, bands, rows],
            price[bands, rows] * unit**2,
            (1 - 2 * sides) / unit,
        )
        chosen = np.zeros(len(rows), dtype=bool)
        for round_ in range(_SCREENING_ROUNDS):
            excess = scales * (slopes @ setpoints)[rows] - rooms
            broken = np.count_nonzero((excess > 0) & ~chosen)
            if round_ and (not broken or chosen.sum() >= _MOST_ROWS):
                break
            needed = max(int(chosen.sum()) + int(broken), _LEAST_ROWS)
            size = min(1 << (needed - 1).bit_length(), _MOST_ROWS)
            kept = np.argsort(np.where(chosen, -np.inf, -excess))[:size]
            chosen[kept] = True
            programme = self._programme(len(setpoints), size)
            programme.set_rows(scales[kept, None] * slopes[rows[kept]], rooms[kept], prices[kept])
            setpoints = programme.solve(gradient, problem.curvature[count:, count:], least, most, setpoints)
        return setpoints

    def _programme(self, setpoints: int, rows: int) -> "_Programme":
        if (setpoints, rows) not in self._programmes:
            if len(self._programmes) >= _KEPT_PROGRAMMES:
                self._programmes.clear()
            self._programmes[setpoints, rows] = _Programme(setpoints, rows)
        return self._programmes[setpoints, rows]


class _Programme:
    """The variables are u, a and b. The constraints are the rows, the box, and b >= 0."""

    def __init__(self, setpoints: int, rows: int) -> None:
        self._size = size = setpoints
        own, slack = sparse.eye(size), sparse.eye(rows)
        blocks = [
            np.triu(np.ones((size, size))) + size * np.eye(size),
            slack,
            sparse.csc_matrix((rows, rows)),
        ]
        quadratic = sparse.block_diag([sparse.csc_matrix(each) for each in blocks], format="csc")
        linear = sparse.bmat(
            [[np.ones((rows, size)), -slack, -slack], [own, None, None], [None, None, slack]], format="csc"
        )
        linear.sort_indices()
        self._linear = linear.data.copy()
        self._rows = self._linear[: size * (rows + 1)].reshape(size, rows + 1)[:, :rows].T
        self._triangle = np.tril_indices(size)
        self._rooms, self._prices = np.ones(rows), np.ones(rows)
        self._solver: Any = osqp.OSQP(algebra="builtin")
        bounds = np.ones(size + 2 * rows)
        self._solver.setup(quadratic, np.zeros(size + 2 * rows), linear, -bounds, bounds, **_SETTINGS)

    def set_rows(self, rows: Floats, rooms: Floats, prices: Floats) -> None:
        """Places beyond those given are filled with rows that never bind."""
        count = len(rooms)
        self._rows[:count], self._rooms[:count], self._prices[:count] = rows, rooms, prices
        self._rows[count:], self._rooms[count:], self._prices[count:] = 0.0, 1.0, 1.0

    def solve(
        self, gradient: Floats, curvature: Floats, least: Floats, most: Floats, start: Floats
    ) -> Floats:
        prices, zeros = self._prices, np.zeros(len(self._prices))
        # Rounding can leave the curvature slightly indefinite, which OSQP refuses.
        curvature = curvature + np.eye(self._size) * (1e-6 * abs(curvature).max() + 1e-9)
        self._solver.update(
            Px=np.concatenate([curvature[self._triangle], 2 * prices]),
            Ax=self._linear,
            q=np.concatenate([gradient, zeros, 2 * prices]),
            l=np.concatenate([zeros - np.inf, least, zeros]),
            u=np.concatenate([self._rooms, most, zeros + np.inf]),
        )
        excess = np.maximum(self._rows @ start - self._rooms, 0)
        bent = np.minimum(excess, 1)
        marginal = 2 * prices * bent
        at_box = -(gradient + curvature @ start + marginal @ self._rows)
        at_box *= ((start >= most) & (at_box > 0)) | ((start <= least) & (at_box < 0))
        self._solver.warm_start(
            np.concatenate([start, bent, excess - bent]),
            np.concatenate([marginal, at_box, marginal - 2 * prices]),
        )
        result = self._solver.solve(raise_error=False)
        return np.asarray(
            np.clip(result.x[: self._size], least, most) if result.info.status in _USABLE else start
        )
