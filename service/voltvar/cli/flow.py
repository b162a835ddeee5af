"""`voltvar flow`: one power flow of a case or a circuit."""

from pathlib import Path
from typing import Annotated

import typer

from voltvar._api.flow import flow
from voltvar.cli.destination import check_destination
from voltvar.cli.output import JsonFlag, print_result
from voltvar.reports.plan_flow import NODE_HEADER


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
    check_destination(csv, NODE_HEADER[0], [path])
    result = flow(path, load_pct=load, positions=positions or (), generators=generators or (), trip=trip)
    if csv:
        result.write_csv(csv)
    print_result(result, as_json)
