"""The feeder as the console draws it: a diagram made once, and the voltages of each estimate."""

import hashlib
import math
from functools import cached_property
from typing import Any

import numpy as np
from pydantic_core import to_json

from voltvar.console._bus_layout import as_a_tree, from_coordinates
from voltvar.console.diagram_views import DeviceLocation, Diagram, DiagramBranch, FeederState
from voltvar.grid.flow import Solution
from voltvar.grid.network import Branch, Floats, Indices, Network
from voltvar.grid.topology import feeder_tree
from voltvar.site.places import place_of
from voltvar.site.schema import Site

_LIVE_PU = 0.3


class OneLineDiagram:
    """Nothing is worked out until it is asked for, as a simulation never asks."""

    def __init__(self, site: Site, network: Network) -> None:
        self._site, self._network = site, network

    def of(self, solution: Solution, bias_pu: Floats) -> dict[str, Any]:
        """Already in JSON, so that the relays' process only passes the text on."""
        return self._diagram | {
            "feeder": to_json(self._feeder(solution, bias_pu), inf_nan_mode="null").decode()
        }

    @cached_property
    def _parents(self) -> dict[str, str]:
        """Every bus that some layout can feed, parents first. The supply is its own parent."""
        network = self._network
        parents = {network.sources[0].bus: network.sources[0].bus}
        for closed in (network.start.closed, (True,) * len(network.switches)):
            for bus, feed in feeder_tree(network, closed).items():
                parents.setdefault(bus, feed.parent)
        return parents

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {bus: number for number, bus in enumerate(self._parents)}

    @cached_property
    def _phase_nodes(self) -> Indices:
        index = self._network.node_index
        return np.array([[index.get(f"{bus}.{phase}", -1) for bus in self._numbers] for phase in (1, 2, 3)])

    @cached_property
    def _in_km(self) -> bool:
        lines = [each for each in self._network.branches if each.kind == "line"]
        return 2 * sum(line.length_km is not None for line in lines) > len(lines)

    @cached_property
    def _diagram(self) -> dict[str, str]:
        parents = [self._numbers[parent] for parent in self._parents.values()]
        mapped = from_coordinates(parents, [self._network.coordinates.get(bus) for bus in self._numbers])
        x, y = map(list, zip(*(mapped or as_a_tree(parents)), strict=True))
        links = self._links(set() if mapped else {(parent, bus) for bus, parent in enumerate(parents)})
        buses, secondaries = list(self._numbers), self._secondaries(parents)
        text = to_json(Diagram(mapped is not None, buses, x, y, links, self._marks(), secondaries))
        return {"diagram": text.decode(), "diagram_id": hashlib.sha256(text).hexdigest()[:12]}

    def _ends(self, buses: tuple[str, ...]) -> list[int]:
        return [self._numbers[bus] for bus in dict.fromkeys(buses) if bus in self._numbers]

    def _links(self, square: set[tuple[int, int]]) -> list[DiagramBranch]:
        switches = {switch.branch: number for number, switch in enumerate(self._network.switches)}
        links = (
            DiagramBranch(*pair, switches.get(index), pair in square)
            for index, branch in enumerate(self._network.branches)
            if (branch.closed or index in switches) and (ends := self._ends(branch.buses))
            for pair in ((min(ends[0], end), max(ends[0], end)) for end in ends[1:])
        )
        return list(dict.fromkeys(links))

    def _marks(self) -> list[DeviceLocation]:
        marks = []
        for spec in self._site.metered():
            if (place := place_of(spec)) is None:
                continue
            element = self._network.elements.get(place.element or "")
            if isinstance(element, Branch):
                ends = self._ends(element.buses)
            else:
                ends = self._ends((element.bus if element else place.bus or "",))
            if ends:
                marks.append(DeviceLocation(spec.id, min(ends), max(ends) if len(ends) > 1 else None))
        return marks

    def _secondaries(self, parents: list[int]) -> list[int]:
        services = (
            b for b in self._network.branches if b.phases == 1 and b.windings and b.windings[-1].kv < 1
        )
        found = {bus for branch in services for bus in self._ends(branch.buses[1:])}
        for bus, parent in enumerate(parents):
            if parent in found:
                found.add(bus)
        return sorted(found)

    def _length(self, branch: Branch) -> float:
        if branch.kind != "line":
            return 0.0
        siemens = float(abs(branch.admittance[0, 0]))
        return (branch.length_km or 0.0) if self._in_km else (1 / siemens if siemens else 0.0)

    def _feeder(self, solution: Solution, bias_pu: Floats) -> FeederState:
        numbers, nodes = self._numbers, self._phase_nodes
        parents: list[int | None] = [None] * len(numbers)
        distances = [0.0] + [math.nan] * (len(numbers) - 1)
        for bus, feed in feeder_tree(self._network, solution.point.closed).items():
            parent = parents[numbers[bus]] = numbers[feed.parent]
            length = self._length(self._network.branches[feed.branches[0]])
            distances[numbers[bus]] = distances[parent] + length
        live = (nodes >= 0) & (solution.magnitudes_pu[nodes] > _LIVE_PU)
        phases_pct = np.where(live, 100 * (solution.magnitudes_pu + bias_pu)[nodes], np.nan)
        return FeederState(
            [bool(closed) for closed in solution.point.closed],
            parents,
            "km" if self._in_km else "ohm",
            [round(distance, 3) for distance in distances],
            phases_pct.round(2).tolist(),
        )
