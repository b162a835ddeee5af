"""A period's local model: a quadratic cost and linear limits in the controls (taps, steps, kW, kvar).

Costs are in kW of losses. A broken limit costs `penalty` for each pu, so every setting has a price, and the
cheapest is the one with the least violation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voltvar.grid.network import Floats, Indices, Mask
from voltvar.optimize.schedule._programme import (
    MARGIN_PU,
    MAX_ROW_ROUNDS,
    Block,
    Rows,
    solve_day,
    solve_period,
    solve_whole_steps,
)
from voltvar.optimize.schedule._space import Space

_SCORE_ENTRIES = 125_000
Box = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Optimum:
    controls: Floats
    cost: float
    """With the penalty for the rows that the free controls can move, and for no others."""
    slope: Floats
    """Of the cost with respect to each control that was held."""


class Model:
    """The model at `centre`. Rows that no generator can move (all of the tripped state's) are kept apart."""

    def __init__(
        self,
        space: Space,
        centre: Floats,
        cost: tuple[float, Floats, Floats],
        normal: tuple[Floats, Floats, Indices],
        after_trip: tuple[Floats, Floats] | None,
    ) -> None:
        self.space, self.centre = space, centre
        self._cost, self._gradient, curvature = cost
        # A trace of curvature keeps a control that changes nothing where it is.
        self._curvature = curvature + np.diag(1e-7 * space.cost_unit_kw / space.units**2)
        kept, excess, slopes = self._reachable(*normal[:2])
        self._limit_of_row = normal[2][kept]
        count = len(excess) if space.dispatchable.any() else 0
        if after_trip is not None:
            _, trip_excess, trip_slopes = self._reachable(*after_trip)
            excess, slopes = np.concatenate([excess, trip_excess]), np.concatenate([slopes, trip_slopes])
        self._all = Rows(excess, slopes, space.regulators)
        self._movable = Rows(excess[:count], slopes[:count], space.regulators)
        self._held = slice(count, None)

    def _reachable(self, excess: Floats, slopes: Floats) -> tuple[Mask, Floats, Floats]:
        middle, half = (
            (self.space.highest + self.space.lowest) / 2,
            (self.space.highest - self.space.lowest) / 2,
        )
        kept = excess + slopes @ (middle - self.centre) + np.abs(slopes) @ half > -1e-3
        return kept, excess[kept], slopes[kept]

    @property
    def is_limited(self) -> bool:
        """Whether a limit that the generators can move is nearly reached at the centre."""
        return bool((self._movable.excess > -1e-3).any())

    def cost(self, controls: Floats) -> float:
        change = controls - self.centre
        return float(self._cost + change @ (self._gradient + self._curvature @ change / 2))

    def relax(self, lowest: Floats, highest: Floats) -> Optimum:
        """Return the best controls in a box, with fractions of a step allowed."""
        return self._optimise(self._all, self._all.excess, lowest, highest)

    def dispatch(self, positions: Floats, measured: tuple[Floats, Floats] | None = None) -> Optimum:
        """Return the best setpoints at these positions.

        `measured` is some controls and the normal state's true excesses there, to correct the rows by.
        """
        rows, stepped = self._movable, self.space.stepped
        lowest, highest = self.space.lowest.copy(), self.space.highest.copy()
        lowest[:stepped] = highest[:stepped] = positions
        excess = rows.excess
        if measured is not None and len(excess):
            # Several rows may stand for one limit, and then they all shift together.
            (controls, true), limits = measured, self._limit_of_row
            predicted = np.full(len(true), -np.inf)
            np.maximum.at(predicted, limits, excess + rows.slopes @ (controls - self.centre))
            excess = excess + (true - predicted)[limits]
        return self._optimise(rows, excess + MARGIN_PU, lowest, highest)

    def least_violation(self, reach: int) -> Floats:
        """Return the positions within `reach` steps of a whole-step centre that break the limits least."""
        rows, box, controls = self._all, self.space.around(self.centre, reach), self.centre
        for _ in range(3 if (box[1] > box[0]).any() else 0):
            answer = solve_whole_steps(self._block(rows, rows.excess, box))
            if answer is None:
                break
            controls = answer.controls
            if not rows.add_broken(rows.excess + rows.slopes @ (controls - self.centre), answer.slacks):
                break
        return np.rint(controls[: self.space.stepped])

    def _slope(self, controls: Floats) -> Floats:
        return np.asarray(self._gradient + self._curvature @ (controls - self.centre))

    def _block(self, rows: Rows, excess: Floats, box: Box) -> Block:
        origin = np.clip(self.centre, *box)
        excess = excess + rows.slopes @ (origin - self.centre)
        rows.seed(excess)
        return Block(self.space, box, origin, (self._slope(origin), self._curvature), rows, excess)

    def _optimise(self, rows: Rows, excess: Floats, lowest: Floats, highest: Floats) -> Optimum:
        controls = np.clip(self.centre, lowest, highest)
        row_slope = np.zeros(len(controls))
        for _ in range(MAX_ROW_ROUNDS if (highest > lowest).any() else 0):
            answer = solve_period(self._block(rows, excess, (lowest, highest)))
            if answer is None:
                break
            controls, row_slope = answer.controls, answer.row_slope
            if not rows.add_broken(excess + rows.slopes @ (controls - self.centre), answer.slacks):
                break
        broken = np.maximum(excess + rows.slopes @ (controls - self.centre) - MARGIN_PU, 0).sum()
        cost = self.cost(controls) + self.space.penalty * broken
        return Optimum(self.space.clipped(controls), cost, self._slope(controls) + row_slope)

    @staticmethod
    def relax_day(
        models: list["Model"], boxes: list[Box], move_prices: Floats, start: Floats
    ) -> list[Floats] | None:
        """Return the best controls of every period, with moves paid for and fractions of a step allowed."""
        for _ in range(MAX_ROW_ROUNDS):
            blocks = [
                each._block(each._all, each._all.excess, box) for each, box in zip(models, boxes, strict=True)
            ]
            answers = solve_day(blocks, move_prices, start)
            if answers is None:
                return None
            added = [
                each._all.add_broken(
                    each._all.excess + each._all.slopes @ (own.controls - each.centre), own.slacks
                )
                for each, own in zip(models, answers, strict=True)
            ]
            if not any(added):
                break
        return [answer.controls for answer in answers or ()]

    @cached_property
    def _reduced_curvature(self) -> Floats:
        """The curvature in the positions when the generators follow freely: the least that it can be."""
        stepped, free = self.space.stepped, self.space.dispatchable
        cross = self._curvature[:stepped][:, free]
        follow = np.linalg.solve(self._curvature[free][:, free], cross.T)
        return np.asarray(self._curvature[:stepped, :stepped] - cross @ follow)

    def floor_from(self, optimum: Optimum, positions: Floats) -> Floats:
        """Return what one dispatch proves about the cost of each row of `positions`, by convexity."""
        change = positions - optimum.controls[: self.space.stepped]
        bent = np.vecdot(change @ self._reduced_curvature, change) / 2
        return np.asarray(optimum.cost + change @ optimum.slope[: self.space.stepped] + bent)

    @cached_property
    def _unlimited(self) -> Optimum:
        lowest, highest, stepped = self.space.lowest.copy(), self.space.highest.copy(), self.space.stepped
        lowest[:stepped] = highest[:stepped] = self.centre[:stepped]
        none = Rows(np.zeros(0), np.zeros((0, len(lowest))), 0)
        return self._optimise(none, none.excess, lowest, highest)

    def first_floors(self, positions: Floats, doubt: float) -> tuple[Floats, Floats]:
        """For each row of `positions`, return a floor under its dispatch's cost, and the held rows' penalty.

        Each row is eased by the share `doubt` of what each device does to it, for the model's own error.
        """
        space, rows = self.space, self._movable
        by_generators = rows.slopes[:, space.stepped :]
        ends = [by_generators * (end - self.centre)[space.stepped :] for end in (space.lowest, space.highest)]
        at_best = rows.excess + np.minimum(*ends).sum(axis=1)
        change = positions - self.centre[: space.stepped]
        beyond_reach = _violations(at_best, rows.slopes, change, doubt)
        held = _violations(self._all.excess[self._held], self._all.slopes[self._held], change, doubt)
        return self.floor_from(
            self._unlimited, positions
        ) + space.penalty * beyond_reach, space.penalty * held


def _violations(excess: Floats, slopes: Floats, changes: Floats, doubt: float) -> Floats:
    """Return the sum of the positive excesses after each row of `changes`."""
    slopes = slopes[:, : changes.shape[1]]
    near = excess + np.abs(slopes) @ np.abs(changes).max(axis=0, initial=0) > 0
    rows, trials = (
        np.column_stack([slopes[near], excess[near]]),
        np.column_stack([changes, np.ones(len(changes))]),
    )
    if doubt:
        rows = np.column_stack([rows, -doubt * np.abs(slopes[near])])
        trials = np.column_stack([trials, np.abs(changes)])
    rows, trials = rows.astype(np.float32), trials.astype(np.float32)
    total = np.zeros(len(changes))
    step = max(1, _SCORE_ENTRIES // len(changes))
    for first in range(0, len(rows), step):
        block = rows[first : first + step] @ trials.T
        total += np.maximum(block, 0, out=block).sum(axis=0)
    return total
