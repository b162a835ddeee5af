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
TagFlag = Annotated[
    list[str] | None,
    typer.Option(
        "--tag", metavar="NAME=TAG", help="Read a column from a tag of a long table.", rich_help_panel=_PANEL
    ),
]
YearFirstFlag = Annotated[
    bool, typer.Option("--year-first", help="Read 26-03-16 as in 2026.", rich_help_panel=_PANEL)
]
HoldFlag = Annotated[
    float | None,
    typer.Option(
        metavar="MINUTES",
        help="Hold each value until the next row, for this long at most. Default: 240 if stored on change.",
        rich_help_panel=_PANEL,
    ),
]
ReportFlag = Annotated[Path | None, typer.Option(help="Also write an HTML report here.")]


def _mapping(pairs: Sequence[str] | None, usage: str) -> dict[str, str]:
    mapping = {}
    for pair in pairs or ():
        name, _, text = pair.partition("=")
        if not text.strip():
            raise InputError(f"{usage}, not {pair!r}")
        mapping[name.strip().lower()] = text
    return mapping


def read_options(
    columns: Sequence[str] | None,
    day_first: bool | None,
    decimal: str | None,
    timezone: str | None,
    tags: Sequence[str] | None = None,
    hold_min: float | None = None,
    year_first: bool = False,
    meter: str | None = None,
) -> ReadOptions:
    if year_first and day_first is not None:
        raise InputError("give only one of --day-first, --month-first and --year-first")
    headers = _mapping(columns, "--column takes NAME=HEADER, such as time=Timestamp")
    tag_of = _mapping(tags, "--tag takes NAME=TAG, such as va=BUS1.VA")
    mark: Literal[".", ","] | None = None if decimal is None else "," if decimal == "comma" else "."
    return ReadOptions(headers, day_first, mark, timezone, tag_of, meter, hold_min, year_first)
