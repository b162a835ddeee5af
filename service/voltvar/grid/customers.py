"""Which conductors are phases, and across which of them each customer is served."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from voltvar.grid.network import GROUND, Complexes, Floats, Indices, Load, Mask, Network
from voltvar.grid.topology import feeder_tree

DEAD_PU = 0.1
# A neutral stays below this share of the highest voltage at its bus.
_NEUTRAL_SHARE = 0.3
# Up to this base voltage, a service on two legs also supplies each leg to neutral.
_SERVICE_V = 250.0
_KV_AGREES = math.log(1.1)
# No feeder in service reads outside this range, so the base of such a bus is wrong.
_CREDIBLE_PU = (0.65, 1.3)

_Row = tuple[int, int, float]


@dataclass(frozen=True, eq=False)
class Customers:
    """One row for each phase of each load: the voltage from a node in `highs` to its fellow in `lows`."""

    highs: Indices
    lows: Indices
    nominal_v: Floats
    owners: Indices
    """Each row's place in `Network.loads`, or -1 for a place that `limited_voltages` adds."""
    misrated: tuple[int, ...] = ()
    """Loads whose own kV disagrees with their bus's base."""
    wrong_base: tuple[int, ...] = ()
    """Loads whose bus has a base that cannot be right. They have no rows, so they steer nothing."""

    def across(self, voltages: Complexes) -> Complexes:
        """Rows, per unit, from volts by node. Any further axis is kept."""
        shape = (-1,) + (1,) * (voltages.ndim - 1)
        lows = voltages[self.lows] * (self.lows != GROUND).reshape(shape)
        return np.asarray((voltages[self.highs] - lows) / self.nominal_v.reshape(shape))

    def name(self, row: int, network: Network) -> str:
        """A voltage between two nodes is named as OpenDSS would connect it: `bus.1.2`."""
        name, low = network.node_names[self.highs[row]], self.lows[row]
        return name if low == GROUND else f"{name}.{network.node_names[low].rpartition('.')[2]}"

    def slopes(self, voltages: Complexes, changes: Complexes) -> Floats:
        """How each row's size changes, per unit, with each column of small changes to the nodes' volts."""
        turn = np.exp(-1j * np.angle(self.across(voltages)))
        return np.asarray((self.across(changes) * turn[:, None]).real)

    def outside(self, voltages_pu: Floats, limits_pu: tuple[float, float]) -> Indices:
        """The loads that have a live phase outside the limits, from one voltage for each row."""
        beyond = (voltages_pu < limits_pu[0]) | (voltages_pu > limits_pu[1])
        return np.unique(self.owners[beyond & (voltages_pu > DEAD_PU)]) if beyond.any() else self.owners[:0]


def find_phases(network: Network) -> Mask:
    """Nodes 1 to 3 are phases, and so is any other that has a phase's voltage, or would if it were fed."""
    numbered = np.array([name.endswith((".1", ".2", ".3")) for name in network.node_names])
    if numbered.all() or network.reference_v is None:
        return numbered
    levels_pu = abs(network.reference_v) / network.base_v
    highest_pu = np.zeros(len(levels_pu))
    for nodes in network.bus_nodes.values():
        highest_pu[list(nodes)] = levels_pu[list(nodes)].max()
    live = highest_pu > 0.5
    phases = numbered | (live & (levels_pu > _NEUTRAL_SHARE * highest_pu))
    if not (~phases & ~live).any():
        return np.asarray(phases)
    lines = [branch.nodes for branch in network.branches if branch.kind == "line"]
    ends = np.concatenate([np.zeros((2, 0), dtype=np.intp), *lines], axis=1)
    ends = ends[:, (ends != GROUND).all(axis=0)]
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(phases),) * 2)
    conductor = connected_components(graph, directed=False)[1]
    return np.asarray(phases | (~live & np.isin(conductor, conductor[phases])))


def find_customers(network: Network) -> Customers:
    reference = np.zeros(len(network.node_names)) if network.reference_v is None else network.reference_v
    volts: list[complex] = [*reference.tolist(), 0.0]
    rows: list[tuple[int, int, float, int]] = []
    misrated, wrong_base = [], []
    for owner, load in enumerate(network.loads):
        own, pair_v = _served(network, load, volts)
        if not own:
            continue
        reads_pu = max(abs(volts[high] - volts[low]) / nominal_v for high, low, nominal_v in own)
        rated = math.log(load.phase_v / pair_v) if load.phase_v > 0 else 0.0
        if abs(rated) > _KV_AGREES:
            misrated.append(owner)
        if reads_pu > DEAD_PU and _base_is_wrong(reads_pu, rated):
            wrong_base.append(owner)
        else:
            rows += [(*row, owner) for row in own]
    table: NDArray[Any] = np.array(rows, dtype=float).reshape(-1, 4)
    highs, lows, owners = (table[:, column].astype(np.intp) for column in (0, 1, 3))
    return Customers(highs, lows, table[:, 2].copy(), owners, tuple(misrated), tuple(wrong_base))


def three_wire_buses(network: Network) -> set[str]:
    """The buses behind a delta winding. They have no neutral, so a voltage to ground means nothing there."""
    found: set[str] = set()
    for bus, feed in feeder_tree(network).items():
        units = [branch for place in feed.branches if (branch := network.branches[place]).windings]
        if not units:
            ungrounded = feed.parent in found
        else:
            terminal = units[0].buses.index(bus)
            nodes = units[0].nodes[terminal, : max(units[0].phases, 2)]
            between_phases = (nodes != GROUND).all() and network.is_phase[nodes].all()
            in_delta = units[0].phases == 1 or (units[0].phases == 3 and units[0].windings[terminal].delta)
            ungrounded = bool(in_delta and between_phases)
        if ungrounded:
            found.add(bus)
    return found


def limited_voltages(network: Network, nodes: Mask, *, loads_only: bool = False) -> Customers:
    """Where limits apply among some nodes: at the customers, and at other phases with a credible base."""
    customers = network.customers
    own = zip(customers.highs.tolist(), customers.lows.tolist(), customers.nominal_v.tolist(), strict=True)
    rows = {(high, low): nominal_v for high, low, nominal_v in own if nodes[high]}
    if not loads_only:
        three_wire = three_wire_buses(network)
        wrong = {network.loads[owner].bus for owner in customers.wrong_base}
        for bus, at_bus in network.bus_nodes.items():
            phases = [node for node in at_bus if nodes[node] and network.is_phase[node] and bus not in wrong]
            if bus in three_wire and len(phases) > 1:
                pairs, ratio = list(zip(phases, phases[1:] + phases[:1], strict=True)), math.sqrt(3)
            else:
                pairs, ratio = [(node, GROUND) for node in phases], 1.0
            for high, low in pairs:
                nominal_v = ratio * network.base_v[high]
                if (low, high) not in rows and _is_credible(network, high, low, nominal_v):
                    rows.setdefault((high, low), nominal_v)
    pairs = sorted(rows)
    highs, lows = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    return Customers(highs, lows, np.array([rows[pair] for pair in pairs]), np.full(len(pairs), -1))


def _is_credible(network: Network, high: int, low: int, nominal_v: float) -> bool:
    if (volts := network.reference_v) is None:
        return True
    reads_pu = abs(volts[high] - volts[low] * (low != GROUND)) / nominal_v
    return bool(reads_pu < DEAD_PU or _CREDIBLE_PU[0] < reads_pu < _CREDIBLE_PU[1])


def _base_is_wrong(reads_pu: float, rated: float) -> bool:
    """`rated` is the logarithm of the load's own kV over its bus's. The voltage says which to believe."""
    reads = math.log(reads_pu)
    follows_the_load = abs(rated) > _KV_AGREES and abs(reads) > _KV_AGREES and abs(reads - rated) < abs(reads)
    return follows_the_load or not _CREDIBLE_PU[0] < reads_pu < _CREDIBLE_PU[1]


def _served(network: Network, load: Load, volts: list[complex]) -> tuple[list[_Row], float]:
    """Return a load's rows, and the nominal voltage across one of its own pairs of conductors."""
    rows: dict[frozenset[int], _Row] = {}
    pair_v = 0.0
    for high, low in load.pairs.tolist():
        if high == GROUND or (low != GROUND and not network.is_phase[high]):
            high, low = low, high
        if high in (GROUND, low) or not network.is_phase[high]:
            continue
        base_v = float(network.base_v[high])
        ratio = _ratio(network, load, high, low, volts)
        pair_v = ratio * base_v
        for row in _rows(network, load, high, low, ratio, volts):
            rows[frozenset(row[:2])] = row
    return list(rows.values()), pair_v


def _ratio(network: Network, load: Load, high: int, low: int, volts: list[complex]) -> float:
    """The nominal voltage across two conductors over that to ground: 1, the root of 3, or 2."""
    if load.delta and len(load.pairs) > 1:
        return math.sqrt(3)
    if low == GROUND or not network.is_phase[low]:
        return 1.0
    weaker, stronger = sorted((abs(volts[high]), abs(volts[low])))
    if stronger < DEAD_PU * network.base_v[high]:
        return math.sqrt(3)
    across = abs(volts[high] - volts[low])
    if weaker < _NEUTRAL_SHARE * stronger and across < 1.3 * network.base_v[high]:
        return 1.0
    return 2.0 if across > 1.87 * stronger and network.base_v[high] <= _SERVICE_V else math.sqrt(3)


def _rows(
    network: Network, load: Load, high: int, low: int, ratio: float, volts: list[complex]
) -> Iterator[_Row]:
    base_v = float(network.base_v[high])
    balanced = math.isclose(abs(volts[high]), abs(volts[low]), rel_tol=0.15)
    if ratio > 1 and base_v <= _SERVICE_V and len(load.pairs) == 1 and balanced:
        others = (node for node in network.bus_nodes[load.bus] if not network.is_phase[node])
        neutral = next(others, GROUND)
        yield from ((high, neutral, base_v), (low, neutral, base_v))
    else:
        yield high, low, ratio * base_v
