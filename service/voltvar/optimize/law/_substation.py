"""Who is fed by what in a circuit: the regulated bus, its feeders, their transformers and their meters."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from voltvar.grid.network import GROUND, Complexes, Load, Network
from voltvar.grid.substation import is_low_voltage, substation_bus
from voltvar.grid.topology import feeder_tree
from voltvar.optimize.law.study import Floats, Integers

# Lines this short are the substation's own buswork.
_BUSWORK_KM = 0.02


@dataclass(frozen=True)
class Meter:
    """The loads that share the same conductors of a bus."""

    bus: str
    phases: tuple[int, ...]
    neutral: int
    loads: tuple[int, ...]


class Substation:
    def __init__(self, network: Network, bus: str | None) -> None:
        self.network = network
        self.tree = feeder_tree(network)
        self.bus = substation_bus(network, self.tree, bus)
        self.bus_nodes = [node for node in network.bus_nodes[self.bus] if network.is_phase[node]]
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
        groups: dict[tuple[str, tuple[int, ...], int], list[int]] = defaultdict(list)
        for place, load in enumerate(self.network.loads):
            nodes = [node for node in load.nodes.tolist() if node != GROUND]
            phases = tuple(sorted({node for node in nodes if self.network.is_phase[node]}))
            if load.bus in self.feeder_of and phases:
                groups[load.bus, phases, self._neutral(load, nodes)].append(place)
        return [Meter(*key, tuple(loads)) for key, loads in groups.items()]

    def _neutral(self, load: Load, nodes: list[int]) -> int:
        near = self.network.bus_nodes[load.bus] if load.bus in self.secondary_of else nodes
        return next((node for node in near if not self.network.is_phase[node]), GROUND)


class Voltmeters:
    """Reads every meter's lowest and highest phase, to neutral, in percent of its bus's base."""

    def __init__(self, network: Network, meters: list[Meter]) -> None:
        self._phases: Integers = np.array([(meter.phases * 3)[:3] for meter in meters])
        self._neutrals: Integers = np.array([meter.neutral for meter in meters])[:, None]
        self._per_volt = 100 / network.base_v[self._phases][..., None]

    def read(self, voltages: Complexes) -> tuple[Floats, Floats]:
        neutrals = voltages[self._neutrals] * (self._neutrals != GROUND)[..., None]
        percent = abs(voltages[self._phases] - neutrals) * self._per_volt
        return percent.min(axis=1), percent.max(axis=1)
