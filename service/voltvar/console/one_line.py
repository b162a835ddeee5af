"""The feeder as the console draws it: a diagram made once, and the voltages of each estimate."""

import hashlib
import math
from functools import cached_property
from typing import Any

import numpy as np
from pydantic_core import to_json

from voltvar.console._bus_layout import as_a_schematic, from_coordinates, trunk_buses
from voltvar.console.diagram_views import DeviceLocation, Diagram, DiagramBranch, FeederHead, FeederState
from voltvar.grid.customers import three_wire_buses
from voltvar.grid.flow import Solution
from voltvar.grid.network import GROUND, Branch, Floats, Indices, Layout, Network
from voltvar.grid.topology import Feed, feeder_tree
from voltvar.site.places import place_of
from voltvar.site.schema import Site

_LIVE_PU = 0.3
# In km or in ohms. A line that is no longer is taken to lie within the substation.
_YARD_LENGTH = 0.05


class OneLineDiagram:
    """Nothing is worked out until it is asked for, as a simulation never asks."""

    def __init__(self, site: Site, network: Network) -> None:
        self._site, self._network = site, network
        self._last_tree: tuple[Layout, dict[str, Feed]] | None = None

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
    def _phase_nodes(self) -> tuple[Indices, Indices]:
        """For each phase and bus, the nodes that it is read between: another phase if there is no neutral."""
        network, three_wire = self._network, three_wire_buses(self._network)
        highs, lows = np.full((2, 3, len(self._numbers)), GROUND)
        for bus, number in self._numbers.items():
            numbered = [network.node_index.get(f"{bus}.{phase}") for phase in (1, 2, 3)]
            others = (n for n in network.bus_nodes[bus] if n not in numbered and network.is_phase[n])
            highs[:, number] = [next(others, GROUND) if node is None else node for node in numbered]
            if bus in three_wire and (present := highs[:, number] != GROUND).sum() > 1:
                lows[present, number] = np.roll(highs[present, number], -1)
        return highs, lows

    @cached_property
    def _base_v(self) -> Floats:
        highs, lows = self._phase_nodes
        return np.asarray(
            self._network.base_v[highs.max(axis=0)] * np.where(lows.max(axis=0) == GROUND, 1, 3**0.5)
        )

    def _phases_pct(self, solution: Solution, bias_pu: Floats) -> Floats:
        (highs, lows), volts = self._phase_nodes, solution.voltages
        sizes_pu = abs(volts[highs] - volts[lows] * (lows != GROUND)) / self._base_v
        return np.where((highs != GROUND) & (sizes_pu > _LIVE_PU), 100 * (sizes_pu + bias_pu[highs]), np.nan)

    @cached_property
    def _in_km(self) -> bool:
        lines = [each for each in self._network.branches if each.kind == "line"]
        return 2 * sum(line.length_km is not None for line in lines) > len(lines)

    @cached_property
    def _parent_numbers(self) -> list[int]:
        return [self._numbers[parent] for parent in self._parents.values()]

    @cached_property
    def _heads(self) -> list[FeederHead]:
        """The busbar is the first bus from which several lines leave. With none there is one feeder."""
        network, numbers = self._network, self._numbers
        trunks = trunk_buses(self._parent_numbers, ())
        leaving: dict[str, list[FeederHead]] = {}
        on_the_feeder = set()
        for bus, feed in feeder_tree(network).items():
            branch = network.branches[feed.branches[0]]
            is_line = branch.kind == "line" and numbers[bus] in trunks
            if feed.parent in on_the_feeder or (is_line and self._length(branch) > _YARD_LENGTH):
                on_the_feeder.add(bus)
            if is_line and feed.parent not in on_the_feeder:
                leaving.setdefault(feed.parent, []).append(FeederHead(branch.name, numbers[bus]))
        return next((heads for heads in leaving.values() if len(heads) > 1), [*leaving.values(), []][0])

    @cached_property
    def _diagram(self) -> dict[str, str]:
        network, parents, marks = self._network, self._parent_numbers, self._marks()
        mapped = from_coordinates(parents, [network.coordinates.get(bus) for bus in self._numbers])
        wanted = {bus for mark in marks for bus in (mark.bus, mark.to_bus) if bus is not None}
        schematic = as_a_schematic(parents, wanted | {head.bus for head in self._heads})
        diagram = Diagram(
            geographic=mapped is not None,
            buses=list(self._numbers),
            x=[x for x, _ in mapped or schematic],
            y=[y for _, y in mapped or schematic],
            links=self._links(mapped is not None),
            marks=marks,
            secondaries=self._secondaries(parents),
            schematic_x=[x for x, _ in schematic],
            schematic_y=[y for _, y in schematic],
            feeders=self._heads,
            base_kv=(self._base_v / 1000).round(3).tolist(),
        )
        text = to_json(diagram)
        return {"diagram": text.decode(), "diagram_id": hashlib.sha256(text).hexdigest()[:12]}

    def _ends(self, buses: tuple[str, ...]) -> list[int]:
        return [self._numbers[bus] for bus in dict.fromkeys(buses) if bus in self._numbers]

    def _links(self, on_a_map: bool) -> list[DiagramBranch]:
        radial = {(parent, bus) for bus, parent in enumerate(self._parent_numbers)}
        switches = {switch.branch: number for number, switch in enumerate(self._network.switches)}
        links = (
            DiagramBranch(*pair, switches.get(index), pair in radial and not on_a_map, pair in radial)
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
        numbers = self._numbers
        parents: list[int | None] = [None] * len(numbers)
        distances = [0.0] + [math.nan] * (len(numbers) - 1)
        tree = self._tree(solution.point.closed)
        for bus, feed in tree.items():
            parent = parents[numbers[bus]] = numbers[feed.parent]
            length = self._length(self._network.branches[feed.branches[0]])
            distances[numbers[bus]] = distances[parent] + length
        return FeederState(
            [bool(closed) for closed in solution.point.closed],
            parents,
            "km" if self._in_km else "ohm",
            [round(distance, 3) for distance in distances],
            self._phases_pct(solution, bias_pu).round(2).tolist(),
            self._flows_kw(solution, tree),
        )

    def _tree(self, closed: Layout) -> dict[str, Feed]:
        if self._last_tree is None or self._last_tree[0] != closed:
            self._last_tree = (closed, feeder_tree(self._network, closed))
        return self._last_tree[1]

    def _flows_kw(self, solution: Solution, tree: dict[str, Feed]) -> list[float]:
        """Summed up the tree, as asking each of a large circuit's branches would take seconds."""
        network, numbers = self._network, self._numbers
        flows_kw = dict.fromkeys(numbers, 0.0)
        drawn_kw = np.concatenate([solution.load_kw, -solution.generator_kva.real]).tolist()
        buses = [load.bus for load in network.loads] + [unit.bus for unit in network.generators]
        for bus, kw in zip(buses, drawn_kw, strict=True):
            if bus in flows_kw:
                flows_kw[bus] += kw
        for bus, feed in reversed(tree.items()):
            flows_kw[feed.parent] += flows_kw[bus]
        heads = {head.bus for head in self._heads}
        for bus, feed in tree.items():
            if numbers[bus] in heads:
                branches = (network.branches[index] for index in feed.branches)
                flows_kw[bus] = sum(
                    float(solution.terminal_power_kva(b.element, b.buses.index(feed.parent) + 1).real.sum())
                    for b in branches
                )
        return [round(kw, 1) for kw in flows_kw.values()]
