"""The settings that a period might take, each with a price that is refined only when a path wants it."""

from functools import cache
from itertools import combinations, product

import numpy as np

from voltvar.grid.network import Floats, Indices, Layout
from voltvar.optimize.schedule._model import Model, Optimum
from voltvar.optimize.schedule._period import Period

_MAX_STEPS = 1000
# The model may be wrong by this share of each device's effect, and a candidate gets the benefit of the doubt.
_DOUBT = 0.015


@cache
def steps_around(devices: int) -> Floats:
    """Return the changes to try: a whole box for few devices, or else moves of one device and of two."""
    for reach in (3, 2, 1):
        if (2 * reach + 1) ** devices <= _MAX_STEPS:
            box = list(product(range(-reach, reach + 1), repeat=devices))
            return np.array(box, dtype=float).reshape(len(box), devices)
    single = np.eye(devices)
    pairs = [
        one * single[a] + other * single[b]
        for a, b in combinations(range(devices), 2)
        for one, other in product((1, -1), repeat=2)
        if b - a <= _MAX_STEPS // devices
    ]
    # The three regulators of a bank are listed together, and often have to move together.
    banks = np.array([single[first : first + 3].sum(axis=0) for first in range(devices - 2)])
    return np.concatenate([np.zeros((1, devices)), single, -single, pairs, banks, -banks])


def rounded(model: Model, relaxed: Floats) -> Floats:
    """Fix the positions a few at a time, letting those still free make up for each rounding."""
    space = model.space
    lowest, highest = space.around(relaxed, 2.0)
    controls = relaxed
    while len(free := np.flatnonzero((highest > lowest)[: space.stepped])):
        distance = np.abs(controls[free] - np.rint(controls[free]))
        count = max((distance < 0.05).sum() + 1, (len(free) + 1) // 2)
        fixed = free[np.argsort(distance, kind="stable")[:count]]
        lowest[fixed] = highest[fixed] = np.rint(controls[fixed])
        if len(fixed) < len(free):
            controls = model.relax(lowest, highest).controls
    return lowest[: space.stepped]


def rounded_day(models: list[Model], move_prices: Floats, start: Floats, reaches: list[int]) -> Floats | None:
    """Return positions, periods by devices, from the whole day's relaxation, fixed a few at a time."""
    stepped = len(move_prices)
    boxes = [each.space.around(each.centre, reach) for each, reach in zip(models, reaches, strict=True)]
    while len(free := np.flatnonzero((boxes[0][1] > boxes[0][0])[:stepped])):
        relaxed = Model.relax_day(models, boxes, move_prices, start)
        if relaxed is None:
            return None
        day = np.array(relaxed)[:, :stepped]
        distance = np.abs(day - np.rint(day)).mean(axis=0)[free]
        count = max((distance < 0.02).sum() + 1, (len(free) + 1) // 2)
        fixed = free[np.argsort(distance, kind="stable")[:count]]
        for (lowest, highest), positions in zip(boxes, day, strict=True):
            lowest[fixed] = highest[fixed] = np.rint(positions[fixed])
    return np.array([lowest[:stepped] for lowest, _ in boxes])


class Candidates:
    """Positions for one period and one layout.

    A price starts as a floor from the model. `refine` makes it the model's own optimum, which also lifts the
    floors of the others, and then the true cost by AC power flow.
    """

    def __init__(
        self, period: Period, model: Model, closed: Layout, positions: Floats, feasible: bool
    ) -> None:
        self._period, self._model, self._closed = period, model, closed
        space = period.space
        within = (positions >= space.lowest[: space.stepped]) & (positions <= space.highest[: space.stepped])
        self.positions = _distinct(positions[within.all(axis=1)])
        self._floors, self._held = model.first_floors(self.positions, _DOUBT * feasible)
        self._dispatched: dict[int, Floats] = {}
        self._true = np.full(len(self.positions), np.nan)
        row_of = {row.tobytes(): index for index, row in enumerate(self.positions)}
        for setting, trial in period.trials.items():
            if setting[space.stepped :] == closed:
                index = row_of.get(np.array(setting[: space.stepped], dtype=float).tobytes())
                if index is not None:
                    self._true[index] = trial.cost

    def tighten(self, dispatches: int) -> None:
        """Lift the first floors, which ignore what it costs the generators to keep within the limits."""
        model = self._model
        if model.is_limited:
            self._lift(model.dispatch(model.centre[: model.space.stepped]))
            for _ in range(dispatches - 1):
                if not self.is_modelled(index := int(np.argmin(self.prices))):
                    self.refine(index)

    def _lift(self, optimum: Optimum) -> None:
        self._floors = np.maximum(self._floors, self._model.floor_from(optimum, self.positions))

    def keep(self, rows: Indices) -> None:
        """Drop all other candidates."""
        known = self._dispatched
        self._dispatched = {new: known[old] for new, old in enumerate(rows.tolist()) if old in known}
        self.positions, self._floors = self.positions[rows], self._floors[rows]
        self._held, self._true = self._held[rows], self._true[rows]

    @property
    def settings(self) -> Floats:
        return np.column_stack([self.positions, np.tile(self._closed, (len(self.positions), 1))])

    @property
    def prices(self) -> Floats:
        return np.where(np.isnan(self._true), self._floors + self._held, self._true)

    def is_true(self, index: int) -> bool:
        return not np.isnan(self._true[index])

    def is_modelled(self, index: int) -> bool:
        return self.is_true(index) or index in self._dispatched or not self._period.space.dispatchable.any()

    def refine(self, index: int) -> None:
        model, period = self._model, self._period
        if not self.is_modelled(index):
            optimum = model.dispatch(self.positions[index])
            self._dispatched[index] = optimum.controls
            self._lift(optimum)
        elif not self.is_true(index):
            controls = self._dispatched.get(index)
            if controls is None:
                controls = np.concatenate(
                    [self.positions[index], period.space.lowest[period.space.stepped :]]
                )
            setting = period.setting_of(controls, self._closed)
            self._true[index] = (period.trials.get(setting) or period.attempt(setting, controls, model)).cost

    def settle(self, patience: int) -> None:
        """Refine the cheapest candidate until it is a true one, and make sure that at least one is."""
        for _ in range(patience):
            if self.is_true(index := int(np.argmin(self.prices))):
                return
            self.refine(index)
        self.refine(index)


def _distinct(positions: Floats) -> Floats:
    """Drop repeated rows, and keep the order."""
    positions = positions + 0.0  # no negative zeros
    return positions[sorted({row.tobytes(): i for i, row in reversed(list(enumerate(positions)))}.values())]
