"""`voltvar conformity`: judge a file of readings, or a meter in the daemon's journal, against a standard."""

import math
from pathlib import Path
from typing import Annotated

import typer

from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_json, print_table, warn
from voltvar.cli.reading import ColumnFlag, DayFirstFlag, DecimalFlag, ReportFlag, TimezoneFlag, read_options
from voltvar.errors import InputError
from voltvar.studies.conformity import standards
from voltvar.studies.conformity.assessment import assess
from voltvar.studies.conformity.record import Record, read_record, stored_record
from voltvar.tables.read import ReadOptions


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
    rule = standards.standard(standard, nominal_v)
    if charge is not None and not (standard == "prodist" and 0 <= charge < math.inf):
        raise InputError("--charge must not be negative, and is only for --standard prodist")
    if last_days is not None and not last_days > 0:
        raise InputError("--last-days must be more than 0")
    check_destination(report, HTML_START, [readings])
    record = _read(readings, nominal_v, meter, read_options(column, day_first, decimal, timezone))
    assessment = assess(record if last_days is None else record.last(last_days), rule)
    owed = None if charge is None else assessment.compensation(charge)

    for remark in assessment.remarks:
        warn(f"{readings}: {remark}")
    if report is not None:
        from voltvar.reports.conformity import write_report

        write_report(report, meter or readings.name, assessment, owed)
    if as_json:
        print_json(assessment.as_json() | ({} if owed is None else {"compensation": owed}))
    else:
        print_table("Weeks", *assessment.week_table())
        print_table(f"Readings from {assessment.worst.first}", *assessment.phase_table())
        print(assessment.summary() + ("" if owed is None else f" Compensation: {owed:,.2f}."))
    if not assessment.worst.indices.conforms:
        raise typer.Exit(1)


def _is_journal(path: Path) -> bool:
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as file:
        return file.read(15) == b"SQLite format 3"


def _read(path: Path, nominal_v: float, meter: str | None, options: ReadOptions) -> Record:
    if not _is_journal(path):
        if meter is not None and path.exists():
            raise InputError("--meter is for a journal, and this is not one", file=path)
        return read_record(path, nominal_v, options)
    if options != ReadOptions():
        raise InputError("this is a journal, so the options for reading a table do not apply", file=path)

    from voltvar.daemon.journal import JournalReader

    with JournalReader.open(path) as journal:
        meters = journal.meters()
        if not meters:
            raise InputError("the journal has no ten-minute values yet", file=path)
        if meter not in meters and (meter is not None or len(meters) > 1):
            raise InputError(f"choose one with --meter: {', '.join(meters)}", file=path)
        rows = journal.ten_minutes(meter or meters[0])
    return stored_record(
        path, [row.time_s for row in rows], [(row.a_pct, row.b_pct, row.c_pct) for row in rows]
    )
