"""A site file's contents, worked out from an OpenDSS circuit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from voltvar.errors import InputError
from voltvar.grid.circuit import network_from_circuit
from voltvar.grid.flow import PowerFlow
from voltvar.grid.network import Branch, Capacitor, Generator, Network, Regulator
from voltvar.grid.opendss import compile_circuit
from voltvar.grid.topology import Layouts, feeder_tree
from voltvar.site.schema import FORMAT, Site
from voltvar.studies.site_from_circuit._feeder_ends import feeder_ends
from voltvar.studies.site_from_circuit._stock import CapControl, RegControl, read_stock_controls

_FIRST_MODBUS_PORT = 5020
_UNITS_PER_PORT = 247
_LEAST_INNER_STEPS = 1.3
_OUTER_OVER_INNER = 3.0
_HEADROOM = 1.25
_DEFAULT_POWER_FACTOR = 0.9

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
    reg_controls, cap_controls = read_stock_controls(compiled.dss)
    builder = _Builder(network_from_circuit(compiled), name)
    devices = {
        "tap_changers": builder.tap_changers(reg_controls),
        "capacitors": [
            builder.capacitor(bank, cap_controls.get(bank.name)) for bank in builder.network.capacitors
        ],
        "generators": [builder.generator(unit) for unit in builder.network.generators if unit.rated_kw > 0],
        "switches": list(builder.switches()),
        "meters": list(builder.meters()),
    }
    if not builder.network.loads:
        raise InputError("has no load to regulate the voltage of", file=circuit)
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
    return Generated(site, (*builder.network.warnings, *builder.notes))


class _Builder:
    def __init__(self, network: Network, name: str) -> None:
        self.network = network
        self.notes: list[str] = []
        self._topic_root = _topic_part(name)
        self._flow = PowerFlow(network)
        self._snapshot = self._flow.solve(network.start)
        self._tree = feeder_tree(network)
        self._ids: dict[str, str] = {}
        self._units = 0

    def tap_changers(self, controls: dict[tuple[str, int], RegControl]) -> list[Entry]:
        """Those nearer the source come first, and each names the ones upstream of it."""
        regulators = [each for each in self.network.regulators if each.max_tap > each.min_tap]
        above = {each.name: self._above(each, regulators) for each in regulators}
        entries = []
        for regulator in sorted(regulators, key=lambda each: len(above[each.name])):
            control = controls[regulator.element, regulator.terminal + 1]
            entry = self._tap_changer(regulator, control)
            if upstream := [self._id(each.element, each.name) for each in above[regulator.name]]:
                entry["upstream"] = upstream
            entries.append(entry | self._wiring(entry["id"], "raise", "lower", heartbeat=True))
        return entries

    def parallel_groups(self) -> list[Entry]:
        by_ends: dict[bytes, list[Regulator]] = {}
        for each in self.network.regulators:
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

    def capacitor(self, bank: Capacitor, control: CapControl | None) -> Entry:
        entry = self._metered(bank.element, bank.name, bank.nodes[0], bank.nodes.shape[1])
        entry["modules"] = bank.steps
        if control:
            base_v = self.network.base_v[bank.nodes[0, 0]]
            entry["voltage_control"] = {
                "close_below_pct": round(100 * control.close_below_v / base_v, 2),
                "open_above_pct": round(100 * control.open_above_v / base_v, 2),
                "delay_s": control.delay_s,
            }
        return entry | self._wiring(entry["id"], "close", "open")

    def generator(self, unit: Generator) -> Entry:
        entry = self._metered(unit.element, unit.name, unit.nodes, len(unit.pairs))
        is_pv = unit.kind == "pvsystem"
        entry |= {"kind": "pv" if is_pv else "dispatchable", "kva": unit.kva, "rated_kw": unit.rated_kw}
        entry["measurements"] = self._measurements(entry["id"])
        if is_pv:
            entry["modbus"] = self._unit() | {"sunspec_base": 40000}
        elif not any(note.startswith("generators other") for note in self.notes):
            self.notes.append(
                "generators other than PV are only watched: give one a modbus section to command it"
            )
        return entry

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

    def meters(self) -> Iterator[Entry]:
        source = self.network.sources[0]
        entry = self._metered(source.element, "head", source.nodes[0], source.nodes.shape[1])
        yield entry | {"measurements": self._measurements(entry["id"])}
        for bus in feeder_ends(self._flow, self._snapshot):
            nodes = [node for node in self.network.bus_nodes[bus] if self.network.is_phase[node]]
            entry = self._metered(f"bus.{bus}", f"end_{bus}", np.array(nodes), len(nodes), across=False)
            del entry["element"]
            yield entry | {"bus": bus, "measurements": self._measurements(entry["id"])}

    def _tap_changer(self, regulator: Regulator, control: RegControl) -> Entry:
        branch = self.network.branches[regulator.branch]
        sensed, step_pct = control.winding - 1, round(100 * regulator.step, 6)
        entry = self._metered(regulator.element, regulator.name, branch.nodes[sensed], branch.phases)
        # The relay of a three-phase unit sees one phase, across a winding.
        root = math.sqrt(3) if entry["phases"] == 3 and not branch.windings[sensed].delta else 1.0
        pct_per_volt = 100 * control.pt_ratio * root / (1000 * entry["nominal_kv"])
        currents_a = abs(self._snapshot.terminal_currents_a(regulator.element, sensed + 1)[: branch.phases])
        rated_a = _round_up(max(control.ct_primary_a, _HEADROOM * currents_a.max()))
        power_kva = -self._snapshot.terminal_power_kva(regulator.element, sensed + 1).sum()
        angle = np.angle(power_kva) if power_kva.real > 0 else math.acos(_DEFAULT_POWER_FACTOR)
        drop_v = (
            (control.r_v * math.cos(angle) + control.x_v * math.sin(angle)) * rated_a / control.ct_primary_a
        )
        inner_pct = control.band_v * pct_per_volt
        if inner_pct < _LEAST_INNER_STEPS * step_pct:
            inner_pct = _LEAST_INNER_STEPS * step_pct
            self.notes.append(
                f"{entry['id']}: its band was widened to {inner_pct:.2f}%, as a narrower one would hunt"
            )
        no_load_pct = control.setpoint_v * pct_per_volt
        if control.remote_bus or not 85 <= no_load_pct <= 115:
            no_load_pct = 100 * float(self._snapshot.magnitudes_pu[branch.nodes[sensed, 0]])
            drop_v, inner_pct = 0.0, min(inner_pct, 4 * step_pct)
            self.notes.append(
                f"{entry['id']}: its control does not sense its own bus; `voltvar law` derives a law"
            )
        taps = {"min": regulator.min_tap, "max": regulator.max_tap, "step_pct": step_pct}
        if (regulator.terminal, sensed) != (1, 1):
            entry |= {"winding": regulator.terminal + 1, "metered_winding": sensed + 1}
            taps["inverted"] = regulator.terminal != sensed
        return entry | {
            "rated_a": rated_a,
            "taps": taps,
            "transformer": _transformer(branch, sensed),
            "law": {
                "no_load_pct": round(no_load_pct, 2),
                "rated_load_pct": round(min(max(no_load_pct + drop_v * pct_per_volt, 50), 150), 2),
            },
            "inner_width_pct": round(inner_pct, 3),
            "outer_width_pct": round(_OUTER_OVER_INNER * inner_pct, 3),
            "delay_s": control.delay_s,
            "next_delay_s": control.tap_delay_s,
            "inverse_time": control.inverse_time,
        }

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

    def _phases(self, branch: Branch) -> set[str]:
        network = self.network
        return {
            network.node_names[node][-1] for node in branch.nodes[0] if node >= 0 and network.is_phase[node]
        }

    def _metered(self, element: str, name: str, nodes: Any, phases: int, *, across: bool = True) -> Entry:
        base_kv = self.network.base_v[nodes[0]] / 1000
        if phases == 1 and across and len(nodes) > 1 and nodes[1] >= 0 and self.network.is_phase[nodes[1]]:
            # Between two phases, or across a centre-tapped secondary.
            first, second = self._snapshot.voltages[nodes[:2]]
            base_kv *= 2 if abs(first - second) > 1.87 * abs(first) else math.sqrt(3)
        nominal_kv = base_kv * (math.sqrt(3) if phases >= 3 else 1)
        return {
            "id": self._id(element, name),
            "element": element,
            "phases": 3 if phases >= 3 else 1,
            "nominal_kv": float(f"{nominal_kv:.5g}"),
        }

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


def _round_up(value: float) -> float:
    unit = 10.0 ** math.floor(math.log10(value) - 1)
    return round(math.ceil(value / unit - 1e-9) * unit, 6)


def _topic_part(name: str) -> str:
    return name.translate(dict.fromkeys(map(ord, "+#/$"), "_"))
