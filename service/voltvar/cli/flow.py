"""`voltvar flow`: one power flow of a case or a circuit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from voltvar.cli.destination import check_destination
from voltvar.cli.output import JsonFlag, print_json, print_table, warn
from voltvar.errors import InputError
from voltvar.grid.day import at_load_levels
from voltvar.grid.flow import PowerFlow
from voltvar.grid.network import Network, OperatingPoint, index_of
from voltvar.grid.positions import parse_positions
from voltvar.grid.read import read_network
from voltvar.reports import plan_flow
from voltvar.tables.write import write_csv


def command(
    path: Annotated[Path, typer.Argument(metavar="CASE|CIRCUIT.dss", help="A case folder or a circuit.")],
    load: Annotated[float, typer.Option(metavar="PCT", help="Load, in percent of nominal.")] = 100.0,
    positions: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="ID=N", help="A tap, a number of modules, or a switch open or closed."),
    ] = None,
    generators: Annotated[
        list[str] | None, typer.Option("--generator", metavar="ID=KW[,KVAR]", help="A generator's output.")
    ] = None,
    trip: Annotated[bool, typer.Option("--trip", help="Disconnect every generator.")] = False,
    csv: Annotated[Path | None, typer.Option(help="Also write every node's voltage here.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Solve a three-phase power flow. A circuit's devices stand where its own snapshot leaves them."""
    if not 0 <= load <= 10_000:
        raise InputError(f"must be from 0 to 10000, not {load:g}", place="--load")
    if trip and generators:
        raise InputError("--trip disconnects every generator, so --generator cannot go with it")
    check_destination(csv, plan_flow.NODE_HEADER[0], [path])
    network = read_network(path)
    point = at_load_levels(network, np.array([load / 100])).take(0)
    point = _with_outputs(network, _with_positions(network, point, positions or []), generators or [], trip)
    as_found = load == 100 and not (positions or generators or trip)
    solution = PowerFlow(network).solve(point, network.snapshot_v if as_found else None)
    result = plan_flow.summary(solution)
    for message in result["warnings"]:
        warn(message)
    if csv:
        write_csv(csv, plan_flow.NODE_HEADER, plan_flow.node_rows(solution))
    if as_json:
        print_json(result)
        return
    for table in plan_flow.tables(solution, result):
        print_table(*table)


def _with_positions(network: Network, point: OperatingPoint, entries: Sequence[str]) -> OperatingPoint:
    positions = np.array([*point.taps, *point.steps, *point.closed], dtype=float)
    for place, position in parse_positions(network, "--set", entries).items():
        positions[place] = position
    taps, steps, closed = np.split(positions, np.cumsum([len(point.taps), len(point.steps)]))
    return replace(point, taps=taps, steps=steps, closed=tuple(map(bool, closed)))


def _with_outputs(
    network: Network, point: OperatingPoint, entries: Sequence[str], trip: bool
) -> OperatingPoint:
    outputs = np.array([point.generator_kw, point.generator_kvar]) * (not trip)
    for entry in entries:
        name, _, text = entry.partition("=")
        place = f"--generator {entry}"
        try:
            unit = index_of(network.generators, name.strip())
            kw, kvar = map(float, text.split(",") if "," in text else (text, "0"))
        except KeyError:
            known = ", ".join(each.name for each in network.generators[:40]) or "none"
            raise InputError(f"there is no such generator; the generators are {known}", place=place) from None
        except ValueError:
            raise InputError("give ID=KW or ID=KW,KVAR, such as dg1=750,120", place=place) from None
        if not math.hypot(kw, kvar) <= 1.001 * network.generators[unit].kva:
            raise InputError(f"that is past its {network.generators[unit].kva:g} kVA", place=place)
        outputs[:, unit] = kw, kvar
    return replace(point, generator_kw=outputs[0], generator_kvar=outputs[1])
