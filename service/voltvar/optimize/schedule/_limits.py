"""The limits of a plan as one vector of excesses, each of which must not be above zero."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from voltvar.grid.customers import limited_voltages
from voltvar.grid.flow import Sensitivities, Solution
from voltvar.grid.network import Floats, Indices, Layout
from voltvar.grid.topology import Layouts
from voltvar.optimize.ratings import Ratings, rated_branches
from voltvar.optimize.schedule.problem import Problem

TOLERANCE_PU = 1e-6
# An overload of 10% counts like a voltage 0.01 pu out.
_OVERLOAD_PU = 0.1
_TANGENT_ANGLES = np.outer([1, -1], [0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 2.6]).ravel()
_MAX_CIRCLES = 24


@dataclass(frozen=True)
class Breach:
    kind: Literal["low voltage", "high voltage", "current", "reverse flow"]
    where: str
    """A bus, a line or a regulator."""
    phase: int
    value: float
    limit: float
    """Both in pu, in A or in kW, by kind."""


class Limits:
    """The rows are low voltages, high voltages, currents, then reverse flows."""

    def __init__(self, problem: Problem, layouts: Layouts, closed: Layout) -> None:
        self._network = network = problem.network
        self._low, self._high = problem.voltage_limits_pu
        watched = layouts.live_phases(closed) & network.is_phase
        # Nothing can move the source's own bus.
        watched[list(network.bus_nodes[network.sources[0].bus])] = False
        self.voltages = limited_voltages(network, watched, loads_only=problem.loads_only)
        self.nodes = self.voltages.highs
        self._forward_only = [each for each in network.regulators if not each.reverse_flow]
        self._kw_per_pu = 10 * max(sum(abs(load.kw) for load in network.loads), 1.0)
        self._ratings = Ratings(network, rated_branches(network, "line") if problem.current_limits else ())

    def _backwards(self, state: Solution | Sensitivities) -> list[Floats]:
        return [
            state.terminal_power_kva(each.element, each.terminal + 1).real / self._kw_per_pu
            for each in self._forward_only
        ]

    def excess(self, solution: Solution) -> Floats:
        voltages = abs(self.voltages.across(solution.voltages))
        loading = self._ratings.loading(solution)
        rows = (self._low - voltages, voltages - self._high, (loading - 1) * _OVERLOAD_PU)
        return np.concatenate([*rows, *self._backwards(solution)])

    def slopes(self, slopes: Sensitivities) -> Floats:
        """Return the derivatives of `excess`: rows by controls."""
        voltages = self.voltages.slopes(slopes.solution.voltages, slopes.voltages)
        loading = self._ratings.gradient(slopes) * _OVERLOAD_PU
        rows = np.concatenate([-voltages, voltages, loading, *self._backwards(slopes)])
        return rows[:, slopes.variables.controls]

    def tangents(self, slopes: Sensitivities) -> tuple[Floats, Floats, Indices]:
        """Return tangents to the circles of currents that generators can overload: excesses, slopes, rows.

        A current's size is far from linear when a generator trades P for Q, but the current itself is linear.
        """
        closed = slopes.solution.point.closed
        loading = self._ratings.shares(slopes.solution, closed)
        changes = self._ratings.shares(slopes, closed)[:, slopes.variables.controls]
        kva = [unit.kva for unit in self._network.generators]
        reach = np.abs(changes[:, slopes.variables.generator_kw]) @ kva
        near = np.flatnonzero((np.abs(loading) + reach > 1) & (np.abs(loading) < 1.5) & (reach > 0.02))
        near = near[np.argsort(-np.abs(loading[near]))[:_MAX_CIRCLES]]
        changes = changes[near]
        turns = np.exp(-1j * (np.angle(loading[near]) + _TANGENT_ANGLES[:, None]))
        rows = (turns[:, :, None] * changes).real.reshape(turns.size, changes.shape[1])
        excess = ((turns * loading[near]).real.ravel() - 1) * _OVERLOAD_PU
        return excess, rows * _OVERLOAD_PU, np.tile(2 * len(self.nodes) + near, len(turns))

    def breaches(self, solution: Solution) -> list[Breach]:
        """Return every limit that is broken, the worst first."""
        excess = self.excess(solution)
        rows = np.flatnonzero(excess > TOLERANCE_PU)
        return [self._breach(int(row), float(excess[row])) for row in rows[np.argsort(-excess[rows])]]

    def _breach(self, row: int, excess: float) -> Breach:
        network, count = self._network, len(self.nodes)
        if row < 2 * count:
            bus, _, node = network.node_names[self.nodes[row % count]].rpartition(".")
            if row < count:
                return Breach("low voltage", bus, int(node), self._low - excess, self._low)
            return Breach("high voltage", bus, int(node), self._high + excess, self._high)
        if (row := row - 2 * count) < len(self._ratings.conductors):
            (index, phase), rating = self._ratings.conductors[row], float(self._ratings.ratings_a[row])
            amps = rating * (1 + excess / _OVERLOAD_PU)
            return Breach("current", network.branches[index].element, phase + 1, amps, rating)
        names = [
            (each.name, conductor + 1)
            for each in self._forward_only
            for conductor in range(network.branches[each.branch].nodes.shape[1])
        ]
        return Breach(
            "reverse flow", *names[row - len(self._ratings.conductors)], excess * self._kw_per_pu, 0.0
        )
