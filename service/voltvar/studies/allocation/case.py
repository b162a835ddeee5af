"""A case folder of buses and branches in per unit."""

from pathlib import Path

import numpy as np

from voltvar.errors import InputError
from voltvar.studies.allocation.meshed import MAX_BUSES, Branches, MeshedNetwork
from voltvar.tables.checks import filled, names_in, refuse, rows_by_name
from voltvar.tables.read import Column, find_table, read_table

_KINDS = ("slack", "pv", "pq")
_BUS_COLUMNS = [
    Column("bus", "text"),
    Column("type", "text"),
    *(Column(name, blank_ok=True) for name in ("v_pu", "p_gen_pu", "q_gen_pu", "b_shunt_pu")),
    Column("p_load_pu"),
    Column("q_load_pu"),
    *(Column(name, required=False, blank_ok=True) for name in ("q_min_pu", "q_max_pu")),
]
_BRANCH_COLUMNS = [
    Column("from_bus", "text"),
    Column("to_bus", "text"),
    Column("r_pu"),
    Column("x_pu"),
    Column("b_pu", blank_ok=True),
    Column("tap", blank_ok=True),
]


def read_meshed_case(folder: Path) -> MeshedNetwork:
    table = read_table(find_table(folder, "buses"), _BUS_COLUMNS)
    if len(table) > MAX_BUSES:
        raise InputError(f"more than the limit of {MAX_BUSES:,} buses", file=table.path)
    kinds, setpoint = (
        np.array([kind.lower() for kind in table.texts("type")], dtype=str),
        filled(table, "v_pu", 0),
    )
    q_min, q_max = filled(table, "q_min_pu", -np.inf), filled(table, "q_max_pu", np.inf)
    refuse(table, ~np.isin(kinds, _KINDS), "type", "must be slack, PV or PQ")
    refuse(table, (kinds != "pq") & (abs(setpoint - 1) > 0.5), "v_pu", "needs a setpoint from 0.5 to 1.5")
    refuse(table, q_min > q_max, "q_min_pu", "is above q_max_pu")
    if "slack" not in kinds:
        raise InputError("no bus has the type slack", file=table.path)
    network = MeshedNetwork(
        buses=tuple(names_in(table, "bus")),
        slack=kinds == "slack",
        regulated=kinds != "pq",
        start_pu=np.where(kinds == "pq", 1.0, setpoint).astype(np.complex128),
        generation_pu=filled(table, "p_gen_pu", 0) + 1j * filled(table, "q_gen_pu", 0),
        load_pu=table.numbers("p_load_pu") + 1j * table.numbers("q_load_pu"),
        shunt_pu=np.asarray(1j * filled(table, "b_shunt_pu", 0)),
        q_min_pu=q_min,
        q_max_pu=q_max,
        branches=_read_branches(folder, rows_by_name(table, "bus")),
    )
    refuse(table, np.isin(network.buses, network.unsupplied()), "bus", "no branch joins it to a slack bus")
    return network


def _read_branches(folder: Path, buses: dict[str, int]) -> Branches:
    table = read_table(find_table(folder, "branches"), _BRANCH_COLUMNS)
    ends = []
    for column in ("from_bus", "to_bus"):
        ends.append(
            np.array([buses.get(name.casefold(), -1) for name in names_in(table, column)], dtype=np.intp)
        )
        refuse(table, ends[-1] < 0, column, "is not among the buses")
    impedance, tap = table.numbers("r_pu") + 1j * table.numbers("x_pu"), filled(table, "tap", 1)
    tap[tap == 0] = 1  # as in MATPOWER, 0 marks a line
    refuse(table, ends[0] == ends[1], "to_bus", "the branch joins a bus to itself")
    refuse(table, impedance == 0, "x_pu", "the branch has no impedance")
    refuse(table, abs(tap - 1) > 0.5, "tap", "must be a ratio from 0.5 to 1.5")
    return Branches(np.column_stack(ends), impedance, filled(table, "b_pu", 0), tap.astype(np.complex128))
