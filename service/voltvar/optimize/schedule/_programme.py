"""The programmes behind the local models, for one period or a whole day."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import clarabel
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import block_diag, bmat, csc_array, eye_array

from voltvar.grid.network import Floats, Indices
from voltvar.optimize.schedule._space import Space

# Setpoints aim this far inside a limit, so that the AC solution does not end a hair outside.
MARGIN_PU = 2e-6
MAX_ROW_ROUNDS = 8
_ROW_UNIT_PU = 0.01
_MOVED_PU = 0.003
_NEAR_PU = 0.02
_PARTS = 4
_MAX_GROUPS = 96
_POLYGON_SIDES = 16
_MAX_NODES = 300

_SETTINGS = clarabel.DefaultSettings()
_SETTINGS.verbose = False
_SETTINGS.max_iter = 60
_SETTINGS.max_threads = 1
_SETTINGS.direct_solve_method = "qdldl"


class Rows:
    """Limits `excess + slopes @ change <= 0`, and the sums of them that programmes have needed so far.

    A network has thousands of rows, of which few matter. Rows that the same regulators move form a group,
    with one slack that must cover any sum of its rows. A programme starts with each group's worst row, and
    other sums are added only when a trial solution breaks them.
    """

    def __init__(self, excess: Floats, slopes: Floats, regulators: int) -> None:
        self.excess = excess
        self.slopes = slopes
        self._regulators = regulators
        self._known: set[bytes] = set()
        self.groups: list[int] = []
        self.members: list[Indices] = []
        self.sum_slopes: list[Floats] = []

    @cached_property
    def _grouping(self) -> tuple[Indices, list[Indices]]:
        """Return each row's group, and each group's rows."""
        by_tap, count = self.slopes[:, : self._regulators], len(self.excess)
        moved = np.sign(by_tap) * (np.abs(by_tap) > _MOVED_PU)
        signature = moved @ np.sqrt(np.arange(self._regulators) + np.pi) + 1e3 * (
            np.arange(count) * _PARTS // count
        )
        group = np.unique(signature, return_inverse=True)[1] % _MAX_GROUPS
        return group, np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])

    def _add(self, group: int, rows: Indices) -> None:
        if (key := rows.tobytes()) not in self._known:
            self._known.add(key)
            self.groups.append(group)
            self.members.append(rows)
            self.sum_slopes.append(self.slopes[rows].sum(axis=0))

    def seed(self, excess: Floats) -> None:
        if self.groups or not len(excess):
            return
        for group, rows in enumerate(self._grouping[1]):
            worst = rows[[np.argmax(excess[rows])]]
            if excess[worst] > -_NEAR_PU:
                self._add(group, worst)
        self.add_broken(excess, {})

    def add_broken(self, excess: Floats, slacks: dict[int, float]) -> bool:
        """Add the sums that `slacks` do not cover, and say whether there were any."""
        if not (excess > MARGIN_PU / 4).any():
            return False
        before, (group_of, rows_of) = len(self.groups), self._grouping
        totals = np.bincount(group_of, np.maximum(excess, 0))
        for group in np.flatnonzero(totals > MARGIN_PU / 4).tolist():
            if totals[group] > 1.02 * slacks.get(group, 0.0) + MARGIN_PU / 4:
                broken = rows_of[group][excess[rows_of[group]] > 0]
                for rows in (broken, *broken[np.argsort(-excess[broken])[:2], None]):
                    self._add(group, rows)
        return len(self.groups) > before


@dataclass(frozen=True, eq=False)
class Answer:
    controls: Floats
    row_slope: Floats
    """What the rows add to the slope of the cost with respect to each control."""
    slacks: dict[int, float]


class Block:
    """One period's part of a programme. Its variables are the free controls, scaled, and then the slacks.

    `gradient` and `excess` are taken at `origin`, a point in the box from `lowest` to `highest`.
    """

    def __init__(
        self,
        space: Space,
        box: tuple[Floats, Floats],
        origin: Floats,
        cost: tuple[Floats, Floats],
        rows: Rows,
        excess: Floats,
    ) -> None:
        (lowest, highest), (gradient, curvature) = box, cost
        self.space, self.origin, self.free = space, origin, highest > lowest
        free, units = self.free, space.units[self.free]
        self._groups, slack_of = np.unique(np.array(rows.groups, dtype=int), return_inverse=True)
        self._sums = np.reshape(rows.sum_slopes, (len(slack_of), len(origin)))
        wedges, circles, radii = space.generator_rows
        size, total = len(units), len(units) + len(self._groups)
        on_controls = np.concatenate([self._sums / _ROW_UNIT_PU, wedges, circles])[:, free] * units
        self.matrix = np.zeros((size + total + len(on_controls), total))
        self.matrix[:size, :size], self.matrix[size : size + total] = np.eye(size), -np.eye(total)
        self.matrix[size + total :, :size] = on_controls
        self._sum_rows = size + total + np.arange(len(slack_of))
        self.matrix[self._sum_rows, size + slack_of] = -1
        room = [
            (highest - origin)[free] / units,
            (origin - lowest)[free] / units,
            np.zeros(len(self._groups)),
        ]
        sum_room = [-excess[members].sum() / _ROW_UNIT_PU for members in rows.members]
        self.bounds = np.concatenate([*room, sum_room, -wedges @ origin, radii - circles @ origin])
        self.quadratic = np.zeros((total, total))
        self.quadratic[:size, :size] = np.triu(curvature[free][:, free] * np.outer(units, units))
        self.quadratic /= space.cost_unit_kw
        penalties = np.full(len(self._groups), space.penalty * _ROW_UNIT_PU)
        self.linear = np.concatenate([gradient[free] * units, penalties]) / space.cost_unit_kw
        self.cone_rows = len(radii)
        self.cones = [clarabel.NonnegativeConeT(len(self.bounds) - len(radii))]
        self.cones += [clarabel.SecondOrderConeT(3)] * (len(radii) // 3)

    def answer(self, variables: Floats, duals: Floats) -> Answer:
        controls, size = self.origin.copy(), int(self.free.sum())
        controls[self.free] += variables[:size] * self.space.units[self.free]
        prices = duals[self._sum_rows] * self.space.cost_unit_kw / _ROW_UNIT_PU
        slacks = dict(zip(self._groups.tolist(), variables[size:] * _ROW_UNIT_PU, strict=True))
        return Answer(controls, prices @ self._sums, slacks)


def solve_period(block: Block) -> Answer | None:
    solved = _solve(_sparse(block.quadratic), block.linear, _sparse(block.matrix), block.bounds, block.cones)
    return solved and block.answer(*solved)


def solve_whole_steps(block: Block) -> Answer | None:
    """Find the least violation in whole steps from `origin`, with HiGHS. kVA circles become polygons."""
    stepped, split = int(block.free[: block.space.stepped].sum()), len(block.bounds) - block.cone_rows
    angles = np.linspace(0, 2 * np.pi, _POLYGON_SIDES, endpoint=False)
    inside = np.full(_POLYGON_SIDES, np.cos(np.pi / _POLYGON_SIDES))
    sides = np.kron(np.eye(block.cone_rows // 3), np.column_stack([inside, np.cos(angles), np.sin(angles)]))
    matrix = np.concatenate([block.matrix[:split], sides @ block.matrix[split:]])
    result = milp(
        block.linear / np.abs(block.linear).max(initial=1e-12),
        constraints=LinearConstraint(
            matrix, ub=np.concatenate([block.bounds[:split], sides @ block.bounds[split:]])
        ),
        integrality=np.arange(len(block.linear)) < stepped,
        bounds=Bounds(-np.inf, np.inf),
        options={"node_limit": _MAX_NODES, "time_limit": 5.0, "mip_rel_gap": 0.05},
    )
    return None if result.x is None else block.answer(result.x, np.zeros(len(block.bounds)))


def solve_day(blocks: list[Block], move_prices: Floats, start: Floats) -> list[Answer] | None:
    """Solve all periods together, paying for each tap or capacitor step. `start` may hold NaN."""
    stepped, sizes = len(move_prices), [len(block.linear) for block in blocks]
    moves = stepped * len(blocks)
    picks = [np.zeros((stepped, size)) for size in sizes]
    for pick, block in zip(picks, blocks, strict=True):
        free = np.flatnonzero(block.free[:stepped])
        pick[free, np.arange(len(free))] = 1
    change = (eye_array(moves) - eye_array(moves, k=-stepped)) @ block_diag([_sparse(pick) for pick in picks])
    standing = np.diff([start, *(block.origin[:stepped] for block in blocks)], axis=0).ravel()
    counted = ~np.isnan(standing)
    change, standing, own = change.tocsr()[counted], standing[counted], eye_array(int(counted.sum()))
    prices = np.tile(move_prices, len(blocks))[counted] / blocks[0].space.cost_unit_kw
    solved = _solve(
        block_diag([*(_sparse(block.quadratic) for block in blocks), 0 * own], format="csc"),
        np.concatenate([*(block.linear for block in blocks), prices]),
        bmat(
            [[block_diag([_sparse(b.matrix) for b in blocks]), None], [change, -own], [-change, -own]],
            format="csc",
        ),
        np.concatenate([*(block.bounds for block in blocks), -standing, standing]),
        [*(cone for block in blocks for cone in block.cones), clarabel.NonnegativeConeT(2 * len(prices))],
    )
    if solved is None:
        return None
    variables = np.split(solved[0], np.cumsum(sizes))
    duals = np.split(solved[1], np.cumsum([len(block.bounds) for block in blocks]))
    return [block.answer(*own) for block, *own in zip(blocks, variables, duals, strict=False)]


def _solve(
    quadratic: csc_array, linear: Floats, matrix: csc_array, bounds: Floats, cones: list[Any]
) -> tuple[Floats, Floats] | None:
    """Return the variables and the duals. A rough answer will do, since AC power flow judges it anyway."""
    result = clarabel.DefaultSolver(quadratic, linear, matrix, bounds, cones, _SETTINGS).solve()
    variables = np.array(result.x)
    if "Infeasible" in str(result.status) or not np.isfinite(variables).all():
        return None
    return variables, np.array(result.z)


def _sparse(dense: Floats) -> csc_array:
    columns, rows = np.nonzero(dense.T)
    starts = np.searchsorted(columns, np.arange(dense.shape[1] + 1))
    return csc_array((dense[rows, columns], rows, starts), shape=dense.shape)
