"""Limits other than the customers' band, each as a row:  gradient . change <= room,  at a price past it.

They are the voltages that the site file writes for a device, the ratings of lines and transformers, and the
power factor at the substation. A price, unlike a hard bound, leaves a best plan where they cannot all hold.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voltvar.grid.flow import Solution
from voltvar.grid.network import Branch, Floats, Indices, Network
from voltvar.optimize.objective import OVERLOAD_PRICE, POWER_FACTOR_PRICE
from voltvar.optimize.ratings import Ratings, rated_branches
from voltvar.supervisor._controls import Controls
from voltvar.supervisor._state_estimation import StateEstimate
from voltvar.supervisor._watched import metered_gradients
from voltvar.supervisor.messages import Request
from voltvar.supervisor.site_model import SiteModel

# The plan stays this far inside a written limit, so that the fast loop, which enforces it, need not step in.
_WRITTEN_MARGIN_PCT = 0.1
# For each percent past a written limit, in units of the whole load: more than any customer could outweigh.
_WRITTEN_PRICE = 200.0
# A bank's limit no longer applies once it has done all that it can. This much room stands for no limit.
_NO_LIMIT_PCT = 30.0
_NEAR_RATING = 0.85
_MOST_RATING_ROWS = 12
_RATINGS_EVERY_S = 600.0
# Below this voltage the estimate only shares the load out, and cannot tell an overload.
_PRIMARY_V = 1000.0
_ROUNDING_SHARE = 0.01


class Constraint(NamedTuple):
    gradient: Floats
    """By the model's variables."""
    room: float
    price_kw: float
    """For each unit past the limit."""
    rounding: float
    """The width over which a convex solver may round the price's corner."""


@dataclass(frozen=True, eq=False)
class Constraints:
    """The first rows are the loadings of these `conductors` of `ratings`, which a power flow can check."""

    rows: tuple[Constraint, ...] = ()
    ratings: Ratings | None = None
    conductors: Indices | None = None

    def loadings(self, solution: Solution) -> Floats:
        return np.zeros(0) if self.ratings is None else self.ratings.loading(solution)[self.conductors]


class ConstraintFinder:
    def __init__(self, model: SiteModel) -> None:
        assert model.site.supervisor is not None
        self._model, self._settings, network = model, model.site.supervisor, model.network
        rated = rated_branches(network, "line", "transformer") if self._settings.hold_ratings else []
        self._ratings = Ratings(network, [i for i in rated if _is_primary(network, network.branches[i])])
        volts = [network.base_v[network.branches[i].nodes[0, phase]] for i, phase in self._ratings.conductors]
        self._rated_kva = self._ratings.ratings_a * volts / 1000
        self._ratings_due_s = -math.inf
        self._loading_gradient: tuple[object, Floats] | None = None

    def find(self, request: Request, state: StateEstimate, controls: Controls) -> Constraints:
        conductors, loadings = self._near_their_ratings(request.now_s, state)
        rows = (
            *self._rating_rows(state, conductors, loadings),
            *self._written_rows(request, state, controls),
            *self._power_factor_rows(state),
        )
        return Constraints(rows, self._ratings, conductors) if len(conductors) else Constraints(rows)

    def _near_their_ratings(self, now_s: float, state: StateEstimate) -> tuple[Indices, Floats]:
        """While nothing is near its rating, they are looked at only now and then."""
        if now_s < self._ratings_due_s or not self._ratings.conductors:
            return np.zeros(0, dtype=np.intp), np.zeros(0)
        loadings = self._ratings.loading(state.solution)
        near = np.flatnonzero(loadings > _NEAR_RATING)
        near = near[np.argsort(-loadings[near])[:_MOST_RATING_ROWS]]
        calm = not len(near) and not self._model.site.generators
        self._ratings_due_s = now_s + _RATINGS_EVERY_S if calm else now_s
        return near, loadings[near]

    def _rating_rows(
        self, state: StateEstimate, conductors: Indices, loadings: Floats
    ) -> Iterator[Constraint]:
        for row, loading in zip(conductors, loadings, strict=True):
            if self._loading_gradient is None or self._loading_gradient[0] is not state.slopes:
                self._loading_gradient = (state.slopes, self._ratings.gradient(state.slopes))
            # Sections in series carry the same overload, which is paid for once on each of three phases.
            price_kw = OVERLOAD_PRICE * self._rated_kva[row] * min(3 / len(conductors), 1)
            yield Constraint(self._loading_gradient[1][row], 1 - loading, price_kw, _ROUNDING_SHARE)

    def _written_rows(
        self, request: Request, state: StateEstimate, controls: Controls
    ) -> Iterator[Constraint]:
        for control in controls.stepped:
            for spec in control.members:
                limits_pct = spec.written_limits_pct
                if limits_pct == (-math.inf, math.inf) or spec.id not in request.readings:
                    continue
                v_pct, position = request.readings[spec.id].v_pct, request.standings[spec.id].position
                price_kw = _WRITTEN_PRICE * abs(state.solution.load_kw).sum()
                margin_pct = min(_WRITTEN_MARGIN_PCT, (limits_pct[1] - limits_pct[0]) / 4)
                for side, limit_pct, last in zip((-1, 1), limits_pct, reversed(spec.positions), strict=True):
                    if not math.isfinite(limit_pct):
                        continue
                    gradient = side * metered_gradients(self._model, state.slopes)[spec.id]
                    room_pct = side * (limit_pct - v_pct) - margin_pct
                    if control.is_bank and (position == last or spec.positions == (0, 1)):
                        gradient[controls.variable_of(spec)] += side * _NO_LIMIT_PCT
                        room_pct += _NO_LIMIT_PCT * (position == last)
                    yield Constraint(gradient, room_pct, price_kw, margin_pct)

    def _power_factor_rows(self, state: StateEstimate) -> Iterator[Constraint]:
        if (factor := self._settings.min_power_factor) is None:
            return
        source = self._model.network.sources[0].element
        drawn_kva = -state.solution.terminal_power_kva(source).sum()
        gradient = -state.slopes.terminal_power_kva(source).sum(axis=0)
        kvar_per_kw = math.copysign(math.tan(math.acos(factor)), drawn_kva.real)
        for side in (-1, 1):
            yield Constraint(
                side * gradient.imag - kvar_per_kw * gradient.real,
                kvar_per_kw * drawn_kva.real - side * drawn_kva.imag,
                POWER_FACTOR_PRICE,
                _ROUNDING_SHARE * max(abs(drawn_kva), 1.0),
            )


def as_arrays(rows: Sequence[Constraint], variables: int) -> tuple[Floats, Floats, Floats, Floats]:
    """The gradients, as rows by variables, then the rooms, prices and roundings."""
    gradients = np.array([row.gradient for row in rows]).reshape(len(rows), variables)
    rooms, prices_kw, roundings = np.array([row[1:] for row in rows]).reshape(len(rows), 3).T
    return gradients, rooms, prices_kw, roundings


def _is_primary(network: Network, branch: Branch) -> bool:
    return bool(network.base_v[branch.nodes[:, 0]].min() >= _PRIMARY_V)
