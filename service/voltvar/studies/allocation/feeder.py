"""An unbalanced feeder, from a case or a circuit, as an allocation problem. One per unit is 1 Mvar."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from voltvar.errors import InputError, NoSolutionError
from voltvar.grid.customers import Customers, limited_voltages
from voltvar.grid.day import at_load_levels
from voltvar.grid.flow import PowerFlow, Solution
from voltvar.grid.network import GROUND, CapacitorBank, Indices, Mask, Network, OperatingPoint
from voltvar.grid.substation import is_low_voltage, substation_bus
from voltvar.grid.topology import buses_below, feeder_tree
from voltvar.studies.allocation.meshed import Floats
from voltvar.studies.allocation.methods import AllocationOptions, minimum
from voltvar.studies.allocation.problem import AllocatedFlow, AllocationProblem, choose_candidates

MAX_CANDIDATES = 250

_BASE_KVAR = 1000.0
# In the linear programs one step of a device is this large, so that one trust region suits all variables.
_STEP = 0.05
_DEAD_PU = 0.3


class FeederStudy:
    """A new bank injects constant kvar, shared equally among the phases of its bus."""

    def __init__(
        self,
        network: Network,
        limits_pu: tuple[float, float],
        candidates: Sequence[str] = (),
        load: float = 1.0,
    ) -> None:
        self._network, self._limits_pu, self.warnings = network, limits_pu, list(network.warnings)
        self._candidates = self._choose(candidates)
        banks = tuple(self._bank(bus) for bus in self._candidates)
        start = replace(network.start, steps=np.append(network.start.steps, np.zeros(len(banks))))
        extended = replace(network, capacitors=network.capacitors + banks, start=start)
        self._flow, self._point = PowerFlow(extended), at_load_levels(extended, np.array([load])).take(0)
        self._latest: Solution | None = None
        unloaded = self._flow.solve(at_load_levels(extended, np.zeros(1)).take(0)).magnitudes_pu
        live = network.is_phase & (unloaded > _DEAD_PU)
        self._rows, self._watched = _voltage_rows(network, live)

    @property
    def settings(self) -> dict[str, dict[str, float]]:
        """Where the feeder's own devices stand."""
        network, point = self._network, self._point
        return {
            "taps": {each.name: float(at) for each, at in zip(network.regulators, point.taps, strict=True)},
            "modules": {
                each.name: float(at) for each, at in zip(network.capacitors, point.steps, strict=False)
            },
        }

    def problem(self, *, free_devices: bool = False) -> AllocationProblem:
        network, point, count = self._network, self._point, len(self._candidates)
        ranges = [(r.min_tap, r.max_tap) for r in network.regulators] + [
            (0, c.steps) for c in network.capacitors
        ]
        present = np.append(point.taps, point.steps[: len(network.capacitors)])
        # The power flow's variables run: taps, the feeder's own capacitors, the new banks.
        columns = np.append(len(ranges) + np.arange(count), np.arange(len(ranges) * free_devices))
        scales = np.where(columns < len(ranges), 1 / _STEP, 1.0)

        def solve(values: Floats) -> AllocatedFlow | None:
            moves = np.zeros(len(ranges) + count)
            moves[columns] = values * scales
            solution = self._flow.solve_each(_moved(point, moves), self._latest, 1e-8)[0]
            if solution is None:
                return None
            self._latest = solution

            def sensitivities(_: bool) -> Floats:
                changes = self._flow.linearize(solution).voltages[:, columns]
                return np.asarray(self._rows.slopes(solution.voltages, changes) * scales)

            return AllocatedFlow(values, np.abs(self._rows.across(solution.voltages)), sensitivities)

        nodes = tuple(self._rows.name(row, network) for row in range(len(self._rows.highs)))
        room = _STEP * (np.reshape(ranges, (-1, 2)) - present[:, None])[: len(columns) - count]
        return AllocationProblem(
            nodes,
            self._watched,
            self._candidates,
            _BASE_KVAR,
            solve,
            limits_pu=self._limits_pu,
            device_ranges=room,
            across=int((self._rows.lows != GROUND).sum()),
        )

    def move_devices(self, options: AllocationOptions) -> None:
        """Set the taps and capacitors where they leave least to add: solve with fractions, then round."""
        start, count = self._point, len(self._candidates)
        steps = minimum(self.problem(free_devices=True), options).after.q_pu[count:] / _STEP
        scored = []
        for whole in np.unique([np.rint(steps), np.floor(steps + 1e-6), np.ceil(steps - 1e-6)], axis=0):
            self._point = _moved(start, np.append(whole, np.zeros(count)))
            try:
                scored.append((minimum(self.problem(), options).total_pu, self._point))
            except NoSolutionError:
                continue
        self._point = min(scored, key=lambda pair: pair[0])[1] if scored else self._point

    def _choose(self, wanted: Sequence[str]) -> tuple[str, ...]:
        network = self._network
        tree = feeder_tree(network)
        if wanted:
            buses = [list(tree)[place] for place in choose_candidates(wanted, list(tree), "a live bus")]
            if len(buses) > MAX_CANDIDATES:
                raise InputError(f"a feeder takes at most {MAX_CANDIDATES} candidates")
            return tuple(buses)
        buses = buses_below(tree, substation_bus(network, tree))[1:]
        buses = [bus for bus in buses if not is_low_voltage(network, bus)] or buses
        if len(buses) > MAX_CANDIDATES:
            self.warnings.append(
                f"of {len(buses):,} buses, {MAX_CANDIDATES} spread along the feeder are candidates; "
                "name others with --candidates"
            )
            buses = [buses[place] for place in np.linspace(0, len(buses) - 1, MAX_CANDIDATES).astype(int)]
        return tuple(buses)

    def _bank(self, bus: str) -> CapacitorBank:
        phases = [node for node in self._network.bus_nodes[bus] if self._network.is_phase[node]]
        nodes = np.array([phases, [GROUND] * len(phases)], dtype=np.intp)
        return CapacitorBank(f"new {bus}", f"capacitor.new {bus}", bus, nodes, 1, _BASE_KVAR, None)


def _voltage_rows(network: Network, live: Mask) -> tuple[Customers, Indices]:
    """Every live phase to ground, then each customer between two nodes; and those of them that are limited.

    A case holds its limits at every bus, and a circuit only where there is a customer.
    """
    served = limited_voltages(network, live, loads_only=not network.path.is_dir())
    nodes, across = np.flatnonzero(live), served.lows != GROUND
    limited = np.append(np.isin(nodes, served.highs[~across]), across[across])
    rows = Customers(
        np.append(nodes, served.highs[across]),
        np.append(np.full(len(nodes), GROUND), served.lows[across]),
        np.append(network.base_v[nodes], served.nominal_v[across]),
        np.full(len(limited), -1),
    )
    return rows, np.flatnonzero(limited)


def _moved(point: OperatingPoint, moves: Floats) -> OperatingPoint:
    taps, steps = np.split(moves, [len(point.taps)])
    return replace(point, taps=point.taps + taps, steps=point.steps + steps)
