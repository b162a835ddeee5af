"""The branch graph: what feeds what, and which switch layouts are radial.

Loops are judged conductor by conductor, so a bank of single-phase regulators is no loop. Lines that run in
parallel between the same buses, and loops with no switch in them, are taken as the circuit's own design.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from voltvar.grid.network import GROUND, Branch, Layout, Mask, Network


@dataclass(frozen=True)
class Feed:
    """How a bus is reached from the source: from `parent`, over these parallel `branches` (indices)."""

    parent: str
    branches: tuple[int, ...]


def closed_branches(network: Network, closed: Layout | None = None) -> list[bool]:
    """Say for each branch whether it conducts. The default layout is that of `network.start`."""
    state = [branch.closed for branch in network.branches]
    for switch, is_closed in zip(network.switches, closed or network.start.closed, strict=True):
        state[switch.branch] = bool(is_closed)
    return state


def feeder_tree(network: Network, closed: Layout | None = None) -> dict[str, Feed]:
    """Return the feed of every live bus but the source's, parents before children."""
    links: dict[str, dict[str, list[int]]] = {bus: {} for bus in network.bus_nodes}
    for index, conducts in enumerate(closed_branches(network, closed)):
        first, *others = dict.fromkeys(network.branches[index].buses)
        for other in others if conducts else ():
            links.setdefault(first, {}).setdefault(other, []).append(index)
            links.setdefault(other, {}).setdefault(first, []).append(index)
    root = network.sources[0].bus
    tree: dict[str, Feed] = {}
    waiting = deque([root])
    while waiting:
        parent = waiting.popleft()
        for bus, branches in links[parent].items():
            if bus != root and bus not in tree:
                tree[bus] = Feed(parent, tuple(branches))
                waiting.append(bus)
    return tree


def buses_below(tree: dict[str, Feed], bus: str) -> list[str]:
    """Return a bus and all that it feeds."""
    below = {bus: None}
    for child, feed in tree.items():
        if feed.parent in below:
            below[child] = None
    return list(below)


def _phase_links(network: Network, branch: Branch) -> list[tuple[int, int]]:
    ends = [
        [n for n in terminal if n != GROUND and network.is_phase[n]] for terminal in branch.nodes.tolist()
    ]
    if not ends[0] or len(set(branch.buses)) == 1:
        return []
    return [(ends[0][min(i, len(ends[0]) - 1)], node) for end in ends[1:] for i, node in enumerate(end)]


class Layouts:
    """Answers questions about switch layouts, on a graph in which what no switch divides is one vertex."""

    def __init__(self, network: Network) -> None:
        switched = {switch.branch for switch in network.switches}
        count = len(network.node_names)
        links = [(count, count)]
        for source in network.sources:
            if source.admittance.any():
                links += [(count, node) for node in source.nodes[0].tolist() if node != GROUND]
        for index, branch in enumerate(network.branches):
            if branch.closed and index not in switched:
                links += _phase_links(network, branch)
        graph = coo_array((np.ones(len(links)), tuple(np.array(links).T)), shape=(count + 1, count + 1))
        section = connected_components(graph, directed=False)[1]
        self._section = section[:count]
        self._root = int(section[count])
        self._links = [
            [(int(section[a]), int(section[b])) for a, b in _phase_links(network, network.branches[s.branch])]
            for s in network.switches
        ]
        reachable = self._search((True,) * len(network.switches))[0]
        loaded = {int(self._section[node]) for node in network.load_phases[0]}
        self._needed = (loaded & reachable.keys()) | self._search(network.start.closed)[0].keys()

    def _search(self, closed: Layout) -> tuple[dict[int, tuple[int, int]], bool]:
        """Return each live section's (parent, switch), and whether a closed switch makes a loop."""
        links: dict[int, list[tuple[int, int, int]]] = {}
        for switch, conductors in enumerate(self._links):
            for conductor, (a, b) in enumerate(conductors if closed[switch] else ()):
                links.setdefault(a, []).append((b, switch, conductor))
                links.setdefault(b, []).append((a, switch, conductor))
        fed = {self._root: (self._root, -1)}
        used, looped, waiting = set(), False, [self._root]
        while waiting:
            section = waiting.pop()
            for other, switch, conductor in links.get(section, ()):
                if (switch, conductor) in used:
                    continue
                used.add((switch, conductor))
                if other not in fed:
                    fed[other] = (section, switch)
                    waiting.append(other)
                elif fed[other][1] != switch:
                    # Two poles of one switch may join the same sections, where a transformer ties the phases.
                    looped = True
        return fed, looped

    def live_phases(self, closed: Layout) -> Mask:
        """Say for each node whether it is a phase with a path to a source."""
        return np.isin(self._section, list(self._search(closed)[0]))

    def is_radial(self, closed: Layout) -> bool:
        """No closed switch lies in a loop."""
        return not self._search(closed)[1]

    def is_connected(self, closed: Layout) -> bool:
        """Every load that some layout can feed is fed, and so is all that is live in `network.start`."""
        return self._needed <= self._search(closed)[0].keys()

    def is_valid(self, closed: Layout) -> bool:
        """Radial and connected."""
        fed, looped = self._search(closed)
        return not looped and self._needed <= fed.keys()

    def exchanges(self, closed: Layout) -> Iterator[tuple[int, int]]:
        """Yield each (switch to close, switch to open) that turns a valid layout into another."""
        fed = self._search(closed)[0]

        def path(section: int) -> set[int]:
            switches = set()
            while section in fed and section != self._root:
                section, switch = fed[section]
                switches.add(switch)
            return switches

        for tie, conductors in enumerate(self._links):
            if closed[tie] or not conductors:
                continue
            for other in sorted(path(conductors[0][0]) ^ path(conductors[0][1])):
                if self.is_valid(_toggled(closed, tie, other)):
                    yield tie, other

    def neighbours(self, closed: Layout) -> list[Layout]:
        """Return the valid layouts that are one exchange away."""
        return [_toggled(closed, *pair) for pair in self.exchanges(closed)]

    def around(self, closed: Layout, limit: int) -> list[Layout]:
        """Return up to `limit` valid layouts, the nearest first, beginning with this one."""
        found = [closed]
        seen = {closed}
        for layout in found:
            if len(found) >= limit:
                break
            fresh = [each for each in self.neighbours(layout) if each not in seen]
            seen.update(fresh)
            found += fresh
        return found[:limit]

    def repaired(self, closed: Layout) -> Layout | None:
        """Return a valid layout that keeps as many of these closed switches as it can, or None."""
        if self.is_valid(closed):
            return closed
        layout = (False,) * len(closed)
        order = sorted(range(len(closed)), key=lambda switch: not closed[switch])
        while True:
            live = len(self._search(layout)[0])
            for switch in (each for each in order if not layout[each]):
                fed, looped = self._search(_toggled(layout, switch))
                if not looped and len(fed) > live and (closed[switch] or not self.is_connected(layout)):
                    layout = _toggled(layout, switch)
                    break
            else:
                return layout if self.is_valid(layout) else None


def _toggled(closed: Layout, *switches: int) -> Layout:
    return tuple(bool(state) != (index in switches) for index, state in enumerate(closed))
