"""The admittance matrix, split into what is factorised once and the small part that devices change.

The nodes of regulators and capacitors are the *border*. The rest of the matrix is factorised once for each
switch layout, which leaves a small dense system on the border. A tap or a capacitor step changes only that.
"""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import bmat, coo_array, csr_array, diags_array, tril, triu
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu, spsolve_triangular

from voltvar.errors import InputError
from voltvar.grid.flow import _kernels
from voltvar.grid.flow._ports import Ports
from voltvar.grid.network import GROUND, Complexes, Floats, Indices, Layout, Mask, Network

MAX_BORDER_NODES = 1500
_CACHE_BYTES = 30_000_000


def _assemble(parts: Iterable[tuple[Indices, Complexes]], size: int) -> csr_array:
    """Sum primitive admittance matrices, each over its own nodes."""
    by_order: dict[int, list[tuple[Indices, Complexes]]] = {}
    for nodes, admittance in parts:
        by_order.setdefault(nodes.size, []).append((nodes.ravel(), admittance))
    total = csr_array((size, size), dtype=complex)
    for group in by_order.values():
        nodes, values = np.array([each[0] for each in group]), np.array([each[1] for each in group])
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        keep = (rows != GROUND) & (columns != GROUND) & (values != 0)
        total = total + coo_array((values[keep], (rows[keep], columns[keep])), shape=(size, size)).tocsr()
    return total


class Devices:
    """The admittance of the regulators and the capacitors, on the border nodes.

    The conductors of all regulated transformers are stacked in one vector. With `scales` the inverse ratio of
    each conductor's winding, their admittance is `scales * self.admittance * scales`.
    """

    def __init__(self, network: Network) -> None:
        self.branches = list(dict.fromkeys(regulator.branch for regulator in network.regulators))
        tapped = [network.branches[index] for index in self.branches]
        self.nodes = np.concatenate([np.zeros(0, dtype=np.intp), *(each.nodes.ravel() for each in tapped)])
        self.admittance = block_diag(np.zeros((0, 0), dtype=complex), *(each.admittance for each in tapped))
        self.conductance = (self.admittance + self.admittance.conj().T) / 2
        offsets = np.cumsum([0, *(each.nodes.size for each in tapped)]).tolist()
        self.rows = {index: slice(*offsets[i : i + 2]) for i, index in enumerate(self.branches)}
        self.wound = np.zeros((len(self.nodes), len(network.regulators)))
        for number, regulator in enumerate(network.regulators):
            conductors = network.branches[regulator.branch].nodes.shape[1]
            first = self.rows[regulator.branch].start + regulator.terminal * conductors
            self.wound[first : first + conductors, number] = 1
        self.step = np.array([regulator.step for regulator in network.regulators])
        self.neutral = np.array([regulator.neutral_ratio for regulator in network.regulators])
        banks = {i: bank for i, bank in enumerate(network.capacitors) if bank.admittances is not None}
        touched = np.concatenate([self.nodes, *(bank.nodes.ravel() for bank in banks.values())])
        self.border = np.unique(touched[touched != GROUND])
        if len(self.border) > MAX_BORDER_NODES:
            cause = (
                f"regulators and capacitors touch {len(self.border)} nodes; the limit is {MAX_BORDER_NODES}"
            )
            raise InputError(cause, file=network.path)
        self.select = (self.nodes[:, None] == self.border).astype(float)
        self.banks: dict[int, tuple[Indices, Complexes]] = {}
        for index, bank in banks.items():
            own = np.unique(bank.nodes[bank.nodes != GROUND])
            fold = (bank.nodes.reshape(-1, 1) == own).astype(float)
            self.banks[index] = (
                np.searchsorted(self.border, own),
                fold.T @ np.asarray(bank.admittances) @ fold,
            )

    def scales(self, taps: Floats) -> Floats:
        """Return conductors by columns, from regulators by columns."""
        return np.asarray(1 + self.wound @ (1 / (self.neutral[:, None] + self.step[:, None] * taps) - 1))

    def scale_slopes(self, taps: Floats) -> Floats:
        """For one case, return the change of the scales with each tap: conductors by regulators."""
        return np.asarray(self.wound * (-self.step / (self.neutral + self.step * taps) ** 2))

    def border_admittance(self, taps: Floats, steps: Floats) -> Complexes:
        scaled = self.scales(taps[:, None]) * self.select
        total: Complexes = scaled.T @ self.admittance @ scaled
        for index, (places, stack) in self.banks.items():
            total[places[:, None], places] += bank_admittance(stack, steps[index])[0]
        return total


def bank_admittance(stack: Complexes, steps: float) -> tuple[Complexes, Complexes]:
    """Return a bank's admittance at a number of closed steps, and what one more step adds."""
    below = min(max(int(steps), 0), len(stack) - 2)
    slope = stack[below + 1] - stack[below]
    return stack[below] + (steps - below) * slope, slope


class System:
    """What does not depend on the operating point."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.size = len(network.node_names)
        self.ports = Ports(network)
        self.devices = Devices(network)
        self.branch_index = {branch.element: index for index, branch in enumerate(network.branches)}
        self.untapped = {index: self._untapped(index) for index in self.devices.branches}
        self.switch_of_branch = {switch.branch: index for index, switch in enumerate(network.switches)}
        moving = {*self.devices.branches, *self.switch_of_branch}
        fixed = [branch for index, branch in enumerate(network.branches) if index not in moving]
        self.series = _assemble(((b.nodes, b.admittance) for b in fixed if b.in_series), self.size)
        shunts = [(each.nodes, each.admittance) for each in network.sources]
        shunts += [(each.nodes, each.admittance) for each in fixed if not each.in_series]
        built_in = self.ports.to_nodes @ diags_array(self.ports.built_in) @ self.ports.incidence
        self.shunts = _assemble(shunts, self.size) + built_in
        self.grid_a, self.others_a = np.zeros((2, self.size + 1), dtype=complex)
        for number, source in enumerate(network.sources):
            np.add.at(self.others_a if number else self.grid_a, source.nodes.ravel(), source.current_a)
        self.factors = lru_cache(maxsize=max(4, min(256, 400_000 // self.size)))(self._factorise)

    def _untapped(self, index: int) -> Complexes:
        """Return the part of a regulated transformer that ignores its taps, which is a branch of its own."""
        branch, elements = self.network.branches[index], self.branch_index
        names = (f"grounding.{branch.name}.{winding + 1}" for winding in range(len(branch.buses)))
        parts = [self.network.branches[elements[name]].admittance for name in names if name in elements]
        return sum(parts, np.zeros_like(branch.admittance))

    def _factorise(self, closed: Layout) -> "Factors":
        network = self.network
        switches = [network.branches[s.branch] for s, on in zip(network.switches, closed, strict=True) if on]
        series = self.series + _assemble(((each.nodes, each.admittance) for each in switches), self.size)
        try:
            return Factors(self, series)
        except RuntimeError:
            raise InputError(
                "the admittance matrix is singular: some part has no impedance, or no reference to ground",
                file=network.path,
            ) from None


class _Sweep:
    """One triangular factor, as the rows to update and the multiples of other rows to subtract from each."""

    def __init__(self, strict: csr_array, backwards: bool) -> None:
        strict.eliminate_zeros()
        targets = np.flatnonzero(np.diff(strict.indptr))[:: -1 if backwards else 1]
        rows = strict[targets]
        self._starts, self._others = rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32)
        self._targets, self._factors = targets.astype(np.uint32), rows.data

    def apply(self, x: Complexes) -> None:
        _kernels.substitute(x, self._starts, self._targets, self._others, self._factors)


class Factors:
    """One layout's factorisation, in its own order of nodes: interior, border, then ground and the dead.

    Currents go in at `row_of[node]` and voltages come out at `column_of[node]`.
    """

    def __init__(self, system: System, series: csr_array) -> None:
        self._devices = devices = system.devices
        self.conductance = ((series + series.conj().T) / 2).tocsr()
        self.matrix = matrix = (series + system.shunts).tocsr()
        self.live = self._live_nodes(system)
        self._live_border = self.live[devices.border]
        interior = np.setdiff1d(np.flatnonzero(self.live), devices.border)
        self._border = slice(len(interior), len(interior) + len(devices.border))
        ground = self._border.stop
        self.height = ground + 1
        self.row_of, self.column_of = np.full((2, system.size + 1), ground, dtype=np.intp)
        self.row_of[devices.border] = self.column_of[devices.border] = np.arange(len(interior), ground)
        self._decompose(matrix, interior, devices.border)
        self.port_rows, self.port_columns = self.row_of[system.ports.ends], self.column_of[system.ports.ends]
        self.fed = np.flatnonzero((system.grid_a[:-1] != 0) | (system.others_a[:-1] != 0))
        room = _CACHE_BYTES // 16 // max(len(devices.border) ** 2, 1) // 32
        self._inverse = lru_cache(maxsize=max(2, min(room, 256)))(self._invert)

    def _live_nodes(self, system: System) -> Mask:
        """Find the nodes that anything at all couples to a voltage source. The others are at 0 V."""
        network, devices = system.network, system.devices
        coupled = [(devices.nodes, np.abs(devices.admittance))]
        coupled += [(devices.border[places], np.abs(stack[-1])) for places, stack in devices.banks.values()]
        graph = abs(self.matrix) + abs(_assemble(coupled, system.size))
        graph.data[graph.data < 1e-11] = 0  # what OpenDSS leaves across an open conductor
        graph.eliminate_zeros()
        component = connected_components(graph, directed=False)[1]
        fed = np.concatenate([source.nodes.ravel() for source in network.sources if source.admittance.any()])
        return np.isin(component, component[fed[fed != GROUND]])

    def _decompose(self, matrix: csr_array, interior: Indices, border: Indices) -> None:
        count, inner = len(interior), matrix[interior]
        schur = matrix[border][:, border].toarray()
        lower = upper = csr_array((count, count), dtype=complex)
        below, beside = csr_array((len(border), count)), csr_array((count, len(border)))
        self._pivots = np.ones(count, dtype=complex)
        if count:
            options = {"SymmetricMode": True, "Equil": False}
            lu = splu(inner[:, interior].tocsc(), "MMD_AT_PLUS_A", 1e-3, relax=1, options=options)
            self.row_of[interior], self.column_of[interior] = lu.perm_r, lu.perm_c
            lower, upper, self._pivots = lu.L, lu.U, 1 / lu.U.diagonal()
        if count and len(border):
            right = inner[:, border][np.argsort(lu.perm_r)].toarray()
            left = matrix[border][:, interior[np.argsort(lu.perm_c)]].toarray()
            beside = csr_array(spsolve_triangular(lower, right, lower=True, unit_diagonal=True))
            below = csr_array(spsolve_triangular(upper.T, left.T, lower=True).T)
            schur = schur - (below @ beside).toarray()
        self._schur = schur
        self._forward = _Sweep(csr_array(bmat([[tril(lower, -1)], [below]]), dtype=complex), backwards=False)
        scaled = diags_array(self._pivots, shape=(count, count)) @ bmat([[triu(upper, 1), beside]])
        self._backward = _Sweep(csr_array(scaled, dtype=complex), backwards=True)

    def _invert(self, settings: bytes) -> Complexes:
        taps, steps = np.split(np.frombuffer(settings), [len(self._devices.step)])
        matrix = self._schur + self._devices.border_admittance(taps, steps)
        dead = np.flatnonzero(~self._live_border)
        matrix[dead, dead] += 1.0
        return np.asarray(np.linalg.inv(matrix), dtype=complex)

    def border_inverses(self, taps: Floats, steps: Floats) -> Complexes:
        """Return the inverse on the border for each column, or just one where all columns agree."""
        keys = [column.tobytes() for column in np.concatenate([taps, steps * bool(self._devices.banks)]).T]
        return (
            self._inverse(keys[0]) if len(set(keys)) == 1 else np.array([self._inverse(key) for key in keys])
        )

    def solve(self, x: Complexes, inverses: Complexes) -> None:
        """Turn injected currents into voltages, in place."""
        self._forward.apply(x)
        border = x[self._border]
        if inverses.ndim == 2:
            border[:] = inverses @ border
        else:
            border[:] = (inverses @ np.ascontiguousarray(border.T)[:, :, None])[:, :, 0].T
        x[-1] = 0
        _kernels.scale_rows(x, self._pivots)
        self._backward.apply(x)
