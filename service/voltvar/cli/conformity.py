"""`voltvar conformity`: judge a file of readings, or a meter in the daemon's journal, against a standard."""

from pathlib import Path
from typing import Annotated

import typer

from voltvar._api.conformity import conformity
from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_json, print_table, warn
from voltvar.cli.reading import ColumnFlag, DayFirstFlag, DecimalFlag, ReportFlag, TimezoneFlag, read_options
from voltvar.studies.conformity import standards


def command(
    readings: Annotated[
        Path,
        typer.Argument(help="A table of time and va, vb, vc or v in volts; or a journal, or its folder."),
    ],
    nominal_v: Annotated[float, typer.Option(help="The nominal voltage, measured as the readings are.")],
    standard: Annotated[standards.StandardName, typer.Option(case_sensitive=False)] = "prodist",
    charge: Annotated[
        float | None, typer.Option(help="The month's distribution charge, for PRODIST's compensation.")
    ] = None,
    meter: Annotated[str | None, typer.Option(help="Which meter of a journal.")] = None,
    last_days: Annotated[float | None, typer.Option(help="Judge only the last days of the readings.")] = None,
    report: ReportFlag = None,
    column: ColumnFlag = None,
    day_first: DayFirstFlag = None,
    decimal: DecimalFlag = None,
    timezone: TimezoneFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Judge voltage readings against a standard. Exits with 1 if they do not conform."""
    check_destination(report, HTML_START, [readings])
    options = read_options(column, day_first, decimal, timezone)
    result = conformity(
        readings,
        nominal_v,
        standard=standard,
        meter=meter,
        last_days=last_days,
        charge=charge,
        options=options,
    )
    assessment, owed = result.worst, result.compensation
    for remark in result.warnings:
        warn(f"{readings}: {remark}")
    if report is not None:
        result.write_report(report)
    if as_json:
        print_json(result.to_dict())
    else:
        print_table("Weeks", *assessment.week_table())
        print_table(f"Readings from {assessment.worst.first}", *assessment.phase_table())
        print(assessment.summary() + ("" if owed is None else f" Compensation: {owed:,.2f}."))
    if not result.conforms:
        raise typer.Exit(1)
