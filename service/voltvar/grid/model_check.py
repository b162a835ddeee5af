"""What to know about a model before trusting it. Every command that reads a circuit runs this check."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from voltvar.grid.customers import DEAD_PU
from voltvar.grid.network import GROUND, Floats, Mask, Network
from voltvar.grid.topology import Layouts, closed_branches

_MOST_NAMED = 6
_NORMAL_PU = (0.9, 1.1)
# A path round a regulator that is longer than this is a loop of the feeder, and no bypass.
_BYPASS_OHM = 1.0


def check_model(network: Network) -> list[str]:
    """Return a sentence for each kind of fault that the model has."""
    live = Layouts(network).live_phases(network.start.closed)
    faults = (
        _wrong_bases(network),
        _shorted_regulators(network),
        islands(network, live),
        _far_outside(network, live),
    )
    return [sentence for fault in faults for sentence in fault]


def islands(network: Network, live: Mask) -> Iterator[str]:
    nodes, owners = network.load_phases
    if len(cut_off := np.unique(owners[~live[nodes]])):
        yield f"{len(cut_off)} loads have a phase with no path to the source: {_names(network, cut_off)}"


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def _names(network: Network, loads: Iterable[int]) -> str:
    return listed([network.loads[owner].name for owner in loads])


def _wrong_bases(network: Network) -> Iterator[str]:
    customers = network.customers
    if customers.wrong_base:
        first = network.loads[customers.wrong_base[0]]
        base_kv = network.base_v[first.nodes.max()] / 1e3
        yield (
            "the kV of these loads, or their voltage, disagrees with their bus's base, so they steer no "
            f"control: {_names(network, customers.wrong_base)} ({first.name} is rated "
            f"{first.phase_v / 1e3:.4g} kV a phase, and {first.bus} has a base of {base_kv:.4g} kV to "
            "ground); check `Set voltagebases`"
        )
    if misrated := sorted(set(customers.misrated) - set(customers.wrong_base)):
        yield (
            "the kV of these loads disagrees with their bus's base, so they may not draw their kW; they are "
            f"judged by the base, which fits their voltage: {_names(network, misrated)}"
        )


def _shorted_regulators(network: Network) -> Iterator[str]:
    if not network.regulators:
        return
    ends = [np.zeros((2, 0), dtype=np.intp)]
    for branch, conducts in zip(network.branches, closed_branches(network), strict=True):
        if conducts and branch.kind in ("line", "reactor") and len(branch.nodes) == 2:
            siemens = abs(branch.admittance.diagonal(branch.nodes.shape[1]))
            ends.append(branch.nodes[:, (siemens * _BYPASS_OHM > 1) & (branch.nodes != GROUND).all(axis=0)])
    pairs = np.concatenate(ends, axis=1)
    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(network.node_names),) * 2)
    conductor = connected_components(graph, directed=False)[1]
    for regulator in network.regulators:
        branch = network.branches[regulator.branch]
        inlets, outlets = branch.nodes[:2, : branch.phases]
        if ((conductor[inlets] == conductor[outlets]) & (inlets != GROUND) & (outlets != GROUND)).any():
            yield (
                f"a closed line or switch shorts the regulator {regulator.name}, from {branch.buses[0]} to "
                f"{branch.buses[1]}: its steps drive a current round that loop, and hardly move the voltage"
            )


def _far_outside(network: Network, live: Mask) -> Iterator[str]:
    if network.reference_v is None:
        return
    customers = network.customers
    voltages_pu: Floats = np.abs(customers.across(network.reference_v))
    fed = live[customers.highs] & (voltages_pu > DEAD_PU)
    outside = customers.outside(np.where(fed, voltages_pu, 0.0), _NORMAL_PU)
    if len(outside):
        worst = int(np.argmax(abs(voltages_pu - 1) * fed))
        yield (
            f"the snapshot has {len(outside)} loads far outside the limits; the worst is "
            f"{network.loads[customers.owners[worst]].name}, at {100 * voltages_pu[worst]:.0f}%: check the "
            "source's pu, the transformers' kV and the loads' kW"
        )
