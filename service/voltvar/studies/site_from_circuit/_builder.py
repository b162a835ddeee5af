"""A site file's contents, worked out from an OpenDSS circuit."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dss import DSSException

from voltvar.errors import InputError
from voltvar.grid.circuit import network_from_circuit
from voltvar.grid.customers import three_wire_buses
from voltvar.grid.flow import PowerFlow
from voltvar.grid.model_check import listed
from voltvar.grid.network import GROUND, Branch, CapacitorBank, Network, Regulator
from voltvar.grid.opendss import compile_circuit, engine_message
from voltvar.grid.topology import Layouts, feeder_tree
from voltvar.site.schema import FORMAT, Site
from voltvar.studies.site_from_circuit._bellwethers import choose_bellwethers
from voltvar.studies.site_from_circuit._feeder_ends import feeder_ends
from voltvar.studies.site_from_circuit._settings import bank_settings, relay_settings
from voltvar.studies.site_from_circuit._stock import (
    BankControl,
    RegControl,
    read_bank_controls,
    read_regulator_controls,
    read_self_regulating,
)

_FIRST_MODBUS_PORT = 5020
_UNITS_PER_PORT = 247

Entry = dict[str, Any]


@dataclass(frozen=True)
class Generated:
    site: Entry
    notes: tuple[str, ...]
    """What the engineer should know about the choices made."""

    def validated(self) -> Site:
        return Site.model_validate(self.site)


def generate_site(circuit: Path, name: str, circuit_as_written: str) -> Generated:
    compiled = compile_circuit(circuit)
    dss = compiled.dss
    try:
        regulators, banks, inverters = (
            read_regulator_controls(dss),
            read_bank_controls(dss),
            read_self_regulating(dss),
        )
    except DSSException as error:
        raise InputError(engine_message(error), file=circuit) from None
    network = network_from_circuit(compiled)
    dss.Text.Command("Clear")  # the engine never frees a context by itself
    if not network.loads:
        raise InputError("has no load to regulate the voltage of", file=circuit)
    builder = _Builder(network, name)
    devices = {
        "tap_changers": builder.tap_changers(regulators),
        "capacitors": [builder.capacitor(bank, banks.get(bank.name)) for bank in network.capacitors],
        "generators": builder.generators(inverters),
        "switches": list(builder.switches()),
        "meters": builder.meters(),
        "bellwethers": builder.bellwethers(),
    }
    site = {
        "format": FORMAT,
        "name": name,
        "mode": "auto",
        "state_dir": "state",
        "voltage_limits_pct": [95, 105],
        "mqtt": {"host": "127.0.0.1", "port": 1883},
        "http": {"host": "127.0.0.1", "port": 8080},
        "supervisor": {"circuit": circuit_as_written, "secure_against_generation_loss": False},
        "plant": {"circuit": circuit_as_written, "step_s": 1, "speed": 1},
        **{key: entries for key, entries in devices.items() if entries},
    }
    if groups := builder.parallel_groups():
        site["parallel"] = groups
    return Generated(site, (*builder.network.warnings, *builder.notes()))


class _Builder:
    def __init__(self, network: Network, name: str) -> None:
        self.network = network
        self._noted: dict[str, list[str]] = defaultdict(list)
        self._watched: dict[str, list[str]] = defaultdict(list)
        self._topic_root = _topic_part(name)
        self._flow = PowerFlow(network)
        self._snapshot = self._flow.solve(network.start)
        self._tree = feeder_tree(network)
        self._ids: dict[str, str] = {}
        self._units = 0
        self._ends = feeder_ends(self._flow, self._snapshot)
        self._three_wire = three_wire_buses(network)
        self._flow_meters: dict[tuple[str, int], Entry] = {}

    def notes(self) -> Iterator[str]:
        """Devices with the same note share it."""
        yield from (f"{', '.join(names)}: {text}" for text, names in self._noted.items())
        yield from (f"{why}: {listed(names)}" for why, names in self._watched.items())

    def tap_changers(self, controls: dict[tuple[str, int], RegControl]) -> list[Entry]:
        """Those nearer the source come first, and each names the ones upstream of it."""
        regulators = [each for each in self.network.regulators if each.max_tap > each.min_tap]
        above = {each.name: self._above(each, regulators) for each in regulators}
        entries = []
        for regulator in sorted(regulators, key=lambda each: len(above[each.name])):
            control = controls[regulator.element, regulator.terminal + 1]
            entry = self._tap_changer(regulator, control)
            if upstream := [
                self._id(each.element, each.name) for each in above[regulator.name] if not each.locked
            ]:
                entry["upstream"] = upstream
            entries.append(entry | self._wiring(entry["id"], "raise", "lower", heartbeat=True))
        return entries

    def parallel_groups(self) -> list[Entry]:
        by_ends: dict[bytes, list[Regulator]] = {}
        for each in (
            each for each in self.network.regulators if each.max_tap > each.min_tap and not each.locked
        ):
            by_ends.setdefault(self.network.branches[each.branch].nodes[each.terminal].tobytes(), []).append(
                each
            )
        return [
            {"id": f"parallel{number}", "members": [self._id(each.element, each.name) for each in members]}
            | {
                "method": "follower"
                if len({(m.min_tap, m.max_tap, m.step) for m in members}) == 1
                else "circulating"
            }
            for number, members in enumerate((found for found in by_ends.values() if len(found) > 1), start=1)
        ]

    def capacitor(self, bank: CapacitorBank, control: BankControl | None) -> Entry:
        network = self.network
        phases = int(network.is_phase[bank.nodes[0][bank.nodes[0] != GROUND]].sum())
        single = bank.nodes.shape[1] < 3 and control is not None and control.between_phases
        entry = self._metered(bank.element, bank.name, bank.nodes[0], 1 if single else phases)
        entry["modules"] = bank.steps
        if control is None:
            entry["normal_modules"] = int(network.start.steps[network.capacitors.index(bank)])
        else:
            sensed = network.bus_nodes.get(control.sensed_bus, bank.nodes[0])[0]
            base_v = network.base_v[sensed] * (math.sqrt(3) if control.between_phases else 1)
            entry |= bank_settings(bank, control, base_v, self._meter_at, self._noting(entry["id"]))
        return entry | self._wiring(entry["id"], "close", "open")

    def generators(self, self_regulating: dict[str, str]) -> list[Entry]:
        entries, watched = [], self._watched
        for unit in (unit for unit in self.network.generators if unit.rated_kw > 0):
            entry = self._metered(unit.element, unit.name, unit.nodes, len(unit.pairs))
            kind = "pv" if unit.kind == "pvsystem" else "dispatchable"
            entry |= {"kind": kind, "kva": unit.kva, "rated_kw": unit.rated_kw}
            entries.append(entry | {"measurements": self._measurements(entry["id"])})
            if unit.kind == "storage":
                watched["batteries are only watched, and keep their own dispatch"].append(unit.name)
            elif unit.element in self_regulating:
                watched[f"inverters under {self_regulating[unit.element]} are only watched"].append(unit.name)
            elif kind == "pv":
                entries[-1]["modbus"] = self._unit() | {"sunspec_base": 40000}
            else:
                watched["generators other than PV are only watched, until given a modbus section"].append(
                    unit.name
                )
        return entries

    def switches(self) -> Iterator[Entry]:
        """Only those that can give another radial layout."""
        network = self.network
        layouts, closed = Layouts(network), network.start.closed
        useful = (
            {index for pair in layouts.exchanges(closed) for index in pair}
            if layouts.is_valid(closed)
            else set()
        )
        for switch in (network.switches[index] for index in sorted(useful)):
            branch = network.branches[switch.branch]
            entry = self._metered(switch.element, switch.name, branch.nodes[0], branch.phases)
            yield entry | {"modbus": self._wiring(entry["id"], "close", "open")["modbus"]}

    def meters(self) -> list[Entry]:
        source = self.network.sources[0]
        head = self._metered(source.element, "head", source.nodes[0], source.nodes.shape[1])
        entries = [
            head,
            *self._flow_meters.values(),
            *map(self._bus_meter, self._ends),
        ]
        return [entry | {"measurements": self._measurements(entry["id"])} for entry in entries]

    def bellwethers(self) -> list[Entry]:
        entries = []
        for load in choose_bellwethers(self._flow, self._snapshot, self._ends):
            entry = self._metered(load.element, f"ami_{load.name}", load.nodes, len(load.pairs))
            if load.delta and entry["phases"] == 3:
                entry["line_to_line"] = True
            entries.append(entry | {"measurements": self._measurements(entry["id"])})
        return entries

    def _bus_meter(self, bus: str) -> Entry:
        """It reads what the customers on that bus get: between phases if they are all connected so."""
        network, customers = self.network, self.network.customers
        at_bus = np.isin(customers.highs, network.bus_nodes[bus])
        ends = np.unique([customers.highs[at_bus], customers.lows[at_bus]])
        served = [int(node) for node in ends if node != GROUND and network.is_phase[node]]
        numbered = [
            node for node in network.bus_nodes[bus] if network.node_names[node].endswith((".1", ".2", ".3"))
        ]
        nodes = numbered if set(served) <= set(numbered) else served[:3]
        in_delta = (customers.nominal_v[at_bus] > 1.5 * network.base_v[nodes[0]]).all()
        between = bool(in_delta and len(nodes) > 1)
        entry: Entry = {
            "id": self._id(f"bus.{bus}", f"end_{bus}"),
            "phases": 3 if len(nodes) == 3 else 1,
            "nominal_kv": _kv(network.base_v[nodes[0]] * (math.sqrt(3) if between or len(nodes) == 3 else 1)),
            "bus": bus,
        }
        if nodes is not numbered:
            entry["nodes"] = [int(network.node_names[node].rpartition(".")[2]) for node in nodes]
        return entry | ({"line_to_line": True} if between else {})

    def _meter_at(self, element: str, terminal: int) -> str:
        """The id of a meter on a terminal, for a bank that is switched by the flow there."""
        if (element, terminal) not in self._flow_meters:
            found = self.network.elements[element]
            nodes = np.atleast_2d(found.nodes)[terminal - 1]
            name = f"flow_{element.partition('.')[2]}"
            entry = self._metered(f"{element}:{terminal}", name, nodes, getattr(found, "phases", len(nodes)))
            self._flow_meters[element, terminal] = entry | {"element": element, "terminal": terminal}
        return str(self._flow_meters[element, terminal]["id"])

    def _tap_changer(self, regulator: Regulator, control: RegControl) -> Entry:
        branch, sensed = self.network.branches[regulator.branch], control.winding - 1
        entry = self._metered(regulator.element, regulator.name, branch.nodes[sensed], branch.phases)
        taps = {
            "min": regulator.min_tap,
            "max": regulator.max_tap,
            "step_pct": round(100 * regulator.step, 6),
        }
        if (regulator.terminal, sensed) != (1, 1):
            entry |= {"winding": regulator.terminal + 1, "metered_winding": sensed + 1}
            taps["inverted"] = regulator.terminal != sensed
        entry |= {"taps": taps, "transformer": _transformer(branch, sensed)}
        return entry | relay_settings(self._snapshot, regulator, control, entry, self._noting(entry["id"]))

    def _noting(self, name: str) -> Callable[[str], None]:
        return lambda text: self._noted[text].append(name)

    def _above(self, regulator: Regulator, regulators: list[Regulator]) -> list[Regulator]:
        """The regulators between this one and the source that act on any of its phases."""
        own = self.network.branches[regulator.branch]
        passed: set[int] = set()
        bus = min(own.buses, key=self._depth)
        while bus in self._tree:
            passed.update(self._tree[bus].branches)
            bus = self._tree[bus].parent
        return [
            r
            for r in regulators
            if r.branch in passed and self._phases(self.network.branches[r.branch]) & self._phases(own)
        ]

    def _depth(self, bus: str) -> int:
        depth = 0
        while bus in self._tree:
            bus, depth = self._tree[bus].parent, depth + 1
        return depth

    def _phases(self, branch: Branch) -> set[int]:
        """On other node numbers than 1 to 3, it may be on any."""
        network = self.network
        nodes = (node for node in branch.nodes[0] if node != GROUND and network.is_phase[node])
        numbers = {int(network.node_names[node].rpartition(".")[2]) for node in nodes}
        return numbers if numbers <= {1, 2, 3} else {1, 2, 3}

    def _metered(self, element: str, name: str, nodes: Any, phases: int) -> Entry:
        network = self.network
        base_v = network.base_v[max(nodes)]
        if phases == 1 and len(nodes) > 1 and min(nodes[:2]) != GROUND and network.is_phase[nodes[:2]].all():
            # Between two phases, or across a centre-tapped secondary.
            first, second = self._snapshot.voltages[nodes[:2]]
            base_v *= 2 if abs(first - second) > 1.87 * max(abs(first), abs(second)) else math.sqrt(3)
        entry = {
            "id": self._id(element, name),
            "element": element,
            "phases": 3 if phases >= 3 else 1,
            "nominal_kv": _kv(base_v * (math.sqrt(3) if phases >= 3 else 1)),
        }
        three_wire = network.node_names[max(nodes)].rpartition(".")[0] in self._three_wire
        return entry | ({"line_to_line": True} if three_wire and phases >= 3 else {})

    def _id(self, element: str, name: str) -> str:
        if element not in self._ids:
            wanted = candidate = name[:70]
            while _topic_part(candidate) in map(_topic_part, self._ids.values()):
                candidate = f"{wanted}_{len(self._ids)}" if candidate == wanted else f"{candidate}_"
            self._ids[element] = candidate
        return self._ids[element]

    def _measurements(self, name: str) -> Entry:
        return {"topic": f"{self._topic_root}/{_topic_part(name)}"}

    def _unit(self) -> Entry:
        port, unit = divmod(self._units, _UNITS_PER_PORT)
        self._units += 1
        return {"host": "127.0.0.1", "port": _FIRST_MODBUS_PORT + port, "unit": unit + 1}

    def _wiring(self, name: str, up: str, down: str, *, heartbeat: bool = False) -> Entry:
        points: Entry = {
            "position": {"table": "input", "address": 0, "type": "int16"},
            up: {"table": "coil", "address": 0},
            down: {"table": "coil", "address": 1},
            "busy": {"table": "discrete", "address": 0},
            "local": {"table": "discrete", "address": 1},
        }
        if heartbeat:
            points["heartbeat"] = {"table": "holding", "address": 0}
        return {"measurements": self._measurements(name), "modbus": self._unit() | points}


def _transformer(branch: Branch, sensed: int) -> Entry:
    """The short-circuit impedance, from the power that a balanced nominal voltage drives into one winding."""
    fed = 1 - min(sensed, 1)
    winding, conductors = branch.windings[fed], branch.nodes.shape[1]
    volts = np.zeros(branch.nodes.shape, dtype=complex)
    phase_v = 1000 * winding.kv / (math.sqrt(3) if branch.phases > 1 else 1)
    volts[fed, : branch.phases] = phase_v * np.exp(
        -2j * np.pi / 3 * np.arange(min(branch.phases, conductors))
    )
    impedance_pct = 100 * winding.kva * 1000 / np.vdot(volts.ravel(), branch.admittance @ volts.ravel())
    return {
        "primary_kv": winding.kv,
        "mva": winding.kva / 1000,
        "r_pct": round(max(float(impedance_pct.real), 0.0), 4),
        "x_pct": round(max(float(impedance_pct.imag), 0.0), 4),
    }


def _kv(volts: float) -> float:
    return float(f"{volts / 1000:.5g}")


def _topic_part(name: str) -> str:
    return name.translate(dict.fromkeys(map(ord, "+#/$"), "_"))
