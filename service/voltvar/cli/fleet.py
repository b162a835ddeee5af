"""`voltvar fleet`: many feeders, ranked by their saving."""

import math
from pathlib import Path
from typing import Annotated

import typer

from voltvar._api.fleet import fleet
from voltvar.cli import _flags as flags
from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_result, progress_bar
from voltvar.reports._fleet import CSV_COLUMNS

_CLUSTER = "Cluster"


def command(
    sources: Annotated[
        list[Path], typer.Argument(metavar="CIRCUIT.dss...", help="The circuits' master files.")
    ],
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="A Dask scheduler, in place of this machine.", rich_help_panel=_CLUSTER
        ),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(help="On this machine; one for each processor.", rich_help_panel=_CLUSTER)
    ] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Keep finished feeders in this folder.", rich_help_panel=_CLUSTER)
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="S", help="Give up on a feeder after this.", rich_help_panel=_CLUSTER),
    ] = None,
    model: Annotated[
        list[Path] | None,
        typer.Option(help="What the controller knows: one for each circuit, or a name found beside each."),
    ] = None,
    step: Annotated[float, typer.Option(help="Seconds between steps.")] = 10.0,
    relays_only: Annotated[bool, typer.Option("--relays-only", help="Leave the supervisor out.")] = False,
    actions: Annotated[Path | None, typer.Option(help="Write each feeder's actions in this folder.")] = None,
    csv: Annotated[Path | None, typer.Option(help="Also write the ranking here.")] = None,
    report: Annotated[Path | None, typer.Option(help="Also write an HTML report here.")] = None,
    days: flags.Days = None,
    first_day: flags.FirstDay = None,
    day: flags.DayFile = None,
    objective: flags.Objective = None,
    cvr_factor: flags.CvrFactor = None,
    price: flags.Price = None,
    operation_price: flags.OperationPrice = None,
    peak_price: flags.PeakPrice = None,
    gain_error: flags.GainError = None,
    report_every: flags.ReportEvery = None,
    meter_delay: flags.MeterDelay = None,
    seed: flags.Seed = None,
    as_json: JsonFlag = False,
) -> None:
    """Simulate many circuits, and rank them by the energy saved. An interrupted run goes on when repeated."""
    inputs = [*sources, *(model or ()), day]
    check_destination(csv, ",".join(CSV_COLUMNS[:2]), inputs)
    check_destination(report, HTML_START, inputs)
    with progress_bar(f"Simulating {len(sources):,} feeders") as progress:
        result = fleet(
            sources, scheduler=scheduler, workers=workers, checkpoint=checkpoint,
            time_limit_s=math.inf if time_limit is None else time_limit, models=model or (), actions=actions,
            step_s=step, days=days, first_day=first_day, day=day, objective=objective, cvr_factor=cvr_factor,
            price_per_kwh=price, price_per_operation=operation_price, price_per_peak_kw=peak_price,
            gain_error_pct=gain_error, report_every_s=report_every, meter_delay_s=meter_delay, seed=seed,
            relays_only=relays_only, progress=progress,
        )  # fmt: skip
    if csv:
        result.write_csv(csv)
    if report:
        result.write_report(report)
    print_result(result, as_json)
    if all("error" in row for row in result.feeders):
        raise typer.Exit(1)
