"""`voltvar simulate`."""

import gc
from pathlib import Path
from typing import Annotated

import typer

from voltvar._api.simulate import simulate
from voltvar.cli import _flags as flags
from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_result, progress_bar


def command(
    source: Annotated[Path, typer.Argument(metavar="CIRCUIT.dss|SITE", help="A circuit, or a site file.")],
    step: Annotated[float, typer.Option(help="Seconds between steps.")] = 10.0,
    actions: Annotated[Path | None, typer.Option(help="Write every action to this CSV file.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML report, with more baselines.")] = None,
    relays_only: Annotated[bool, typer.Option("--relays-only", help="Leave the supervisor out.")] = False,
    as_json: JsonFlag = False,
    days: flags.Days = None,
    first_day: flags.FirstDay = None,
    day: flags.DayFile = None,
    model: flags.Model = None,
    objective: flags.Objective = None,
    cvr_factor: flags.CvrFactor = None,
    price: flags.Price = None,
    operation_price: flags.OperationPrice = None,
    peak_price: flags.PeakPrice = None,
    gain_error: flags.GainError = None,
    report_every: flags.ReportEvery = None,
    meter_delay: flags.MeterDelay = None,
    seed: flags.Seed = None,
    journal: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Keep the run's journal here.")
    ] = None,
) -> None:
    """Run a day or more in closed loop, in auto, and print the result beside the circuit's own controls."""
    check_destination(actions, "time_s,element", [source, model, day])
    check_destination(report, HTML_START, [source, model, day])
    # The loop makes few cycles, and looking for them as often as usual takes a few percent of the time.
    gc.set_threshold(20_000)
    with progress_bar("Simulating") as progress:
        result = simulate(
            source,
            step_s=step,
            days=days,
            first_day=first_day,
            day=day,
            model=model,
            objective=objective,
            cvr_factor=cvr_factor,
            price_per_kwh=price,
            price_per_operation=operation_price,
            price_per_peak_kw=peak_price,
            gain_error_pct=gain_error,
            report_every_s=report_every,
            meter_delay_s=meter_delay,
            seed=seed,
            relays_only=relays_only,
            baselines=report is not None,
            keep_actions=actions is not None,
            progress=progress,
            journal=journal,
        )
    if actions:
        result.write_actions(actions)
    if report:
        result.write_report(report)
    print_result(result, as_json)
