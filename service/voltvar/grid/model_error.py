"""How far a real feeder's voltages may be from its model's, before any meter is read.

The error at the nodes is a sum of independent causes, each `e = A w` with `w` white noise:

    loads, services:  A = S P diag(sigma)     each load is off by its own sigma, in kW
    lines:            A = L diag(sqrt(k drop))   each branch adds an error that grows with its drop

`L` sums along each path, and `S = L diag(z) L'` turns loads into drops through each branch's impedance `z`.
`P` takes out what a power meter would see: each metered area's total is known. A cause also has one column
that all its parts share, since lines tend to be too long together. Its covariance is `A A'`.
"""

from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np
from scipy.sparse import csr_array

from voltvar.grid.flow import PowerFlow
from voltvar.grid.network import GROUND, Floats, Indices, Network
from voltvar.grid.supply_paths import SupplyPaths

CAUSES = ("loads", "small services", "large services", "lines")
LOW_VOLTAGE_V = 1000.0
# A large feeder's arrays are worked on in blocks of this many columns, to spare the memory.
COLUMNS_AT_ONCE = 32

# Standard deviations at the model's own load. A load is off by a share of its kW, and by a share of what it
# would draw if loads went by their service transformers' ratings, which a snapshot of kW often hides.
_LOAD_SHARE = 0.5
_SERVICE_SHARE = 0.7
_SERVICES_TOGETHER = 1.0
# From this share of a transformer a customer is a business, whose load tells little about a household's.
_LARGE_SERVICE_KVA = 75.0
# Where a rating or an impedance is mistyped, a load that went by the rating could not be carried.
_MOST_USUAL_DROP_PU = 0.03
# A path with a drop of 5% is off by 0.3%, and all drops together by 7% of themselves.
_LINE_VARIANCE_PER_DROP = 2e-4
_LINES_TOGETHER = 0.07
_LEAST_DROP_PU = 1e-5
_TRACE_KW = 1e-6


class ModelError:
    """`metered` are the nodes at which power is measured, phase by phase or only in all."""

    def __init__(
        self, flow: PowerFlow, paths: SupplyPaths, metered: Iterable[int] = (), by_phase: bool = True
    ) -> None:
        network, self._paths = flow.network, paths
        self._bus_of_node = _bus_numbers(network)
        nodes, owners = network.load_phases
        phases = np.bincount(owners, minlength=len(network.loads))
        self._placing = csr_array((1 / phases[owners], (nodes, owners)), (len(paths.parent), len(phases)))
        first_node = np.zeros(len(phases), dtype=np.intp)
        first_node[owners] = nodes
        fed = (phases > 0) & (paths.solution.magnitudes_pu[first_node] > 0.5)
        load_kw = np.array([abs(load.kw) for load in network.loads]) * fed

        self._impedance = self._impedances_pu_per_kw(flow, load_kw)
        self.own_drop_pu_per_kw = (self._placing.T @ paths.sum_along(self._impedance)) / np.maximum(phases, 1)
        """What each load's own kW does to its voltage."""
        generation_kw = np.zeros(len(paths.parent))
        for unit in network.generators:
            generation_kw[unit.pairs[:, 0]] += unit.rated_kw / len(unit.pairs)
        drops_pu = self._impedance * paths.sum_below(self._placing @ load_kw + generation_kw)
        self._line_sigma = np.sqrt(_LINE_VARIANCE_PER_DROP * (drops_pu + _LEAST_DROP_PU))
        self._lines_together = _LINES_TOGETHER * self._impedance * paths.sum_below(self._placing @ load_kw)

        self.on_primary = network.base_v >= LOW_VOLTAGE_V
        """By nodes."""
        self.service_drop_pu = paths.sum_along(drops_pu * ~self.on_primary)
        """The drop from the primary to each node, at the model's own load."""
        service_kva, self.rated_drop_pu = self._services(network, first_node)
        """The drop across each node's service transformer at its rating."""
        served = (service_kva > 0) & fed
        usual_kw = np.full(len(load_kw), np.median(load_kw[fed]) if fed.any() else 0.0)
        usual_kw[served] = service_kva[served] * load_kw[served].sum() / service_kva[served].sum()
        usual_kw = np.minimum(usual_kw, _MOST_USUAL_DROP_PU / np.maximum(self.own_drop_pu_per_kw, 1e-12))
        service_kw, large = _SERVICE_SHARE * usual_kw * fed, service_kva >= _LARGE_SERVICE_KVA
        self.load_sigma_kw = np.array([_LOAD_SHARE * load_kw, service_kw * ~large, service_kw * large])
        """All causes but the last, by loads."""
        self._loads_together = (
            self.load_sigma_kw * np.array([0, _SERVICES_TOGETHER, _SERVICES_TOGETHER])[:, None]
        )

        head = paths.zones(set(metered))
        area = np.unique(head if by_phase else self._bus_of_node[head], return_inverse=True)[1]
        self._areas = (
            csr_array((np.ones(len(area)), (area, np.arange(len(area))))) @ self._placing
        ).toarray()
        sized = (self._areas * (load_kw + _TRACE_KW)).T
        self._sharing = sized @ np.linalg.pinv(self._areas @ sized, rcond=1e-9, hermitian=True)
        """Loads by areas: how the fit shares out a kW that an area's meter shows."""

    def covariances(self, places: Floats) -> Iterator[Floats]:
        """For each cause, nodes by places. Each column of `places` weighs the nodes that one meter reads."""
        paths = self._paths
        shared = paths.sum_below(places)
        seen = self._placing.T @ paths.sum_along(self._impedance[:, None] * shared)
        seen -= self._areas.T @ (self._sharing.T @ seen)
        for sigma, together in zip(self.load_sigma_kw, self._loads_together, strict=True):
            yield self._drops(sigma[:, None] ** 2 * seen + np.outer(together, together @ seen))
        together = self._lines_together
        yield paths.sum_along(self._line_sigma[:, None] ** 2 * shared + np.outer(together, together @ shared))

    def draws(self, places: csr_array, count: int) -> Floats:
        """Causes by places by seeded draws. Signs alone are drawn, which makes their mean square steadier."""
        random = np.random.default_rng(0)

        def drawn(sigma: Floats, together: Floats, columns: int) -> Floats:
            signs = random.choice([-1.0, 1.0], (len(sigma) + 1, columns))
            return np.asarray(sigma[:, None] * signs[1:] + together[:, None] * signs[0])

        found = np.empty((len(CAUSES), places.shape[0], count), dtype=np.float32)
        for first in range(0, count, COLUMNS_AT_ONCE):
            block, columns = found[:, :, first:][:, :, :COLUMNS_AT_ONCE], min(COLUMNS_AT_ONCE, count - first)
            for cause, sizes in enumerate(zip(self.load_sigma_kw, self._loads_together, strict=True)):
                block[cause] = places @ self._drops(drawn(*sizes, columns))
            block[-1] = places @ self._paths.sum_along(drawn(self._line_sigma, self._lines_together, columns))
        return cast(Floats, found)

    def _drops(self, extra_kw: Floats) -> Floats:
        balanced_kw = extra_kw - self._sharing @ (self._areas @ extra_kw)
        flows_kw = self._paths.sum_below(self._placing @ balanced_kw)
        return self._paths.sum_along(self._impedance[:, None] * flows_kw)

    def _impedances_pu_per_kw(self, flow: PowerFlow, load_kw: Floats) -> Floats:
        """The power flow's own answer to more load, so that every kind of winding and line is allowed for.

        A bus's phases are taken together, since one of them alone also feels the currents of the others.
        """
        paths, bus = self._paths, self._bus_of_node
        slopes = flow.linearize(paths.solution, np.sign([[load.kw] for load in flow.network.loads]))
        sag_pu = np.append(-slopes.magnitudes_pu[:, slopes.variables.load_groups.start], 0.0)
        below_kw = paths.sum_below(self._placing @ load_kw)
        loaded = below_kw > _TRACE_KW
        drop_pu = np.bincount(bus, (sag_pu[:-1] - sag_pu[paths.parent]) * loaded)
        return np.asarray((np.maximum(drop_pu, 0) / np.maximum(np.bincount(bus, below_kw), _TRACE_KW))[bus])

    def _services(self, network: Network, first_node: Indices) -> tuple[Floats, Floats]:
        """Each load's equal part of its service transformer's kVA, and each node's drop at that rating."""
        paths = self._paths
        rating_kva = np.array([b.windings[0].kva if b.windings else 0.0 for b in network.branches] + [0.0])
        rating_kva[[regulator.branch for regulator in network.regulators]] = 0
        secondary = (rating_kva[paths.branch] > 0) & (network.base_v < LOW_VOLTAGE_V)
        windings = np.bincount(paths.branch[secondary], minlength=len(rating_kva))
        node_kva = secondary * (rating_kva / np.maximum(windings, 1))[paths.branch]
        head = paths.zones(set(np.flatnonzero(secondary).tolist()))[first_node]
        bus = np.where((head != GROUND) & secondary[head], self._bus_of_node[head], len(paths.parent))
        bus_kva = np.bincount(self._bus_of_node, node_kva, len(paths.parent) + 1)
        return bus_kva[bus] / np.bincount(bus)[bus], paths.sum_along(self._impedance * node_kva)


def places(network: Network, highs: Indices, lows: Indices) -> csr_array:
    """Voltages by nodes. The error of a voltage between two phases is taken as the mean of theirs."""
    between = (lows != GROUND) & network.is_phase[lows]
    rows = np.tile(np.arange(len(highs)), 2)
    nodes = np.concatenate([highs, np.where(between, lows, highs)])
    return csr_array((np.full(len(rows), 0.5), (rows, nodes)), (len(highs), len(network.node_names)))


def _bus_numbers(network: Network) -> Indices:
    numbers = np.zeros(len(network.node_names), dtype=np.intp)
    for number, nodes in enumerate(network.bus_nodes.values()):
        numbers[list(nodes)] = number
    return numbers
