"""`voltvar allocate`: where to add reactive power, and how little."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from voltvar._api.allocate import allocate
from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_result, progress_bar
from voltvar.studies.allocation.methods import Solver


def command(
    source: Annotated[
        Path, typer.Argument(metavar="CASE", help="A case folder, a MATPOWER .m file or a circuit.")
    ],
    method: Annotated[Literal["minimum", "incremental"], typer.Option(help="How to allocate.")] = "minimum",
    solver: Annotated[Solver, typer.Option(help="How to solve the linear programs.")] = "simplex",
    limits: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="The voltage limits, in pu.")
    ] = None,
    candidates: Annotated[str, typer.Option(help="The buses that may take a bank, such as 4,9,14.")] = "",
    reactors: Annotated[
        bool, typer.Option("--reactors", help="Allow reactors, against overvoltage.")
    ] = False,
    bank_pu: Annotated[float | None, typer.Option(help="Add only whole banks of this size.")] = None,
    bank_kvar: Annotated[float | None, typer.Option(help="The same, in kvar.")] = None,
    q_limits: Annotated[
        bool, typer.Option("--q-limits", help="Keep generators within their limits.")
    ] = False,
    load: Annotated[float, typer.Option(metavar="PCT", help="The load, in percent.")] = 100.0,
    move_devices: Annotated[
        bool | None,
        typer.Option(
            "--move-devices/--hold-devices",
            help="Use a feeder's own taps and capacitors first. Default: move a case's, hold a circuit's.",
        ),
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML report.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the least reactive power that brings every voltage within its limits."""
    check_destination(report, HTML_START, [source])
    with progress_bar("Allocating") as progress:
        result = allocate(
            source, method=method, solver=solver, limits_pu=limits, candidates=candidates.split(","),
            reactors=reactors, bank_pu=bank_pu, bank_kvar=bank_kvar, q_limits=q_limits, load_pct=load,
            move_devices=move_devices, progress=progress,
        )  # fmt: skip
    if report:
        result.write_report(report)
    print_result(result, as_json)
