"""Where a few meters would tell most about the customers' voltage."""

import numpy as np

from voltvar.grid.customers import three_wire_buses
from voltvar.grid.flow import PowerFlow, Solution
from voltvar.grid.network import GROUND

_LEAST_METERS = 4
# A tap that moves a node by less than this share of a step is taken not to regulate it.
_REGULATES = 0.5


def feeder_ends(flow: PowerFlow, solution: Solution) -> list[str]:
    """In each stretch that the same regulators feed, the load bus with the lowest voltage on each phase."""
    network = flow.network
    customers = network.customers
    live = solution.customer_pu > 0.5
    # A voltage to ground means nothing on three wires, so there the customer's own stands in.
    three_wire = three_wire_buses(network)
    voltages_pu = solution.magnitudes_pu.copy()
    served: set[int] = set()
    for high, low, own_pu in zip(
        customers.highs[live], customers.lows[live], solution.customer_pu[live], strict=True
    ):
        ends = [node for node in (high, low) if node != GROUND and network.is_phase[node]]
        served.update(ends)
        if network.node_names[high].rpartition(".")[0] in three_wire:
            voltages_pu[ends] = own_pu
    nodes = np.array(sorted(served), dtype=np.intp)
    slopes = flow.linearize(solution)
    steps = np.array([regulator.step for regulator in network.regulators])
    regulated = abs(slopes.magnitudes_pu[nodes][:, slopes.variables.taps]) > _REGULATES * steps
    order = np.argsort(voltages_pu[nodes], kind="stable")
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
