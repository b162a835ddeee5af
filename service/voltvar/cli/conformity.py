"""`voltvar conformity`: judge a file of readings, or a meter in the daemon's journal, against a standard."""

from pathlib import Path
from typing import Annotated

import typer

from voltvar._api.conformity import conformity
from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_json, print_table, warn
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

_MOST_SHOWN = 25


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
    for remark in result.warnings:
        warn(f"{readings}: {remark}")
    if report is not None:
        result.write_report(report)
    if as_json:
        print_json(result.to_dict())
    else:
        worst = result.ranking.worst
        if result.several:
            cut = len(result.ranking.meters) > _MOST_SHOWN
            title = (
                f"The {_MOST_SHOWN} worst meters; --json and --report list all"
                if cut
                else "Meters, worst first"
            )
            print_table(title, *result.ranking.table(_MOST_SHOWN))
        else:
            print_table("Weeks", *worst.week_table())
        print_table(
            f"Readings of {result.meter or readings.name} from {worst.worst.first}", *worst.phase_table()
        )
        print(result.summary())
    if not result.conforms:
        raise typer.Exit(1)
