"""Each phase's own path from the source, and what follows from it for an estimate."""

import numpy as np

from voltvar.grid.flow import Solution
from voltvar.grid.network import GROUND, Floats, Indices
from voltvar.grid.topology import feeder_tree

# Every branch adds at least this to a path's drop, so that unloaded stretches still count a little.
_LEAST_DROP_PU = 1e-5
_SOURCE_DROP_PU = 2e-3


class SupplyPaths:
    """A tree of nodes: each hangs on the node of the bus above that it is most tightly coupled to."""

    def __init__(self, solution: Solution) -> None:
        network, magnitudes = solution.network, solution.magnitudes_pu
        self.parent = np.full(len(network.node_names), GROUND)
        self._drop_pu = np.full(len(self.parent), _SOURCE_DROP_PU)
        self._order: list[int] = list(network.bus_nodes[network.sources[0].bus])
        regulating = {regulator.branch for regulator in network.regulators}
        for bus, feed in feeder_tree(network, solution.point.closed).items():
            for index in feed.branches:
                branch = network.branches[index]
                nodes = branch.nodes.ravel()
                sides = np.repeat(branch.buses, branch.nodes.shape[1])
                phases = (nodes != GROUND) & network.is_phase[nodes]
                above = np.flatnonzero(phases & (sides == feed.parent))
                for row in np.flatnonzero(phases & (sides == bus)) if len(above) else ():
                    node = nodes[row]
                    if self.parent[node] != GROUND:
                        continue
                    parent = self.parent[node] = nodes[above[np.argmax(abs(branch.admittance[row, above]))]]
                    drop_pu = 0.0 if index in regulating else abs(magnitudes[node] - magnitudes[parent])
                    self._drop_pu[node] = self._drop_pu[parent] + drop_pu + _LEAST_DROP_PU
                    self._order.append(node)

    def zones(self, heads: set[int]) -> Indices:
        """For each node, the nearest of `heads` at or above it, or else the source node that feeds it."""
        zone = np.full(len(self.parent), GROUND)
        for node in self._order:
            zone[node] = node if node in heads or self.parent[node] == GROUND else zone[self.parent[node]]
        return zone

    def shared_drop_pu(self, nodes: Indices) -> Floats:
        """All nodes by these: the voltage drop along the part of their paths that the two have in common.

        A model's error builds up along a path as the drop does, so this is how their errors go together.
        """
        on_path = np.zeros((len(self.parent), len(nodes)), dtype=bool)
        for column, node in enumerate(nodes):
            while node != GROUND:
                on_path[node, column], node = True, self.parent[node]
        shared = np.zeros(on_path.shape)
        for node in self._order:
            above = shared[self.parent[node]] if self.parent[node] != GROUND else 0.0
            shared[node] = np.where(on_path[node], self._drop_pu[node], above)
        return shared
