"""The limits of a plan as one vector of excesses, each of which must not be above zero."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from voltvar.grid.flow import Sensitivities, Solution
from voltvar.grid.network import GROUND, Complexes, Floats, Indices, Layout
from voltvar.grid.topology import Layouts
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
        at_loads = np.isin(np.arange(len(watched)), network.load_phases[0])
        # Nothing can move the source's own bus.
        watched[list(network.bus_nodes[network.sources[0].bus])] = False
        self.nodes = np.flatnonzero(watched & at_loads if problem.loads_only else watched)
        self._forward_only = [each for each in network.regulators if not each.reverse_flow]
        self._kw_per_pu = 10 * max(sum(abs(load.kw) for load in network.loads), 1.0)
        self._list_currents(problem)

    def _list_currents(self, problem: Problem) -> None:
        network = self._network
        regulated = {each.branch: each for each in network.regulators}
        switch_of = {switch.branch: number for number, switch in enumerate(network.switches)}
        rated = [
            index
            for index, branch in enumerate(network.branches if problem.current_limits else ())
            if branch.kind == "line" and branch.rating_a and not branch.default_rating
        ]
        plain = [
            (i, phase) for i in rated if i not in regulated for phase in range(network.branches[i].phases)
        ]
        # A regulated line's current is read on the side away from the tap.
        self._tapped = [(regulated[i].element, 2 - regulated[i].terminal) for i in rated if i in regulated]
        self._conductors = plain + [(i, phase) for i in rated if i in regulated for phase in range(3)]
        self._ratings = np.array([network.branches[i].rating_a for i, _ in self._conductors], dtype=float)
        self._switch = np.array([switch_of.get(i, -1) for i, _ in plain], dtype=np.intp)
        nodes = np.concatenate([[GROUND], *(network.branches[i].nodes.ravel() for i, _ in plain)])
        values = np.concatenate([[0j], *(network.branches[i].admittance[phase] for i, phase in plain)])
        rows = np.repeat(np.arange(-1, len(plain)), [1, *(network.branches[i].nodes.size for i, _ in plain)])
        keep = (nodes != GROUND) & (values != 0)
        self._to_currents = csr_array(
            (values[keep], (rows[keep], nodes[keep])), (len(plain), len(network.base_v))
        )

    def _currents(self, state: Solution | Sensitivities, closed: Layout) -> Complexes:
        currents = self._to_currents @ state.voltages
        currents[~np.array([*closed, True])[self._switch]] = 0
        return np.concatenate([currents, *(state.terminal_currents_a(*each) for each in self._tapped)])

    def _backwards(self, state: Solution | Sensitivities) -> list[Floats]:
        return [
            state.terminal_power_kva(each.element, each.terminal + 1).real / self._kw_per_pu
            for each in self._forward_only
        ]

    def excess(self, solution: Solution) -> Floats:
        voltages = solution.magnitudes_pu[self.nodes]
        loading = np.abs(self._currents(solution, solution.point.closed)) / self._ratings
        rows = (self._low - voltages, voltages - self._high, (loading - 1) * _OVERLOAD_PU)
        return np.concatenate([*rows, *self._backwards(solution)])

    def slopes(self, slopes: Sensitivities) -> Floats:
        """Return the derivatives of `excess`: rows by controls."""
        closed, voltages = slopes.solution.point.closed, slopes.magnitudes_pu[self.nodes]
        turn = np.exp(-1j * np.angle(self._currents(slopes.solution, closed))) * _OVERLOAD_PU / self._ratings
        loading = (self._currents(slopes, closed) * turn[:, None]).real
        return np.concatenate([-voltages, voltages, loading, *self._backwards(slopes)])[
            :, slopes.variables.controls
        ]

    def tangents(self, slopes: Sensitivities) -> tuple[Floats, Floats, Indices]:
        """Return tangents to the circles of currents that generators can overload: excesses, slopes, rows.

        A current's size is far from linear when a generator trades P for Q, but the current itself is linear.
        """
        closed = slopes.solution.point.closed
        loading = self._currents(slopes.solution, closed) / self._ratings
        changes = self._currents(slopes, closed)[:, slopes.variables.controls] / self._ratings[:, None]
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
        if (row := row - 2 * count) < len(self._ratings):
            (index, phase), rating = self._conductors[row], float(self._ratings[row])
            amps = rating * (1 + excess / _OVERLOAD_PU)
            return Breach("current", network.branches[index].element, phase + 1, amps, rating)
        names = [
            (each.name, conductor + 1)
            for each in self._forward_only
            for conductor in range(network.branches[each.branch].nodes.shape[1])
        ]
        return Breach("reverse flow", *names[row - len(self._ratings)], excess * self._kw_per_pu, 0.0)
