"""A solved operating point, and what can be read from it."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voltvar.grid.flow._ports import actual, as_columns
from voltvar.grid.flow._system import System, bank_admittance
from voltvar.grid.network import (
    Branch,
    CapacitorBank,
    Complexes,
    Floats,
    GeneratingUnit,
    Indices,
    Load,
    OperatingPoint,
    VoltageSource,
)


def at_nodes(voltages: Complexes, nodes: Indices) -> Complexes:
    """Pick rows of a matrix of voltages, with zeros for ground."""
    return np.asarray(voltages[nodes] * (nodes >= 0)[:, None])


def terminal_rows(
    element: Branch | CapacitorBank | Load | GeneratingUnit | VoltageSource, terminal: int
) -> slice:
    terminals, conductors = np.atleast_2d(element.nodes).shape
    if not 1 <= terminal <= terminals:
        raise KeyError(f"{element.element} has no terminal {terminal}")
    return slice((terminal - 1) * conductors, terminal * conductors)


def port_owner(system: System, element: CapacitorBank | Load | GeneratingUnit) -> int:
    network, ports = system.network, system.ports
    if isinstance(element, Load):
        return network.loads.index(element)
    if isinstance(element, GeneratingUnit):
        return ports.loads + network.generators.index(element)
    return ports.loads + ports.generators + ports.banks.index(network.capacitors.index(element))


def into_conductors(
    system: System, element: CapacitorBank | Load | GeneratingUnit, currents: Complexes
) -> Complexes:
    """Turn the currents of all ports into those that flow into one element's conductors."""
    own = currents[system.ports.owner == port_owner(system, element)]
    if isinstance(element, CapacitorBank):
        return np.concatenate([own, -own])
    total = np.zeros((len(element.nodes), own.shape[1]), dtype=complex)
    for phase, (_, other) in enumerate(element.pairs):
        total[phase] += own[phase]
        total[np.flatnonzero(element.nodes == other)[-1]] -= own[phase]
    return total


class Solution:
    """A converged power flow. For a batch, every result has a last axis with one column for each case."""

    def __init__(self, system: System, point: OperatingPoint, voltages: Complexes) -> None:
        self._system = system
        self._voltages = voltages
        self._single = point.columns is None
        self.network = system.network
        self.point = point

    def _shaped(self, result: NDArray[Any]) -> Any:
        return result[..., 0][()] if self._single else result

    def take(self, columns: int | Indices) -> "Solution":
        """Return one case of a batch, or a smaller batch."""
        return Solution(self._system, self.point.take(columns), self._voltages[:, np.atleast_1d(columns)])

    def shifted(self, point: OperatingPoint, change_v: Complexes) -> "Solution":
        """Return one case at a nearby point, from the change of its voltages that the sensitivities give."""
        return Solution(self._system, point, self._voltages + change_v[:, None])

    @property
    def voltages(self) -> Complexes:
        """Complex volts to ground at each of `network.node_names`. A dead node is at 0."""
        return np.asarray(self._shaped(self._voltages))

    @cached_property
    def magnitudes_pu(self) -> Floats:
        return np.asarray(self._shaped(np.abs(self._voltages) / self.network.base_v[:, None]))

    @cached_property
    def customer_pu(self) -> Floats:
        """The voltage of each row of `network.customers`."""
        return np.asarray(self._shaped(np.abs(self.network.customers.across(self._voltages))))

    @cached_property
    def loss_kw(self) -> Any:
        """The losses of all series elements, as OpenDSS counts them: a float, or one for each column."""
        devices, voltages = self._system.devices, self._voltages
        wound = devices.scales(as_columns(self.point.taps)) * at_nodes(voltages, devices.nodes)
        conductance = self._system.factors(self.point.closed).conductance
        watts = np.vecdot(voltages.T, (conductance @ voltages).T)
        return self._shaped((watts + np.vecdot(wound.T, (devices.conductance @ wound).T)).real / 1e3)

    @cached_property
    def _port_state(self) -> tuple[Complexes, Complexes]:
        ports = self._system.ports
        across = ports.incidence @ self._voltages
        return across, actual(ports.nominal(self.point, across.shape[1]), ports.multiples(across)) * across

    @cached_property
    def _drawn_kva(self) -> Complexes:
        across, currents = self._port_state
        return np.asarray(self._system.ports.sum_by_owner @ (across * currents.conj()) / 1e3)

    @cached_property
    def load_kva(self) -> Complexes:
        """What each load takes at its voltage: kW + j kvar."""
        return np.asarray(self._shaped(self._drawn_kva[: len(self.network.loads)]))

    @cached_property
    def load_kw(self) -> Floats:
        return self.load_kva.real

    @property
    def generator_kva(self) -> Complexes:
        """What each generator gives. It differs from the setpoint only outside the unit's voltage limits."""
        return np.asarray(
            self._shaped(-self._drawn_kva[len(self.network.loads) :][: len(self.network.generators)])
        )

    def terminal_voltages(self, element: str, terminal: int = 1) -> Complexes:
        """Volts to ground on each conductor of a terminal (counted from 1) of, say, "line.l1"."""
        found = self.network.elements[element.lower()]
        nodes = found.nodes.ravel()[terminal_rows(found, terminal)]
        return np.asarray(self._shaped(at_nodes(self._voltages, nodes)))

    def terminal_currents_a(self, element: str, terminal: int = 1) -> Complexes:
        """The current into the element on each conductor of a terminal. Raises KeyError if there is none."""
        found = self.network.elements[element.lower()]
        return np.asarray(self._shaped(self._currents(found)[terminal_rows(found, terminal)]))

    def terminal_power_kva(self, element: str, terminal: int = 1) -> Complexes:
        """kW + j kvar into the element on each conductor of a terminal, as OpenDSS reports them."""
        currents = self.terminal_currents_a(element, terminal)
        return self.terminal_voltages(element, terminal) * currents.conj() / 1e3

    def _currents(self, element: Branch | CapacitorBank | Load | GeneratingUnit | VoltageSource) -> Complexes:
        system, point = self._system, self.point
        voltages = at_nodes(self._voltages, element.nodes.ravel())
        if isinstance(element, Branch):
            index = system.branch_index[element.element]
            if index in system.devices.rows:
                scales = system.devices.scales(as_columns(point.taps))[system.devices.rows[index]]
                tapped = scales * (element.admittance @ (scales * voltages))
                return np.asarray(tapped + system.untapped[index] @ voltages)
            conducts = index not in system.switch_of_branch or point.closed[system.switch_of_branch[index]]
            return np.asarray(element.admittance @ voltages * conducts)
        if isinstance(element, VoltageSource):
            level = point.source_pu if element is self.network.sources[0] else 1.0
            return np.asarray(element.admittance @ voltages - element.current_a[:, None] * level)
        if isinstance(element, CapacitorBank) and element.admittances is not None:
            steps = as_columns(point.steps)[self.network.capacitors.index(element)]
            cases = zip(np.broadcast_to(steps, voltages.shape[1]), voltages.T, strict=True)
            return np.array([bank_admittance(element.admittances, count)[0] @ v for count, v in cases]).T
        return into_conductors(system, element, self._port_state[1])
