"""The options of the commands that read a file of measurements."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import typer

from voltvar.errors import InputError
from voltvar.tables.read import ReadOptions

_PANEL = "Reading the file"

ColumnFlag = Annotated[
    list[str] | None,
    typer.Option(
        "--column", metavar="NAME=HEADER", help="Read a column from another header.", rich_help_panel=_PANEL
    ),
]
DayFirstFlag = Annotated[
    bool | None,
    typer.Option("--day-first/--month-first", help="How to read 01/02/2026.", rich_help_panel=_PANEL),
]
DecimalFlag = Annotated[
    Literal["point", "comma"] | None,
    typer.Option(help="How to read 1,234 and 1.234.", rich_help_panel=_PANEL),
]
TimezoneFlag = Annotated[
    str | None,
    typer.Option(help="The zone of the times, such as America/Sao_Paulo.", rich_help_panel=_PANEL),
]
ReportFlag = Annotated[Path | None, typer.Option(help="Also write an HTML report here.")]


def read_options(
    columns: Sequence[str] | None, day_first: bool | None, decimal: str | None, timezone: str | None
) -> ReadOptions:
    headers = {}
    for mapping in columns or ():
        name, _, header = mapping.partition("=")
        if not header.strip():
            raise InputError(f"--column takes NAME=HEADER, such as time=Timestamp, not {mapping!r}")
        headers[name.strip().lower()] = header
    mark: Literal[".", ","] | None = None if decimal is None else "," if decimal == "comma" else "."
    return ReadOptions(headers, day_first, mark, timezone)
