"""A case folder of branches and buses as a feeder."""

from pathlib import Path

import numpy as np

from voltvar.errors import InputError
from voltvar.studies.protection.feeder import (
    BREAKER,
    CLASSES,
    FUSE,
    KINDS,
    MAX_BRANCHES,
    NONE,
    SWITCH,
    Layout,
    ProtectedBranch,
    ProtectedFeeder,
    Tie,
    depth_first,
)
from voltvar.tables.checks import filled, names_in, refuse, rows_by_name
from voltvar.tables.read import Column, Table, find_table, read_table

_LOADS = [f"{name}_kw" for name in CLASSES]
_BRANCH_COLUMNS = [
    Column("from_bus", "text"),
    Column("to_bus", "text"),
    Column("length_km"),
    Column("device", "text", blank_ok=True),
    Column("fixed", "text", required=False, blank_ok=True),
]
_BUS_COLUMNS = [
    Column("bus", "text"),
    *(Column(name, blank_ok=True) for name in _LOADS),
    Column("customers"),
    Column("tie_spare_kw", required=False, blank_ok=True),
    *(Column(name, "text", required=False, blank_ok=True) for name in ("tie_source", "priority")),
]
_BLANK = ("", "-", "na", "n/a", "none", "null")
_YES = ("1", "yes", "y", "true", "x")
_NO = ("0", "no", "n", "false", *_BLANK)


def read_feeder(folder: Path) -> ProtectedFeeder:
    lines = read_table(find_table(folder, "branches"), _BRANCH_COLUMNS)
    buses = read_table(find_table(folder, "buses"), _BUS_COLUMNS)
    if not 0 < len(lines) <= MAX_BRANCHES:
        raise InputError(f"must have from 1 to {MAX_BRANCHES:,} branches", file=lines.path)
    if not len(buses):
        raise InputError("has no buses", file=buses.path)
    refuse(lines, lines.numbers("length_km") < 0, "length_km", "must not be negative")
    for column in (*_LOADS, "customers", "tie_spare_kw"):
        refuse(buses, filled(buses, column, 0) < 0, column, "must not be negative")
    spelt = {name.casefold(): name for name in (*names_in(lines, "from_bus"), *names_in(lines, "to_bus"))}
    refuse(buses, [name.casefold() not in spelt for name in names_in(buses, "bus")], "bus", "is on no branch")
    tree = _tree(lines, spelt)
    source, rows = tree[0][1], {spelt[name]: row for name, row in rows_by_name(buses, "bus").items()}
    # A last row of zeros stands for the buses that are not listed.
    loads = np.vstack(
        [np.column_stack([filled(buses, name, 0) for name in (*_LOADS, "customers")]), np.zeros(4)]
    )
    priority, fixed, devices = [*_flags(buses, "priority"), False], _flags(lines, "fixed"), _devices(lines)
    branches = []
    for line, upstream, bus in tree:
        residential, commercial, industrial, customers = loads[row := rows.get(bus, -1)].tolist()
        if upstream == source and devices[line] in (SWITCH, FUSE):
            raise lines.error(line, "device", "a branch that leaves the source needs a breaker or a recloser")
        device = BREAKER if upstream == source and devices[line] == NONE else devices[line]
        length_km, load_kw = float(lines.numbers("length_km")[line]), (residential, commercial, industrial)
        branches.append(
            ProtectedBranch(upstream, bus, length_km, device, load_kw, customers, priority[row], fixed[line])
        )
    spare_kw, sources = filled(buses, "tie_spare_kw", 0), _words(buses, "tie_source")
    ties = [
        Tie(bus, float(spare_kw[row]), "" if sources[row] in _BLANK else sources[row])
        for bus, row in rows.items()
        if spare_kw[row] > 0 and bus != source
    ]
    return ProtectedFeeder(tuple(branches), tuple(ties), float(loads[rows.get(source, -1), 3]))


def _tree(lines: Table, spelt: dict[str, str]) -> list[tuple[int, str, str]]:
    """The source is the bus that no branch leads to or, failing that, the one at the breaker."""
    starts, stops = (
        [spelt[name.casefold()] for name in names_in(lines, end)] for end in ("from_bus", "to_bus")
    )
    unfed = set(starts) - set(stops)
    at_breakers = [bus for bus, device in zip(starts, _devices(lines), strict=True) if device == BREAKER]
    likely = [bus for bus in at_breakers if bus in unfed] or [bus for bus in starts if bus in unfed] or starts
    tree, loops = depth_first(likely[0], list(zip(starts, stops, strict=True)))
    if loops:
        raise lines.error(
            loops[0], None, "this branch closes a loop; give an open tie as tie_spare_kw of a bus"
        )
    reached = [line for line, _, _ in tree]
    refuse(
        lines, ~np.isin(np.arange(len(lines)), reached), "from_bus", f"has no path to the source, {likely[0]}"
    )
    return tree


def _words(table: Table, column: str) -> list[str]:
    return [word.casefold() for word in names_in(table, column)] if column in table else [""] * len(table)


def _devices(lines: Table) -> list[int]:
    words = ["none" if word in _BLANK else word for word in _words(lines, "device")]
    refuse(
        lines,
        [word not in KINDS for word in words],
        "device",
        "must be switch, fuse, recloser, breaker or empty",
    )
    return [KINDS.index(word) for word in words]


def _flags(table: Table, column: str) -> list[bool]:
    words = _words(table, column)
    refuse(table, [word not in _YES + _NO for word in words], column, "must be yes, no or empty")
    return [word in _YES for word in words]


def read_layout(path: Path, feeder: ProtectedFeeder) -> Layout:
    """Read other devices for a feeder. A branch that is not listed has none, but breakers stay."""
    table = read_table(path, [column for column in _BRANCH_COLUMNS[:4] if column.name != "length_km"])
    places = {
        frozenset((b.from_bus.casefold(), b.to_bus.casefold())): at for at, b in enumerate(feeder.branches)
    }
    stays = (feeder.parents < 0) | (feeder.layout == BREAKER)
    layout, seen = np.where(stays, feeder.layout, NONE).astype(np.int8), set()
    ends = zip(_words(table, "from_bus"), _words(table, "to_bus"), strict=True)
    for row, (pair, device) in enumerate(zip(map(frozenset, ends), _devices(table), strict=True)):
        if pair not in places or pair in seen:
            raise table.error(row, "to_bus", "this branch is not on the feeder, or is listed twice")
        seen.add(pair)
        if (stays[places[pair]] or device == BREAKER) and device != layout[places[pair]]:
            raise table.error(row, "device", "breakers, and the devices at the source, must stay as they are")
        layout[places[pair]] = device
    return layout
