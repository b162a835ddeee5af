"""Fill the network model from a case folder: case.yaml, lines.csv, loads.csv and, for a day, day.csv.

In a case the phases are uncoupled, loads are constant power, capacitors inject constant kvar, and a regulator
sits at the `to_bus` end of its line, after the impedance.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from voltvar.errors import InputError
from voltvar.grid.case_file import CaseFile
from voltvar.grid.network import (
    GROUND,
    Branch,
    CapacitorBank,
    Complexes,
    Floats,
    GeneratingUnit,
    Indices,
    LineSwitch,
    Load,
    Network,
    OperatingPoint,
    Regulator,
    VoltageSource,
)
from voltvar.grid.topology import feeder_tree
from voltvar.tables.read import Column, find_file, read_table
from voltvar.tables.yaml_file import load_yaml

MAX_LINES = 50_000
MAX_PERIODS = 288
# The nodal equations need some impedance. Neither of these moves a voltage by as much as 1e-6 pu.
_SOURCE_OHM = 1e-7j
_LEAST_LINE_OHM = 1e-6


@dataclass(frozen=True)
class Line:
    from_bus: str
    to_bus: str
    ohm: complex
    max_a: float | None


@dataclass(frozen=True, eq=False)
class Case:
    """A case folder. `lines` matches `network.branches`; each load is one phase of one bus."""

    network: Network
    file: CaseFile
    lines: tuple[Line, ...]


def read_case(folder: Path) -> Case:
    settings = find_file(folder, "case.yaml", "case.yml")
    if settings is None:
        raise InputError("has no case.yaml; a feeder case is case.yaml, lines.csv and loads.csv", file=folder)
    lines = _read_lines(_table_file(folder, "lines"))
    buses = _buses(lines)
    file = load_yaml(settings, CaseFile, check=lambda loaded: _mistakes(loaded, lines, buses))
    return Case(_network(folder, file, lines, buses), file, tuple(lines))


def read_day(path: Path) -> tuple[Floats, Floats]:
    """Read a day of load levels from a file or a case's folder. Return the hours and the levels."""
    table = read_table(
        _table_file(path, "day") if path.is_dir() else path, [Column("hour"), Column("percent_of_peak")]
    )
    if not 1 <= len(table) <= MAX_PERIODS:
        raise InputError(f"has {len(table)} periods; a day has from 1 to {MAX_PERIODS}", file=table.path)
    order = np.argsort(table.numbers("hour"), kind="stable")
    hours, percent = table.numbers("hour")[order], table.numbers("percent_of_peak")[order]
    gaps = np.diff(hours)
    for row in np.flatnonzero(percent < 0):
        raise table.error(order[row], "percent_of_peak", "must not be negative")
    for row in np.flatnonzero(gaps == 0):
        raise table.error(order[row + 1], "hour", f"hour {hours[row]:g} is there twice")
    for row in np.flatnonzero(~np.isclose(gaps, gaps[:1], rtol=0.02)):
        cause = f"hour {hours[row + 1]:g} follows hour {hours[row]:g}, but periods must be equally long"
        raise table.error(order[row + 1], "hour", cause)
    return hours, percent / 100


def _table_file(folder: Path, stem: str) -> Path:
    path = find_file(folder, f"{stem}.csv", f"{stem}.xlsx")
    if path is None:
        raise InputError(f"has no {stem}.csv, which a feeder case needs", file=folder)
    return path


def _bus_name(text: str) -> str:
    """Names match in any letter case, and a spreadsheet's 7.0 is bus 7."""
    name = text.strip().lower()
    return name[:-2] if name.endswith((".0", ",0")) and name[:-2].isdigit() else name


def _read_lines(path: Path) -> list[Line]:
    columns = [Column("from_bus", "text"), Column("to_bus", "text"), Column("r_ohm"), Column("x_ohm")]
    table = read_table(path, [*columns, Column("max_a", required=False, blank_ok=True)])
    if not 1 <= len(table) <= MAX_LINES:
        raise InputError(f"has {len(table):,} lines; a case has from 1 to {MAX_LINES:,}", file=path)
    ratings = table.numbers("max_a") if "max_a" in table else np.full(len(table), np.nan)
    ohms = table.numbers("r_ohm") + 1j * table.numbers("x_ohm")
    lines, seen = [], set()
    for row, ends in enumerate(zip(table.texts("from_bus"), table.texts("to_bus"), strict=True)):
        start, end = map(_bus_name, ends)
        if start == end:
            raise table.error(row, "to_bus", f"the line joins bus {start} to itself")
        if frozenset((start, end)) in seen:
            raise table.error(row, None, f"there is already a line between buses {start} and {end}")
        if ohms[row].real < 0:
            raise table.error(row, "r_ohm", "must not be negative")
        if ratings[row] <= 0:
            raise table.error(row, "max_a", "must be above 0, or empty for no limit")
        seen.add(frozenset((start, end)))
        ohm = complex(ohms[row] if abs(ohms[row]) >= _LEAST_LINE_OHM else _LEAST_LINE_OHM)
        lines.append(Line(start, end, ohm, None if np.isnan(ratings[row]) else float(ratings[row])))
    return lines


def _buses(lines: list[Line]) -> dict[str, Indices]:
    names = sorted({bus for line in lines for bus in (line.from_bus, line.to_bus)}, key=lambda b: (len(b), b))
    return {name: np.arange(3 * number, 3 * number + 3) for number, name in enumerate(names)}


def _line_between(lines: list[Line], one: str, other: str) -> int | None:
    ends = {_bus_name(one), _bus_name(other)}
    return next((index for index, line in enumerate(lines) if {line.from_bus, line.to_bus} == ends), None)


def _mistakes(
    file: CaseFile, lines: list[Line], buses: dict[str, Indices]
) -> Iterator[tuple[tuple[str | int, ...], str]]:
    if _bus_name(file.source_bus) not in buses:
        yield ("source_bus",), f"no line reaches bus {file.source_bus}"
    for kind in ("regulators", "capacitors", "generators", "switches"):
        ids, taken = set(), set()
        for number, entry in enumerate(getattr(file, kind)):
            if entry.id.lower() in ids:
                yield (kind, number, "id"), f"{entry.id} is used twice"
            ids.add(entry.id.lower())
            if kind in ("capacitors", "generators"):
                if _bus_name(entry.bus) not in buses:
                    yield (kind, number, "bus"), f"no line reaches bus {entry.bus}"
            elif (line := _line_between(lines, entry.from_bus, entry.to_bus)) is None:
                yield (kind, number), f"there is no line between buses {entry.from_bus} and {entry.to_bus}"
            elif line in taken:
                yield (kind, number), f"its line already has one of the {kind}"
            else:
                taken.add(line)
    regulated = {_line_between(lines, each.from_bus, each.to_bus) for each in file.regulators} - {None}
    for number, switch in enumerate(file.switches):
        if _line_between(lines, switch.from_bus, switch.to_bus) in regulated:
            yield ("switches", number), "its line has a regulator: give the switch a short line of its own"


def _to_ground(nodes: Indices) -> Indices:
    return np.array([nodes, np.full(len(nodes), GROUND)])


def _series(ohm: complex) -> Complexes:
    return np.kron([[1, -1], [-1, 1]], np.eye(3)) / complex(ohm)


def _read_loads(path: Path, buses: dict[str, Indices], phase_v: float) -> list[Load]:
    powers = [Column(name, blank_ok=True) for p in "abc" for name in (f"p_{p}_kw", f"q_{p}_kvar")]
    table = read_table(path, [Column("bus", "text"), *powers])
    values = np.nan_to_num(np.array([table.numbers(column.name) for column in powers]))
    loads, seen = [], set()
    for row, bus in enumerate(map(_bus_name, table.texts("bus"))):
        if bus not in buses:
            raise table.error(row, "bus", f"no line reaches bus {bus}")
        if bus in seen:
            raise table.error(row, "bus", f"bus {bus} is there twice")
        seen.add(bus)
        for phase, node, (kw, kvar) in zip(
            "abc", buses[bus], values[:, row].reshape(3, 2).tolist(), strict=True
        ):
            if kw or kvar:
                nodes = np.array([node, GROUND])
                loads.append(
                    Load(f"{bus}{phase}", f"load.{bus}{phase}", bus, nodes, nodes[None], phase_v, kw, kvar)
                )
    return loads


def _generators(file: CaseFile, buses: dict[str, Indices], phase_v: float) -> Iterator[GeneratingUnit]:
    for unit in file.generators:
        bus, kw = _bus_name(unit.bus), unit.kva if unit.max_kw is None else min(unit.kva, unit.max_kw)
        yield GeneratingUnit(
            *(unit.id, f"generator.{unit.id.lower()}", "generator", bus),
            nodes=np.append(buses[bus], GROUND),
            pairs=_to_ground(buses[bus]).T,
            phase_v=phase_v,
            kva=unit.kva,
            rated_kw=kw,
            available_kw=kw,
            min_kvar=-unit.kva if unit.absorbs_kvar else 0.0,
            max_kvar=unit.kva,
            min_power_factor=unit.min_power_factor,
        )


def _network(folder: Path, file: CaseFile, lines: list[Line], buses: dict[str, Indices]) -> Network:
    phase_v, root = file.nominal_kv * 1e3 / math.sqrt(3), _bus_name(file.source_bus)
    branches = tuple(
        Branch(
            element=f"line.{line.from_bus}-{line.to_bus}",
            buses=(line.from_bus, line.to_bus),
            nodes=np.array([buses[line.from_bus], buses[line.to_bus]]),
            admittance=_series(line.ohm),
            phases=3,
            rating_a=line.max_a,
        )
        for line in lines
    )
    regulators, switches, capacitors = [], [], []
    for unit in file.regulators:
        at = _line_between(lines, unit.from_bus, unit.to_bus) or 0
        terminal = branches[at].buses.index(_bus_name(unit.to_bus))
        taps = (unit.min_tap, unit.max_tap, unit.step_pct / 100)
        regulators.append(
            Regulator(unit.id, branches[at].element, at, terminal, *taps, 1.0, unit.reverse_flow)
        )
    for switch in file.switches:
        at = _line_between(lines, switch.from_bus, switch.to_bus) or 0
        switches.append(LineSwitch(switch.id, branches[at].element, at))
    for bank in file.capacitors:
        bus, element = _bus_name(bank.bus), f"capacitor.{bank.id.lower()}"
        capacitors.append(
            CapacitorBank(bank.id, element, bus, _to_ground(buses[bus]), bank.modules, bank.module_kvar, None)
        )
    loads = _read_loads(_table_file(folder, "loads"), buses, phase_v)
    admittance = _series(_SOURCE_OHM)
    current = admittance[:, :3] @ (phase_v * np.exp(-2j * np.pi * np.arange(3) / 3))
    network = Network(
        name=folder.resolve().name,
        path=folder,
        node_names=tuple(f"{bus}.{phase}" for bus in buses for phase in (1, 2, 3)),
        base_v=np.full(3 * len(buses), phase_v),
        sources=(VoltageSource("vsource.source", root, _to_ground(buses[root]), admittance, current),),
        branches=branches,
        loads=tuple(loads),
        generators=tuple(_generators(file, buses, phase_v)),
        regulators=tuple(regulators),
        capacitors=tuple(capacitors),
        switches=tuple(switches),
        start=OperatingPoint(
            taps=np.array([min(max(r.tap or 0, r.min_tap), r.max_tap) for r in file.regulators], dtype=float),
            steps=np.array([bank.modules_on or 0 for bank in file.capacitors], dtype=float),
            closed=tuple(switch.closed for switch in file.switches),
            load_scale=np.ones(len(loads)),
            generator_kw=np.array([unit.p_kw for unit in file.generators]),
            generator_kvar=np.array([unit.q_kvar for unit in file.generators]),
            source_pu=file.source_pu,
        ),
    )
    cut_off = buses.keys() - feeder_tree(network, (True,) * len(switches)).keys() - {root}
    if cut_off:
        names = ", ".join(bus for bus in buses if bus in cut_off)[:200]
        raise InputError(
            f"no path of lines joins these buses to the source: {names}", file=_table_file(folder, "lines")
        )
    return network
