"""Where a few meters would tell most about the customers' voltage."""

import numpy as np

from voltvar.grid.flow import PowerFlow, Solution

_LEAST_METERS = 4
# A tap that moves a node by less than this share of a step is taken not to regulate it.
_REGULATES = 0.5


def feeder_ends(flow: PowerFlow, solution: Solution) -> list[str]:
    """In each stretch that the same regulators feed, the load bus with the lowest voltage on each phase."""
    network = flow.network
    nodes = np.unique(network.load_phases[0])
    nodes = nodes[solution.magnitudes_pu[nodes] > 0.5]
    slopes = flow.linearize(solution)
    steps = np.array([regulator.step for regulator in network.regulators])
    regulated = abs(slopes.magnitudes_pu[nodes][:, slopes.variables.taps]) > _REGULATES * steps
    order = np.argsort(solution.magnitudes_pu[nodes], kind="stable")
    lowest: dict[tuple[bytes, str], str] = {}
    for row in order:
        bus, _, phase = network.node_names[nodes[row]].rpartition(".")
        lowest.setdefault((regulated[row].tobytes(), phase), bus)
    buses = dict.fromkeys(lowest.values())
    # A feeder with few regulators still gets a few meters, spread over its range of voltages.
    for row in order[:: max(len(order) // _LEAST_METERS, 1)]:
        if len(buses) < _LEAST_METERS:
            buses[network.node_names[nodes[row]].rpartition(".")[0]] = None
    return list(buses)
