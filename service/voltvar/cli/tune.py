"""`voltvar tune`: a relay's bands and delays from a history, under a daily budget of operations."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from voltvar._api.tune import tune
from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_result, progress_bar, warn
from voltvar.cli.reading import (
    ColumnFlag,
    DayFirstFlag,
    DecimalFlag,
    HoldFlag,
    ReportFlag,
    TagFlag,
    TimezoneFlag,
    YearFirstFlag,
    read_options,
)
from voltvar.optimize.tuning.draws import GeneratorName


def command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    history: Annotated[Path, typer.Option(help="A table of time, primary_kv, p_kw and q_kvar, each minute.")],
    budget: Annotated[
        int | None,
        typer.Option(min=0, max=100_000, help="Operations a day. Default: the site's budget_per_day."),
    ] = None,
    tap_changer: Annotated[
        list[str] | None, typer.Option(help="Whose history it is. Default: each one that has a transformer.")
    ] = None,
    validate: Annotated[bool, typer.Option("--validate", help="Only judge the present settings.")] = False,
    generator: Annotated[GeneratorName, typer.Option(help="How to fill each minute.")] = "autocorrelated",
    window: Annotated[
        int, typer.Option(min=10, max=30, help="Minutes in the published generator's window.")
    ] = 20,
    step: Annotated[int, typer.Option(min=1, max=60, help="Seconds between pseudo-readings.")] = 10,
    effort: Annotated[
        Literal["quick", "normal", "thorough"], typer.Option(help="How hard to search.")
    ] = "normal",
    max_inner: Annotated[float | None, typer.Option(help="The widest inner band to propose, %.")] = None,
    max_outer: Annotated[float | None, typer.Option(help="The widest outer band to propose, %.")] = None,
    max_delay: Annotated[float | None, typer.Option(help="The longest delay to propose, s.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same answer.")] = 0,
    threads: Annotated[int | None, typer.Option(min=1, max=256, help="Default: all cores.")] = None,
    report: ReportFlag = None,
    column: ColumnFlag = None,
    day_first: DayFirstFlag = None,
    decimal: DecimalFlag = None,
    timezone: TimezoneFlag = None,
    as_json: JsonFlag = False,
    tag: TagFlag = None,
    hold: HoldFlag = None,
    year_first: YearFirstFlag = False,
    meter: Annotated[str | None, typer.Option(help="Which meter of a history that holds several.")] = None,
    readings: Annotated[
        Literal["spot", "means"] | None,
        typer.Option(help="Spot values, or each interval's mean. Default: as the headers say, or spot."),
    ] = None,
) -> None:
    """Tune a relay's bands and delays by Monte Carlo. Exits with 1 if the budget is not met."""
    check_destination(report, HTML_START, [site_file, history])
    with progress_bar("Simulating") as progress:
        result = tune(
            site_file,
            history,
            budget=budget,
            readings=readings,
            tap_changers=tap_changer or (),
            validate=validate,
            effort=effort,
            max_inner_pct=max_inner,
            max_outer_pct=max_outer,
            max_delay_s=max_delay,
            generator=generator,
            window_min=window,
            step_s=step,
            seed=seed,
            threads=threads,
            options=read_options(column, day_first, decimal, timezone, tag, hold, year_first, meter),
            progress=progress,
        )
    if report is not None:
        result.write_report(report)
    print_result(result, as_json)
    for shortfall in result.shortfalls if as_json else ():
        warn(shortfall)
    if not result.meets_budget:
        raise typer.Exit(1)
