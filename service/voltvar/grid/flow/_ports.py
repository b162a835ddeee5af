"""Ports: the pairs of nodes across which loads, generators and constant-kvar capacitors draw current."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from voltvar.grid.flow import _kernels
from voltvar.grid.network import GROUND, Complexes, Floats, Network, OperatingPoint, VoltageResponse

Regions = NDArray[np.int8]
_STRETCH = 1e-6


def as_columns(values: Floats) -> Floats:
    """Give an array over devices a second axis, if it has none."""
    array = np.asarray(values, dtype=float)
    return array[:, None] if array.ndim == 1 else array


@cache
def _law(response: VoltageResponse) -> tuple[float, ...]:
    low, least, most = response.low_pu, max(response.min_pu, response.low_pu), response.max_pu
    law = [0.0, low, least, most, response.cutoff_pu, 1 / least if response.limits_current else low]
    for curve in (response.p, response.q):
        z, i, p = (1.0, 0.0, 0.0) if curve.nominal_outside else (curve.impedance, curve.current, curve.power)
        at_min = z * least + i + p / least if least else 0.0
        law += [
            curve.impedance,
            curve.current,
            curve.power,
            curve.exponent,
            at_min,
            z + i / most + p / most**2,
        ]
    return tuple(law)


class Ports:
    """Loads come first, then generators, then capacitors. Admittances are nominal ones unless stated."""

    def __init__(self, network: Network) -> None:
        self.banks = [i for i, bank in enumerate(network.capacitors) if bank.admittances is None]
        owners = [(each.pairs, each.phase_v, each.response) for each in network.loads]
        owners += [(each.pairs, each.phase_v, each.response) for each in network.generators]
        for index in self.banks:
            nodes = network.capacitors[index].nodes
            owners.append((nodes.T, float(network.base_v[nodes[0, 0]]), VoltageResponse()))
        counts = np.array([len(pairs) for pairs, _, _ in owners], dtype=np.intp)
        self.owner = np.repeat(np.arange(len(owners)), counts)
        self.ends = np.concatenate([np.zeros((0, 2), dtype=np.intp), *(pairs for pairs, _, _ in owners)])
        self.inverse_v = 1 / np.array([volts for _, volts, _ in owners])[self.owner]
        self.laws = np.array([_law(response) for _, _, response in owners]).reshape(-1, 18)[self.owner]
        self.laws[:, _kernels.INVERSE_V] = self.inverse_v
        self.siemens_per_kw = 1e3 * self.inverse_v**2 / counts[self.owner]
        self.loads, self.generators = len(network.loads), len(network.generators)
        self.load_ports = int(counts[: self.loads].sum())
        self.load_kw = np.array([load.kw for load in network.loads])
        self.load_kvar = np.array([load.kvar for load in network.loads])
        self.scales_kvar = np.array([not load.fixed_kvar for load in network.loads], dtype=bool)
        self.step_kvar = np.array([network.capacitors[index].step_kvar for index in self.banks])
        count, nodes_count = len(self.owner), len(network.node_names)
        self.sum_by_owner = csr_array((np.ones(count), (self.owner, np.arange(count))), (len(owners), count))
        live = self.ends != GROUND
        signs = np.broadcast_to([1.0, -1.0], live.shape)[live]
        self.incidence = csr_array((signs, (np.nonzero(live)[0], self.ends[live])), (count, nodes_count))
        self.to_nodes = self.incidence.T.tocsr()
        self.built_in = self._built_in(network)

    def _built_in(self, network: Network) -> Complexes:
        """Return the admittances that go into the factorised matrix: those that make iteration quickest.

        That is the part of a load's response that is linear in its voltage, at a middling load. Constant
        power has none, but keeps a trace, so that a neutral that only loads touch is not singular.
        """
        nominal = self.nominal(network.start)[:, 0]
        shares = []
        for curve in (0, _kernels.CURVE):
            z, i, p, exponent = self.laws[:, _kernels.IMPEDANCE + curve :][:, :4].T
            shares.append(np.clip(0.7 * (z + i / 2 + p * exponent / 2), 1e-3, 1.0))
        built_in: Complexes = nominal.real * shares[0] + 1j * nominal.imag * shares[1]
        built_in[self.load_ports :] = 0
        return built_in

    def nominal(self, point: OperatingPoint, columns: int = 1) -> Complexes:
        """Return the admittance that draws each port's power at its nominal voltage: ports by columns."""
        drawn = np.empty((self.sum_by_owner.shape[0], columns), dtype=complex)
        loads, rest = self.loads, self.loads + self.generators
        q_scale = as_columns(point.load_scale if point.load_kvar_scale is None else point.load_kvar_scale)
        drawn.real[:loads] = self.load_kw[:, None] * as_columns(point.load_scale)
        drawn.imag[:loads] = -self.load_kvar[:, None] * np.where(self.scales_kvar[:, None], q_scale, 1.0)
        drawn.real[loads:rest] = -as_columns(point.generator_kw)
        drawn.imag[loads:rest] = as_columns(point.generator_kvar)
        drawn[rest:] = 1j * self.step_kvar[:, None] * as_columns(point.steps)[self.banks]
        return np.asarray(drawn[self.owner] * self.siemens_per_kw[:, None])

    def multiples(self, across: Complexes, regions: Regions | None = None, stretch: float = 1.0) -> Complexes:
        """Return the multiples of nominal conductance (real part) and susceptance (imaginary part)."""
        out = np.empty(across.shape, dtype=complex)
        known = np.empty(across.shape, dtype=np.int8) if regions is None else regions
        _kernels.port_admittances(
            np.ascontiguousarray(across), self.laws, known, regions is not None, stretch, out
        )
        return out

    def slopes(self, across: Complexes, nominal: Complexes) -> tuple[Complexes, Complexes, Complexes]:
        """For one case, return the multiples, and a and b in `d current = a du + b conj(du)`."""
        column = np.ascontiguousarray(across[:, None])
        regions, multiples = np.empty(column.shape, dtype=np.int8), np.empty(column.shape, dtype=complex)
        _kernels.port_admittances(column, self.laws, regions, False, 1.0, multiples)
        stretched = self.multiples(column, regions, math.exp(_STRETCH))
        half_slope = actual(nominal, (stretched - multiples)[:, 0]) / (2 * _STRETCH)
        direct = actual(nominal, multiples[:, 0]) + half_slope
        return multiples[:, 0], direct, half_slope * np.exp(2j * np.angle(across))


def actual(nominal: Complexes, multiples: Complexes) -> Complexes:
    """Return the admittances that ports have, from their nominal ones and their multiples."""
    return np.asarray(nominal.real * multiples.real + 1j * (nominal.imag * multiples.imag))
