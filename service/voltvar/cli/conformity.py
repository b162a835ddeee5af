"""`voltvar conformity`: judge a file of readings, or a meter in the daemon's journal, against a standard."""

from pathlib import Path
from typing import Annotated

import typer

from voltvar._api.conformity import conformity
from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_result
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
from voltvar.studies.conformity import standards


def command(
    readings: Annotated[
        Path,
        typer.Argument(help="A table of time and va, vb, vc or v, of any number of meters; or a journal."),
    ],
    nominal_v: Annotated[float, typer.Option(help="The nominal voltage, measured as the readings are.")],
    standard: Annotated[standards.StandardName, typer.Option(case_sensitive=False)] = "prodist",
    charge: Annotated[
        float | None, typer.Option(help="The month's distribution charge, for PRODIST's compensation.")
    ] = None,
    meter: Annotated[str | None, typer.Option(help="Judge only this meter of a table or a journal.")] = None,
    last_days: Annotated[float | None, typer.Option(help="Judge only the last days of the readings.")] = None,
    report: ReportFlag = None,
    column: ColumnFlag = None,
    day_first: DayFirstFlag = None,
    decimal: DecimalFlag = None,
    timezone: TimezoneFlag = None,
    as_json: JsonFlag = False,
    tag: TagFlag = None,
    hold: HoldFlag = None,
    year_first: YearFirstFlag = False,
) -> None:
    """Judge voltage readings against a standard. Exits with 1 if they do not conform."""
    check_destination(report, HTML_START, [readings])
    options = read_options(column, day_first, decimal, timezone, tag, hold, year_first)
    result = conformity(
        readings,
        nominal_v,
        standard=standard,
        meter=meter,
        last_days=last_days,
        charge=charge,
        options=options,
    )
    if report is not None:
        result.write_report(report)
    print_result(result, as_json)
    if not result.conforms:
        raise typer.Exit(1)
