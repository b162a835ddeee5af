"""A balanced, meshed network in per unit, and its Newton power flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Flags = NDArray[np.bool_]
Integers = NDArray[np.intp]

MAX_BUSES = 3000

_TOLERANCE_PU = 1e-9
_MAX_ITERATIONS = 30
_MAX_LIMIT_ROUNDS = 30


@dataclass(frozen=True)
class Branches:
    ends: Integers  # [branch, from and to]
    impedance_pu: Complexes
    charging_pu: Floats  # the total of both ends
    ratio: Complexes  # divides the from-side voltage


@dataclass(frozen=True)
class MeshedNetwork:
    """Every array but the branches is by bus."""

    buses: tuple[str, ...]
    slack: Flags
    regulated: Flags  # the slack and PV buses
    start_pu: Complexes  # a first guess, whose magnitude is the setpoint where the bus is regulated
    generation_pu: Complexes
    load_pu: Complexes
    shunt_pu: Complexes
    q_min_pu: Floats
    q_max_pu: Floats
    branches: Branches
    base_mva: float | None = None

    @cached_property
    def admittance(self) -> sparse.csr_array:
        start, end = self.branches.ends.T
        series, ratio = 1 / self.branches.impedance_pu, self.branches.ratio
        own = series + 0.5j * self.branches.charging_pu
        every = np.arange(len(self.buses))
        values = [own / abs(ratio) ** 2, -series / ratio.conj(), -series / ratio, own, self.shunt_pu]
        places = (
            np.concatenate([start, start, end, end, every]),
            np.concatenate([start, end, start, end, every]),
        )
        return sparse.csr_array((np.concatenate(values), places), shape=(len(every), len(every)))

    def unsupplied(self) -> list[str]:
        """Return the buses that no branch joins to a slack bus."""
        _, islands = connected_components(abs(self.admittance), directed=False)
        return [self.buses[bus] for bus in np.flatnonzero(~np.isin(islands, islands[self.slack]))]


@dataclass(frozen=True)
class MeshedFlow:
    network: MeshedNetwork
    voltage_pu: Complexes
    held: Flags  # the buses whose voltage is held: a generator at its limit is not among them

    @property
    def injection_pu(self) -> Complexes:
        return np.asarray(self.voltage_pu * (self.network.admittance @ self.voltage_pu).conj())

    def sensitivities(self, buses: Integers, *, decoupled: bool = False) -> Floats:
        """Return d|V|/dQ as [every bus, given bus]. `decoupled` inverts the dQ/dV block alone."""
        free = np.flatnonzero(~self.held)
        angles = np.flatnonzero(~self.network.slack & (not decoupled))
        unit = np.vstack([np.zeros((len(angles), len(buses))), free[:, None] == buses])
        result = np.zeros((len(self.held), len(buses)))
        if len(free):
            jacobian = _jacobian(self.network.admittance, self.voltage_pu, angles, free)
            result[free] = splu(jacobian).solve(unit)[len(angles) :]
        return result


def solve_meshed(
    network: MeshedNetwork,
    added_pu: Floats | float = 0.0,
    *,
    q_limits: bool = False,
    start_pu: Complexes | None = None,
) -> MeshedFlow | None:
    """Solve with reactive power added at each bus. Return None where Newton's method finds no solution."""
    setpoint, others = np.abs(network.start_pu), np.asarray(1j * added_pu - network.load_pu)
    voltage = network.start_pu if start_pu is None else start_pu
    side = np.zeros(len(network.buses), dtype=int)  # +1 at the upper limit, -1 at the lower
    for _ in range(_MAX_LIMIT_ROUNDS):
        held = network.regulated & (side == 0)
        q_gen = np.select(
            [side > 0, side < 0], [network.q_max_pu, network.q_min_pu], network.generation_pu.imag
        )
        start = np.where(held, setpoint, abs(voltage)) * np.exp(1j * np.angle(voltage))
        solved = _newton(network, others + network.generation_pu.real + 1j * q_gen, held, start)
        if solved is None:
            return None
        flow, voltage = MeshedFlow(network, solved, held), solved
        if not q_limits:
            return flow
        q_gen = (flow.injection_pu - others).imag
        beyond = 1 * (q_gen > network.q_max_pu + 1e-7) - (q_gen < network.q_min_pu - 1e-7)
        # A generator leaves its limit once its voltage has passed the setpoint.
        stays = side * (side * (setpoint - abs(voltage)) > -1e-9)
        following = np.where(held & ~network.slack, beyond, stays)
        if np.array_equal(following, side):
            return flow
        side = following
    return None


def _newton(
    network: MeshedNetwork, wanted_pu: Complexes, held: Flags, voltage: Complexes
) -> Complexes | None:
    angles, free = np.flatnonzero(~network.slack), np.flatnonzero(~held)
    angle, magnitude = np.angle(voltage), abs(voltage)
    # Very short branches put a floor of rounding under the mismatch.
    tolerance = max(_TOLERANCE_PU, 1e-14 * abs(network.admittance).max())
    for _ in range(_MAX_ITERATIONS):
        mismatch = wanted_pu - voltage * (network.admittance @ voltage).conj()
        residual = np.concatenate([mismatch.real[angles], mismatch.imag[free]])
        if abs(residual).max(initial=0) < tolerance:
            return voltage
        try:
            step = splu(_jacobian(network.admittance, voltage, angles, free)).solve(residual)
        except RuntimeError:
            return None
        angle[angles] += step[: len(angles)]
        magnitude[free] += step[len(angles) :]
        if not np.all((magnitude > 0.05) & (magnitude < 5)):
            return None
        voltage = magnitude * np.exp(1j * angle)
    return None


def _jacobian(
    admittance: sparse.csr_array, voltage: Complexes, angles: Integers, free: Integers
) -> sparse.csc_array:
    """Return d(P at `angles`, Q at `free`) / d(angle at `angles`, magnitude at `free`)."""
    count, entries = len(voltage), admittance.tocoo()
    rows, columns = (np.concatenate([index, np.arange(count)]) for index in (entries.row, entries.col))
    mutual = voltage[entries.row] * (entries.data * voltage[entries.col]).conj()
    own = voltage * (admittance @ voltage).conj()
    by_angle = 1j * np.concatenate([-mutual, own])
    by_magnitude = np.concatenate([mutual, own]) / abs(voltage[columns])
    size = len(angles) + len(free)
    place = np.full((2, count), -1)
    place[0, angles], place[1, free] = np.arange(len(angles)), np.arange(len(angles), size)
    values = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])
    row, column = place[[0, 0, 1, 1]][:, rows].ravel(), place[[0, 1, 0, 1]][:, columns].ravel()
    kept = (row >= 0) & (column >= 0)
    return sparse.csc_array((values[kept], (row[kept], column[kept])), shape=(size, size))
