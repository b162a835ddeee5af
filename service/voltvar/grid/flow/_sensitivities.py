"""First derivatives of a solution, and a quadratic model of its losses."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Self

import numpy as np

from voltvar.grid.flow import _kernels
from voltvar.grid.flow._newton import Newton
from voltvar.grid.flow._ports import actual
from voltvar.grid.flow._solution import Solution, at_nodes, into_conductors, terminal_rows
from voltvar.grid.flow._system import System, bank_admittance
from voltvar.grid.network import Branch, CapacitorBank, Complexes, Floats, Network, VoltageSource

_MAX_ITERATIONS = 40


@dataclass(frozen=True)
class Variables:
    """Where each kind of variable lies on the last axis of `Sensitivities`. The first four are controls."""

    taps: slice
    """Per tap step."""
    steps: slice
    """Per capacitor step."""
    generator_kw: slice
    generator_kvar: slice
    source_pu: slice
    load_groups: slice

    @classmethod
    def of(cls, network: Network, groups: int = 0) -> Self:
        generators = len(network.generators)
        sizes = (0, len(network.regulators), len(network.capacitors), generators, generators, 1, groups)
        return cls(*(slice(start, stop) for start, stop in pairwise(accumulate(sizes))))

    @property
    def controls(self) -> slice:
        return slice(0, self.generator_kvar.stop)

    @property
    def count(self) -> int:
        return int(self.load_groups.stop)


class Sensitivities:
    """Derivatives at one solution, with the loads' response to voltage included.

    Each attribute is the derivative of its namesake in `Solution`, with a last axis over `variables`.
    """

    def __init__(
        self, system: System, solution: Solution, groups: Floats | Complexes, tolerance: float
    ) -> None:
        self._system = system
        self._factors = system.factors(solution.point.closed)
        self.solution = solution
        self.variables = Variables.of(system.network, groups.shape[1])
        ports, devices, point = system.ports, system.devices, solution.point
        self._across = ports.incidence @ solution.voltages
        nominal = ports.nominal(point)[:, 0]
        multiples, self._direct, self._mirrored = ports.slopes(self._across, nominal)
        self._port_currents = actual(nominal, multiples) * self._across
        self._port_shifts = actual(self._nominal_slopes(groups), multiples[:, None]) * self._across[:, None]
        self._scales = devices.scales(point.taps[:, None])
        self._scale_slopes = devices.scale_slopes(point.taps)
        self._tapped = at_nodes(solution.voltages[:, None], devices.nodes)
        self.voltages: Complexes = self._respond(self._injections(), tolerance)
        """Complex volts: nodes by variables."""

    def _nominal_slopes(self, groups: Floats | Complexes) -> Complexes:
        ports, variables = self._system.ports, self.variables
        slopes = np.zeros((ports.sum_by_owner.shape[0], variables.count), dtype=complex)
        q_groups = groups.imag if np.iscomplexobj(groups) else groups.real
        kvar = (ports.load_kvar * ports.scales_kvar)[:, None] * q_groups
        slopes[: ports.loads, variables.load_groups] = ports.load_kw[:, None] * groups.real - 1j * kvar
        units = np.arange(ports.generators)
        slopes[ports.loads + units, variables.generator_kw.start + units] = -1
        slopes[ports.loads + units, variables.generator_kvar.start + units] = 1j
        for number, bank in enumerate(ports.banks):
            row = ports.loads + ports.generators + number
            slopes[row, variables.steps.start + bank] = 1j * ports.step_kvar[number]
        return np.asarray(slopes[ports.owner] * ports.siemens_per_kw[:, None])

    @cached_property
    def _tap_currents(self) -> Complexes:
        """What each tap does to the currents into the regulated transformers while the voltages are held."""
        admittance, scales, slopes = self._system.devices.admittance, self._scales, self._scale_slopes
        currents = admittance @ (scales * self._tapped)
        return np.asarray(slopes * currents + scales * (admittance @ (slopes * self._tapped)))

    def _injections(self) -> Complexes:
        """Return the current that each variable injects at each node while the voltages are held."""
        system, variables, devices = self._system, self.variables, self._system.devices
        injected: Complexes = -(system.ports.to_nodes @ self._port_shifts)
        injected[devices.border, variables.taps] -= devices.select.T @ self._tap_currents
        for index, (places, stack) in devices.banks.items():
            nodes, slope = devices.border[places], bank_admittance(stack, self.solution.point.steps[index])[1]
            injected[nodes, variables.steps.start + index] -= slope @ self.solution.voltages[nodes]
        injected[:, variables.source_pu.start] += system.grid_a[:-1]
        return injected

    def _respond(self, injected: Complexes, tolerance: float) -> Complexes:
        factors, ports, point = self._factors, self._system.ports, self.solution.point
        inverse = factors.border_inverses(point.taps[:, None], point.steps[:, None])
        given = np.zeros((factors.height, injected.shape[1]), dtype=complex)
        given[factors.row_of[:-1]] = injected
        x, direct = given.copy(), self._direct - ports.built_in
        across = np.zeros((len(direct), x.shape[1]), dtype=complex)
        change, enough = np.empty(x.shape[1]), None
        for _ in range(_MAX_ITERATIONS):
            factors.solve(x, inverse)
            _kernels.gather(x, factors.port_columns, ports.inverse_v, across, change)
            if enough is None:
                enough = change * tolerance**2 + 1e-26
            if (change <= enough).all():
                return x[factors.column_of[:-1]]
            x[:] = given
            _kernels.draw_linear(x, factors.port_rows, across, direct, self._mirrored)
        return Newton(self._system, factors, point).jacobian_solver(self._direct, self._mirrored)(injected)

    @cached_property
    def magnitudes_pu(self) -> Floats:
        """Nodes by variables."""
        turn = np.exp(-1j * np.angle(self.solution.voltages)) / self._system.network.base_v
        return np.asarray((self.voltages * turn[:, None]).real)

    @cached_property
    def customer_pu(self) -> Floats:
        """Rows of `network.customers` by variables."""
        return self._system.network.customers.slopes(self.solution.voltages, self.voltages)

    @cached_property
    def _wound(self) -> Complexes:
        """The derivatives of the regulated transformers' voltages, referred to a ratio of 1."""
        wound = self._scales * at_nodes(self.voltages, self._system.devices.nodes)
        wound[:, self.variables.taps] += self._scale_slopes * self._tapped
        return np.asarray(wound)

    @cached_property
    def loss_kw(self) -> Floats:
        """The gradient of the losses."""
        lines = (self._factors.conductance @ self.solution.voltages).conj() @ self.voltages
        windings = (self._system.devices.conductance @ (self._scales * self._tapped))[
            :, 0
        ].conj() @ self._wound
        return np.asarray((lines + windings).real / 500)

    @cached_property
    def loss_curvature(self) -> Floats:
        """The Gauss-Newton Hessian of the losses in kW: symmetric, and positive semidefinite to rounding."""
        lines = self.voltages.conj().T @ (self._factors.conductance @ self.voltages)
        total = (lines + self._wound.conj().T @ self._system.devices.conductance @ self._wound).real
        return np.asarray((total + total.T) / 1e3)

    @cached_property
    def _port_slopes(self) -> tuple[Complexes, Complexes]:
        across = self._system.ports.incidence @ self.voltages
        currents = (
            self._direct[:, None] * across + self._mirrored[:, None] * across.conj() + self._port_shifts
        )
        return across, currents

    @cached_property
    def load_kw(self) -> Floats:
        """Loads by variables."""
        ports, (across, currents) = self._system.ports, self._port_slopes
        watts = (across * self._port_currents.conj()[:, None] + self._across[:, None] * currents.conj()).real
        return np.asarray((ports.sum_by_owner @ watts)[: ports.loads] / 1e3)

    def terminal_voltages(self, element: str, terminal: int = 1) -> Complexes:
        """Conductors by variables."""
        found = self._system.network.elements[element.lower()]
        return at_nodes(self.voltages, found.nodes.ravel()[terminal_rows(found, terminal)])

    def terminal_currents_a(self, element: str, terminal: int = 1) -> Complexes:
        """Conductors by variables."""
        system, network, point = self._system, self._system.network, self.solution.point
        found = network.elements[element.lower()]
        voltages = at_nodes(self.voltages, found.nodes.ravel())
        if isinstance(found, Branch):
            index = system.branch_index[found.element]
            if rows := system.devices.rows.get(index):
                currents = self._scales[rows] * (found.admittance @ (self._scales[rows] * voltages))
                currents += system.untapped[index] @ voltages
                currents[:, self.variables.taps] += self._tap_currents[rows]
            else:
                conducts = (
                    index not in system.switch_of_branch or point.closed[system.switch_of_branch[index]]
                )
                currents = found.admittance @ voltages * conducts
        elif isinstance(found, VoltageSource):
            currents = found.admittance @ voltages
            currents[:, self.variables.source_pu.start] -= found.current_a * (found is network.sources[0])
        elif isinstance(found, CapacitorBank) and found.admittances is not None:
            index = network.capacitors.index(found)
            admittance, slope = bank_admittance(found.admittances, point.steps[index])
            currents = admittance @ voltages
            held = at_nodes(self.solution.voltages[:, None], found.nodes.ravel())[:, 0]
            currents[:, self.variables.steps.start + index] += slope @ held
        else:
            currents = into_conductors(system, found, self._port_slopes[1])
        return np.asarray(currents[terminal_rows(found, terminal)])

    def terminal_power_kva(self, element: str, terminal: int = 1) -> Complexes:
        """Conductors by variables."""
        voltages = self.solution.terminal_voltages(element, terminal)[:, None]
        currents = self.solution.terminal_currents_a(element, terminal)[:, None]
        by_voltage = self.terminal_voltages(element, terminal) * currents.conj()
        return (by_voltage + voltages * self.terminal_currents_a(element, terminal).conj()) / 1e3
