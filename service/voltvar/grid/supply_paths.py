"""Each phase's own path from the source, and sums over the tree that those paths make.

With `T` the matrix that has a 1 from each node to its parent, `(I - T)^-1 x` sums `x` along each node's path,
and `(I - T')^-1 x` sums it over all that the node feeds.
"""

import numpy as np
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import splu

from voltvar.grid.flow import Solution
from voltvar.grid.network import GROUND, Floats, Indices
from voltvar.grid.topology import feeder_tree


class SupplyPaths:
    """A tree of nodes: each hangs on the node of the bus above that it is most tightly coupled to."""

    def __init__(self, solution: Solution) -> None:
        network = solution.network
        self.solution = solution
        self.parent = np.full(len(network.node_names), GROUND)
        self.branch = np.full(len(self.parent), -1)
        """The branch that joins each node to its parent."""
        self._order: list[int] = list(network.bus_nodes[network.sources[0].bus])
        for bus, feed in feeder_tree(network, solution.point.closed).items():
            for index in feed.branches:
                branch = network.branches[index]
                nodes = branch.nodes.ravel()
                sides = np.repeat(branch.buses, branch.nodes.shape[1])
                phases = (nodes != GROUND) & network.is_phase[nodes]
                above = np.flatnonzero(phases & (sides == feed.parent))
                for row in np.flatnonzero(phases & (sides == bus)) if len(above) else ():
                    node = nodes[row]
                    if self.parent[node] == GROUND:
                        self.parent[node] = nodes[above[np.argmax(abs(branch.admittance[row, above]))]]
                        self.branch[node] = index
                        self._order.append(node)
        children, size = np.flatnonzero(self.parent != GROUND), len(self.parent)
        to_parent = csc_array((np.ones(len(children)), (children, self.parent[children])), (size, size))
        self._tree = splu(csc_array(eye_array(size) - to_parent))

    def sum_along(self, values: Floats) -> Floats:
        """For each node, the sum over its path from the source. Columns are summed apart."""
        return np.asarray(self._tree.solve(values))

    def sum_below(self, values: Floats) -> Floats:
        """For each node, the sum over itself and all that it feeds."""
        return np.asarray(self._tree.solve(values, "T"))

    def zones(self, heads: set[int]) -> Indices:
        """For each node, the nearest of `heads` at or above it, or else the source node that feeds it."""
        zone = np.full(len(self.parent), GROUND)
        for node in self._order:
            zone[node] = node if node in heads or self.parent[node] == GROUND else zone[self.parent[node]]
        return zone
