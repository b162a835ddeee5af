"""An OpenDSS circuit's primary network as a feeder. Each secondary's load counts at its transformer."""

from collections import defaultdict

import numpy as np

from voltvar.errors import InputError
from voltvar.grid.network import Network
from voltvar.grid.substation import is_low_voltage, substation_bus
from voltvar.grid.topology import buses_below, closed_branches, feeder_tree
from voltvar.studies.protection.feeder import (
    BREAKER,
    CLASSES,
    FUSE,
    MAX_BRANCHES,
    NONE,
    RECLOSER,
    SWITCH,
    ProtectedBranch,
    ProtectedFeeder,
    Tie,
    depth_first,
)
from voltvar.studies.protection.settings import CircuitSettings

_PROTECTORS = {"fuse": FUSE, "recloser": RECLOSER, "relay": BREAKER}


def feeder_from_network(
    network: Network, settings: CircuitSettings, bus: str | None = None
) -> tuple[ProtectedFeeder, list[str]]:
    """Return the feeder below the substation's bus, and what had to be assumed."""
    tree = feeder_tree(network)
    source, notes = substation_bus(network, tree, bus), list(network.warnings)
    primary_of = {source: source}
    for child in buses_below(tree, source)[1:]:
        lumped = is_low_voltage(network, child) and not is_low_voltage(network, source)
        primary_of[child] = primary_of[tree[child].parent] if lumped else child
    primary = [child for child, own in primary_of.items() if child == own != source]
    if not 0 < len(primary) <= MAX_BRANCHES:
        raise InputError(
            f"must have from 1 to {MAX_BRANCHES:,} primary branches below {source}", file=network.path
        )
    load_kw, customers = defaultdict[str, float](float), defaultdict[str, float](float)
    for load in (load for load in network.loads if load.bus in primary_of):
        load_kw[primary_of[load.bus]] += max(load.kw, 0.0)
        customers[primary_of[load.bus]] += load.customers
    if left_out := sum(load.bus not in primary_of for load in network.loads):
        notes.append(
            f"{left_out} loads are left out: they are behind an open device, or not fed from {source}"
        )
    for name in (name for name in settings.priority_buses if name.lower() not in primary_of):
        raise InputError(f"the priority bus {name} is not on the feeder", file=network.path)
    priority = {primary_of[name.lower()] for name in settings.priority_buses}
    shares = np.array([getattr(settings.class_shares, name) for name in CLASSES])
    switches = {switch.element for switch in network.switches}
    devices = dict.fromkeys(switches, SWITCH) | {p.element: _PROTECTORS[p.kind] for p in network.protection}

    branches, unitless = [], 0
    for _, upstream, child in depth_first(source, [(tree[child].parent, child) for child in primary])[0]:
        units = [network.branches[place] for place in tree[child].branches]
        lines = [unit for unit in units if unit.element not in switches]
        unitless += sum(unit.length_km is None and unit.length > 0.01 for unit in lines)
        lengths = [unit.length_km or unit.length * (settings.km_per_length_unit or 1.0) for unit in lines]
        device = max(devices.get(unit.element, NONE) for unit in units)
        residential, commercial, industrial = (load_kw[child] * shares / shares.sum()).tolist()
        branches.append(
            ProtectedBranch(
                upstream,
                child,
                max(lengths, default=0.0),
                BREAKER if upstream == source and device != RECLOSER else device,
                (residential, commercial, industrial),
                customers[child],
                priority=child in priority,
                fixed=units[0].kind != "line",
                element=units[0].element,
            )
        )
    if unitless and settings.km_per_length_unit is None:
        notes.append(
            f"{unitless} lines give no unit of length, so km is assumed; see circuit.km_per_length_unit"
        )
    if loops := _joined_pairs(network, {source, *primary}) - len(primary):
        notes.append(
            f"the primary network has {loops} closed loops; each bus counts as fed by its shortest path"
        )
    ties = _ties(network, settings, set(primary), notes)
    return ProtectedFeeder(tuple(branches), tuple(ties), customers[source]), notes


def _joined_pairs(network: Network, buses: set[str]) -> int:
    """A tree has one such pair for each bus but its root."""
    pairs = {
        frozenset(b.buses) for b, on in zip(network.branches, closed_branches(network), strict=True) if on
    }
    return sum(len(pair) == 2 and pair <= buses for pair in pairs)


def _ties(network: Network, settings: CircuitSettings, primary: set[str], notes: list[str]) -> list[Tie]:
    """A tie is an open switch, or a bus that the settings name."""
    named = {name.lower(): spare_kw for name, spare_kw in settings.ties.items()}
    ties, idle = [], []
    for switch, closed in zip(network.switches, network.start.closed, strict=True):
        branch = network.branches[switch.branch]
        if closed or not primary.intersection(branch.buses):
            continue
        spare_kw = named.pop(switch.name, settings.tie_spare_kw * (branch.phases == 3))
        for near, far in (branch.buses, branch.buses[::-1]):
            if near in primary and spare_kw > 0:
                ties.append(Tie(near, spare_kw, switch.name, far))
        idle += [switch.name] * (spare_kw == 0 and branch.phases == 3)
    for name, spare_kw in named.items():
        if name not in primary:
            raise InputError(f"the tie {name} is neither an open switch nor a primary bus", file=network.path)
        ties += [Tie(name, spare_kw)] * (spare_kw > 0)
    if idle:
        notes.append(
            f"open switches are ties only if circuit.ties gives their spare kW: {', '.join(idle[:5])}"
        )
    return ties
