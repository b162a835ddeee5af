"""Who is fed by what in a circuit: the regulated bus, its feeders, their transformers and their meters."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from voltvar.grid.customers import three_wire_buses
from voltvar.grid.network import Complexes, Network
from voltvar.grid.substation import is_low_voltage, substation_bus
from voltvar.grid.topology import feeder_tree
from voltvar.optimize.law.study import Floats, Integers

# Lines this short are the substation's own buswork.
_BUSWORK_KM = 0.02


@dataclass(frozen=True)
class Meter:
    """The loads that share the same conductors of a bus."""

    bus: str
    rows: tuple[int, ...]
    """Its phases, in `Network.customers`."""
    loads: tuple[int, ...]


class Substation:
    def __init__(self, network: Network, bus: str | None) -> None:
        self.network = network
        self.tree = feeder_tree(network)
        self.bus = substation_bus(network, self.tree, bus)
        self.bus_nodes = [node for node in network.bus_nodes[self.bus] if network.is_phase[node]]
        self.three_wire = self.bus in three_wire_buses(network) and len(self.bus_nodes) > 1
        self.feeder_of = {self.bus: self.bus}
        self.secondary_of: dict[str, str] = {}  # a low-voltage bus, and that of its transformer's terminals
        buswork = {self.bus}
        for child, feed in self.tree.items():
            if feed.parent not in self.feeder_of:
                continue
            self.feeder_of[child] = self.feeder_of[feed.parent]
            branch = network.branches[feed.branches[0]]
            if feed.parent in buswork:
                if not branch.windings and (branch.length_km or branch.length) <= _BUSWORK_KM:
                    buswork.add(child)
                else:
                    self.feeder_of[child] = branch.name
            if feed.parent in self.secondary_of:
                self.secondary_of[child] = self.secondary_of[feed.parent]
            elif (
                branch.windings
                and is_low_voltage(network, child)
                and not is_low_voltage(network, feed.parent)
            ):
                self.secondary_of[child] = child

    def regulators(self, *, below: bool) -> list[int]:
        """Return the regulators on the feeders, or else the others, among which are the bus's own."""
        beyond = self.feeder_of.keys() - {self.bus}
        return [
            place
            for place, regulator in enumerate(self.network.regulators)
            if any(bus in beyond for bus in self.network.branches[regulator.branch].buses) == below
        ]

    def meters(self) -> list[Meter]:
        customers = self.network.customers
        rows: dict[int, list[int]] = defaultdict(list)
        for row, owner in enumerate(customers.owners.tolist()):
            rows[owner].append(row)
        groups: dict[frozenset[tuple[int, int]], list[int]] = defaultdict(list)
        for owner, own in rows.items():
            if self.network.loads[owner].bus in self.feeder_of:
                groups[frozenset(zip(customers.highs[own], customers.lows[own], strict=True))].append(owner)
        return [
            Meter(self.network.loads[loads[0]].bus, tuple(rows[loads[0]]), tuple(loads))
            for loads in groups.values()
        ]


class Voltmeters:
    """Reads every meter's lowest and highest phase, across its terminals, in percent."""

    def __init__(self, network: Network, meters: list[Meter]) -> None:
        self._customers = network.customers
        self._rows: Integers = np.array([(meter.rows * 3)[:3] for meter in meters])

    def read(self, voltages: Complexes) -> tuple[Floats, Floats]:
        percent = 100 * abs(self._customers.across(voltages))[self._rows]
        return percent.min(axis=1), percent.max(axis=1)
