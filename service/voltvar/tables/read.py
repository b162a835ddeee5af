"""The one table reader: CSV or xlsx in, typed columns by header name out.

table = read_table(find_table(folder, "lines"), [Column("from_bus", "text"), Column("r_ohm")])
for row, r_ohm in enumerate(table.numbers("r_ohm")):
    if r_ohm < 0:
        raise table.error(row, "r_ohm", "must not be negative")
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from voltvar.errors import InputError
from voltvar.tables._body import Body, Cells, TextCells, error_at
from voltvar.tables._body import Skipped as Skipped
from voltvar.tables._header import DATE_HEADERS, Header, find_header, fold
from voltvar.tables._numbers import NumberCells
from voltvar.tables._rows import layouts
from voltvar.tables._times import DateOrder, TimeCells

Kind = Literal["number", "integer", "text", "time", "flag"]
"""A flag is 1 or 0, also where it is written as on and off, true and false, or yes and no."""

WANTED = {
    "number": "a number",
    "integer": "a whole number",
    "text": "text",
    "time": "a date and time",
    "flag": "on or off",
}


@dataclass(frozen=True)
class Column:
    """A column to read. Its header matches in any letter case, spacing and punctuation."""

    name: str
    kind: Kind = "number"
    required: bool = True
    """Whether the table must have this column. Ask `name in table` about one that need not be there."""
    blank_ok: bool = False
    """Whether a cell may be empty. It then reads as NaN, or as "" in a text column."""
    aliases: tuple[str, ...] = ()
    typical: float | None = None
    """The usual size of its numbers, if known, which settles whether 13.800 has a decimal point."""
    unit: str | None = None
    """The unit that `read_series` converts to, such as V, if the name does not end in it."""


@dataclass(frozen=True)
class ReadOptions:
    """What a user can say about a file that does not say it itself."""

    headers: Mapping[str, str] = field(default_factory=dict)
    """For a column's name, the header that it has in this file."""
    day_first: bool | None = None
    decimal: Literal[".", ","] | None = None
    timezone: str | None = None
    """The zone of stamps that carry no offset. Only `read_series` needs it, and the next three."""
    tags: Mapping[str, str] = field(default_factory=dict)
    """For a column's name, its tag in a long table."""
    meter: str | None = None
    """Which meter to read, in a table of several."""
    hold_min: float | None = None
    """How long a value holds until the next row. By default, 4 hours if the rows look stored on change."""
    year_first: bool = False

    @property
    def date_order(self) -> DateOrder | None:
        if self.year_first:
            return "year"
        return None if self.day_first is None else "day" if self.day_first else "month"


@dataclass(frozen=True)
class Table:
    """Typed columns, in the order of the file's rows."""

    path: Path
    lines: NDArray[np.int64]
    """The line of the file that each row came from."""
    skipped: tuple[Skipped, ...]
    notes: tuple[str, ...]
    """What the reader inferred, for the user to check."""
    _columns: Mapping[str, Any]

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that were read: those asked for, and then the others in the file's order."""
        return tuple(self._columns)

    def numbers(self, name: str) -> NDArray[np.float64]:
        return np.asarray(self._columns[name], dtype=np.float64)

    def integers(self, name: str) -> list[int]:
        """An integer column that has no blanks. Read one with blanks through `numbers`."""
        return [int(value) for value in self._columns[name]]

    def texts(self, name: str) -> list[str]:
        return list(self._columns[name])

    def times(self, name: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The wall clock in seconds since 1970, and its offset from UTC (NaN where the file gives none)."""
        wall_s, offset_s = self._columns[name]
        return wall_s, offset_s

    def error(self, row: int, column: str | None, cause: str) -> InputError:
        """An error to raise about one row, counted from 0, that names the file, the line and the column."""
        return error_at(self.path, int(self.lines[row]), column, cause)


def find_file(folder: Path, *names: str) -> Path | None:
    """The file in `folder` that has one of these names in any letter case, or None."""
    if not folder.is_dir():
        raise InputError("this is not a folder" if folder.exists() else "no such folder", file=folder)
    wanted = {name.casefold() for name in names}
    found = sorted(path for path in folder.iterdir() if path.name.casefold() in wanted)
    if len(found) > 1:
        raise InputError(f"holds both {found[0].name} and {found[1].name}; keep only one", file=folder)
    return found[0] if found else None


def find_optional_table(folder: Path, stem: str) -> Path | None:
    """A case folder's table, such as `lines`, as .csv, .xlsx, .tsv or .txt in any letter case, or None."""
    return find_file(folder, f"{stem}.csv", f"{stem}.xlsx") or find_file(folder, f"{stem}.tsv", f"{stem}.txt")


def find_table(folder: Path, stem: str) -> Path:
    """As `find_optional_table`, for a table that must be there."""
    if (path := find_optional_table(folder, stem)) is None:
        raise InputError(f"has no {stem}.csv or {stem}.xlsx", file=folder)
    return path


def read_table(
    path: Path,
    columns: Sequence[Column],
    *,
    others: Kind | None = None,
    options: ReadOptions | None = None,
    tolerant: bool = False,
) -> Table:
    """Read the named columns of a CSV file or a workbook. A table may have no rows.

    Other columns are ignored, unless `others` gives their kind: they are then named by their header in lower
    case, without spaces or punctuation (`H 1` is `h1`). A cell that cannot be read is an InputError. With
    `tolerant`, which suits measurements, it reads as NaN and is counted in `Table.skipped`.
    """
    options = options or ReadOptions()
    header = _header(path, columns, options, mappable=tolerant)
    wanted = [(c, header.positions[c.name][0]) for c in columns if c.name in header.positions]
    if others is not None:
        wanted += _other_columns(path, header, others, {position for _, position in wanted})
    body = Body(path, header, tolerant)
    cells = {column.name: _cells(column) for column, _ in wanted}
    date_at = next((at for at, cell in enumerate(header.cells) if fold(cell) in DATE_HEADERS), None)
    body.read([(at, cells[column.name]) for column, at in wanted], date_at)
    proven = set().union(*(each.marks for each in cells.values() if isinstance(each, NumberCells)))
    remedy = "say which with --decimal" if tolerant else "add a decimal place, or drop the grouping"
    values: dict[str, Any] = {}
    skipped, notes = body.skipped(), list[str]()
    for column, _ in wanted:
        own = cells[column.name]
        with body.placing(column.name):
            if isinstance(own, TextCells):
                texts, codes = own.settle()
                values[column.name] = [texts[code] for code in codes]
                empty = [row for row, text in enumerate(values[column.name]) if not (text or column.blank_ok)]
                unread = (len(empty), empty[0], "") if empty else None
            elif isinstance(own, TimeCells):
                wall_s, offset_s = own.settle(options.date_order, notes)
                values[column.name], unread = (
                    (wall_s, offset_s.astype(np.float64)),
                    own.unread(column.blank_ok),
                )
            else:
                marks: set[str] = {options.decimal} if options.decimal else own.marks or proven
                values[column.name] = own.settle(marks, header.layout.separator, column.typical, remedy)
                unread = own.unread(column.blank_ok)
        skipped += body.unreadable(column.name, WANTED[column.kind], unread, column.required)
    return Table(path, body.lines.astype(np.int64), tuple(skipped), tuple(notes), values)


def _cells(column: Column) -> Cells:
    if column.kind in ("text", "time"):
        return TextCells() if column.kind == "text" else TimeCells()
    unit = column.name.partition("_")[2].rpartition("_")[2]
    return NumberCells(unit, whole=column.kind != "number", words=column.kind == "flag")


def _header(path: Path, columns: Sequence[Column], options: ReadOptions, *, mappable: bool) -> Header:
    names = [column.name for column in columns]
    if unknown := [name for name in options.headers if name not in names]:
        raise InputError(f"cannot map {unknown[0]!r}: the columns are {', '.join(names)}", file=path)
    spellings = {c.name: (c.name, *c.aliases) for c in columns} | {
        n: (h,) for n, h in options.headers.items()
    }
    required = [c.name for c in columns if c.required or c.name in options.headers]
    header = find_header(path, layouts(path), spellings, required)
    if absent := [spellings[name][0] for name in required if name not in header.positions]:
        hint = f". Map one with --column {absent[0]}=HEADER" if mappable and absent[0] in names else ""
        there = ", ".join(cell.strip()[:40] for cell in header.cells[:30] if cell.strip())
        raise error_at(
            path, header.line, None, f"no column named {', '.join(absent)}; the header has: {there}{hint}"
        )
    for name, positions in header.positions.items():
        if len(positions) > 1:
            raise error_at(path, header.line, name, "two columns have this name")
    return header


def _other_columns(path: Path, header: Header, kind: Kind, taken: set[int]) -> list[tuple[Column, int]]:
    found: dict[str, int] = {}
    for position, cell in enumerate(header.cells):
        name = fold(cell)
        if name and position not in taken and found.setdefault(name, position) != position:
            raise error_at(path, header.line, name, "two columns have this name")
    return [(Column(name, kind), position) for name, position in found.items()]
