"""One power flow as JSON, tables and CSV rows."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from voltvar.grid.customers import limited_voltages
from voltvar.grid.flow import Solution
from voltvar.grid.model_check import islands
from voltvar.grid.network import Network, OperatingPoint
from voltvar.grid.topology import Layouts

Table = tuple[str, Sequence[str], list[list[object]]]
NODE_HEADER = ("node", "bus", "phase", "voltage_pu", "volts", "angle_deg")
_ALL_BUSES_UP_TO = 60
_EXTREME_BUSES = 10


def _position(value: float) -> float:
    return int(value) if value == int(value) else float(value)


def devices(network: Network, point: OperatingPoint) -> dict[str, dict[str, Any]]:
    """Return where each device stands, by kind and then by id."""
    outputs = zip(network.generators, point.generator_kw, point.generator_kvar, strict=True)
    return {
        "taps": {each.name: _position(tap) for each, tap in zip(network.regulators, point.taps, strict=True)},
        "modules": {
            each.name: _position(on) for each, on in zip(network.capacitors, point.steps, strict=True)
        },
        "closed": {each.name: bool(on) for each, on in zip(network.switches, point.closed, strict=True)},
        "generators": {each.name: {"p_kw": float(kw), "q_kvar": float(kvar)} for each, kw, kvar in outputs},
    }


def summary(solution: Solution) -> dict[str, Any]:
    network, point, voltages = solution.network, solution.point, solution.magnitudes_pu
    live = Layouts(network).live_phases(point.closed) & network.is_phase
    warnings = list(dict.fromkeys([*network.warnings, *islands(network, live)]))
    limited = limited_voltages(network, live)
    limited_pu = abs(limited.across(solution.voltages))

    def extreme(row: int) -> dict[str, Any]:
        return {"node": limited.name(row, network), "voltage_pu": float(limited_pu[row])}

    load, generation = complex(solution.load_kva.sum()), complex(solution.generator_kva.sum())
    source = -complex(solution.terminal_power_kva(network.sources[0].element).sum())
    return {
        "loss_kw": float(solution.loss_kw),
        "load_kw": load.real,
        "load_kvar": load.imag,
        "generation_kw": generation.real,
        "generation_kvar": generation.imag,
        "source_kw": source.real,
        "source_kvar": source.imag,
        "lowest": extreme(int(limited_pu.argmin())),
        "highest": extreme(int(limited_pu.argmax())),
        **devices(network, point),
        "voltages_pu": dict(zip(network.node_names, voltages.tolist(), strict=True)),
        "customers_pu": _by_load(solution),
        "warnings": warnings,
    }


def _by_load(solution: Solution) -> dict[str, list[float]]:
    network, found = solution.network, dict[str, list[float]]()
    for owner, voltage_pu in zip(
        network.customers.owners.tolist(), solution.customer_pu.tolist(), strict=True
    ):
        found.setdefault(network.loads[owner].name, []).append(voltage_pu)
    return found


def node_rows(solution: Solution) -> Iterator[list[object]]:
    columns = (solution.magnitudes_pu.round(6), np.abs(solution.voltages).round(3))
    angles = np.angle(solution.voltages, deg=True).round(4)
    for name, pu, volts, angle in zip(solution.network.node_names, *columns, angles, strict=True):
        bus, _, phase = name.rpartition(".")
        yield [name, bus, int(phase), float(pu), float(volts), float(angle)]


def tables(solution: Solution, result: dict[str, Any]) -> Iterator[Table]:
    network = solution.network
    powers: list[list[object]] = [
        [name.capitalize(), f"{result[f'{name}_kw']:z,.1f}", f"{result[f'{name}_kvar']:z,.1f}"]
        for name in ("source", "generation", "load")
    ]
    yield (
        f"Power flow of {network.name}",
        ("", "kW", "kvar"),
        [*powers, ["Losses", f"{result['loss_kw']:z,.2f}", ""]],
    )
    rows: list[list[object]] = [[name, f"tap {tap:g}"] for name, tap in result["taps"].items()]
    rows += [
        [bank.name, f"{result['modules'][bank.name]:g} of {bank.steps} on"] for bank in network.capacitors
    ]
    rows += [[name, "open"] for name, closed in result["closed"].items() if not closed]
    rows += [
        [name, f"{s['p_kw']:z,.0f} kW, {s['q_kvar']:z,.0f} kvar"] for name, s in result["generators"].items()
    ]
    if rows:
        yield "Devices", ("Device", "Position"), rows
    yield _voltage_table(network, result["voltages_pu"])
    ends = [
        [end.capitalize(), result[end]["node"], f"{result[end]['voltage_pu']:.4f}"]
        for end in ("lowest", "highest")
    ]
    yield "Extremes", ("", "Node", "pu"), ends


def _voltage_table(network: Network, voltages: dict[str, float]) -> Table:
    phases = {bus: [voltages.get(f"{bus}.{phase}") for phase in (1, 2, 3)] for bus in network.bus_nodes}
    for bus, nodes in network.bus_nodes.items():
        if not any(phases[bus]):
            others = [voltages[network.node_names[node]] for node in nodes if network.is_phase[node]]
            phases[bus] = [*others, None, None, None][:3]
    buses, title = list(phases), "Voltages to ground, pu"
    if len(buses) > _ALL_BUSES_UP_TO:
        live = {bus: found for bus, own in phases.items() if (found := [pu for pu in own if pu])}
        lowest = sorted(live, key=lambda bus: min(live[bus]))[:_EXTREME_BUSES]
        highest = sorted(live, key=lambda bus: max(live[bus]))[-_EXTREME_BUSES:]
        buses, title = list(dict.fromkeys(lowest + highest)), "Lowest and highest, pu (--csv: all)"
    rows: list[list[object]] = [
        [bus, *("" if pu is None else f"{pu:.4f}" for pu in phases[bus])] for bus in buses
    ]
    return title, ("Bus", "Phase 1", "Phase 2", "Phase 3"), rows
