"""The one table reader: CSV or xlsx in, typed columns by header name out.

table = read_table(find_table(folder, "lines"), [Column("from_bus", "text"), Column("r_ohm")])
for row, r_ohm in enumerate(table.numbers("r_ohm")):
    if r_ohm < 0:
        raise table.error(row, "r_ohm", "must not be negative")
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from voltvar.errors import InputError
from voltvar.tables._header import Header, find_header, fold
from voltvar.tables._numbers import CellError, decimal_marks, likely_mark, parse_numbers
from voltvar.tables._rows import layouts
from voltvar.tables._times import join_date_and_clock, parse_times
from voltvar.tables.text import looks_garbled

Kind = Literal["number", "integer", "text", "time"]


_DATE_HEADERS = ("date", "data", "fecha", "datum")
_NO_VALUE = frozenset(("", "-", "na", "n/a", "#n/a", "nan", "null", "none"))
_UNIT = re.compile(r"[\[(]?(-|%|p\.?u\.?|[km]?(v|a|w|wh|va|var|m|ohms?|ω)|s|min|h|)[\])]?", re.IGNORECASE)
_WANTED = {"number": "a number", "integer": "a whole number", "text": "text", "time": "a date and time"}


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


@dataclass(frozen=True)
class ReadOptions:
    """What a user can say about a file that does not say it itself."""

    headers: Mapping[str, str] = field(default_factory=dict)
    """For a column's name, the header that it has in this file."""
    day_first: bool | None = None
    decimal: Literal[".", ","] | None = None
    timezone: str | None = None
    """The zone of stamps that carry no offset. Only `read_series` needs it."""


@dataclass(frozen=True)
class Skipped:
    """Rows or cells that were left out for one cause."""

    cause: str
    count: int
    first_line: int

    def __str__(self) -> str:
        return f"{self.cause}: {self.count:,}, first on line {self.first_line}"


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
        return _error(self.path, int(self.lines[row]), column, cause)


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
    body = _Body(path, header, tolerant)
    cells = body.collect(wanted)
    proven = {c.name: decimal_marks(cells[c.name]) for c, _ in wanted if c.kind in ("number", "integer")}
    values = {}
    for column, _ in wanted:
        own, mark = cells.pop(column.name), None
        if column.name in proven:
            marks = proven[column.name] or set().union(*proven.values())
            mark = options.decimal or _mark(marks, own, column, header.layout.separator)
        values[column.name] = body.convert(column, own, mark, options.day_first)
    return Table(path, np.array(body.lines, dtype=np.int64), body.skipped(), tuple(body.notes), values)


def _error(path: Path, line: int, column: str | None, cause: str) -> InputError:
    return InputError(cause, file=path, place=f"line {line}, column {column}" if column else f"line {line}")


def _mark(proven: set[str], cells: list[str], column: Column, separator: str | None) -> str | None:
    if len(proven) == 1:
        return min(proven)
    return likely_mark(cells, None if proven else separator, column.typical)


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
        raise _error(
            path, header.line, None, f"no column named {', '.join(absent)}; the header has: {there}{hint}"
        )
    for name, positions in header.positions.items():
        if len(positions) > 1:
            raise _error(path, header.line, name, "two columns have this name")
    return header


def _other_columns(path: Path, header: Header, kind: Kind, taken: set[int]) -> list[tuple[Column, int]]:
    found: dict[str, int] = {}
    for position, cell in enumerate(header.cells):
        name = fold(cell)
        if name and position not in taken and found.setdefault(name, position) != position:
            raise _error(path, header.line, name, "two columns have this name")
    return [(Column(name, kind), position) for name, position in found.items()]


def _texts(cells: list[str]) -> list[str]:
    texts = [unicodedata.normalize("NFC", cell.replace("\u200b", "")).strip() for cell in cells]
    for row, text in enumerate(texts):
        if looks_garbled(text):
            raise CellError(row, f"{text[:40]!r} is not Unicode or Western text; save the file as UTF-8")
    # A column of numbered names that has been through a data frame reads 1.0, 2.0 and so on.
    if all(re.fullmatch(r"(\d+[.,]0+)?", text) for text in texts):
        return [re.sub(r"[.,]0+", "", text) for text in texts]
    return texts


class _Body:
    """The rows under a header, and the account of what was left out of them."""

    def __init__(self, path: Path, header: Header, tolerant: bool) -> None:
        self._path, self._header, self._tolerant = path, header, tolerant
        self._skipped: dict[str, tuple[int, int]] = {}
        self.lines: list[int] = []
        self.notes: list[str] = []

    def skipped(self) -> tuple[Skipped, ...]:
        return tuple(Skipped(cause, count, line) for cause, (count, line) in self._skipped.items())

    def _skip(self, cause: str, line: int, count: int = 1) -> None:
        before, first_line = self._skipped.get(cause, (0, line))
        self._skipped[cause] = (before + count, first_line)

    def _is_data(self, line: int, row: list[str]) -> bool:
        header = self._header
        if line <= header.line or not "".join(row).strip():
            return False
        if row == header.cells:
            self._skip("repeated headers", line)
        elif row[0].startswith(("# ", "```")) or (row[0].startswith("#") and not "".join(row[1:]).strip()):
            self._skip("comment lines", line)
        elif (
            line == header.line + 1
            and all(_UNIT.fullmatch(cell.strip()) for cell in row)
            and self._own_units(row)
        ):
            self._skip("rows of units", line)
        elif "".join(row[len(header.cells) :]).strip() and header.layout.sheet is None:
            if not self._tolerant:
                cause = f"{len(row)} cells under a header of {len(header.cells)}"
                raise _error(self._path, line, None, f"{cause}; is there a decimal comma without quotes?")
            self._skip("rows with more cells than the header (decimal commas without quotes?)", line)
        else:
            return True
        return False

    def _own_units(self, row: list[str]) -> bool:
        """Whether each unit is the one that ends its column's name, so that MW is never taken for kW."""
        units = [(fold(name), fold(cell)) for name, cell in zip(self._header.cells, row, strict=False)]
        return any(unit for _, unit in units) and all(name.endswith(unit) for name, unit in units)

    def collect(self, wanted: Sequence[tuple[Column, int]]) -> dict[str, list[str]]:
        width = len(self._header.cells)
        dates = [at for at, cell in enumerate(self._header.cells) if fold(cell) in _DATE_HEADERS][:1]
        cells: dict[int, list[str]] = {at: [] for at in [*(at for _, at in wanted), *dates]}
        for line, row in self._header.layout.rows():
            if not self._is_data(line, row):
                continue
            self.lines.append(line)
            row += [""] * (width - len(row))
            for at, column in cells.items():
                column.append(row[at])
        return {
            column.name: list(map(join_date_and_clock, cells[dates[0]], cells[at]))
            if column.kind == "time" and dates and dates[0] != at
            else cells[at]
            for column, at in wanted
        }

    def convert(self, column: Column, cells: list[str], mark: str | None, day_first: bool | None) -> Any:
        values: Any
        try:
            if column.kind == "text":
                values = _texts(cells)
                unread = np.array([not text for text in values], dtype=bool)
            elif column.kind == "time":
                values = parse_times(cells, day_first, self.notes)
                unread = np.isnan(values[0])
            else:
                remedy = (
                    "say which with --decimal"
                    if self._tolerant
                    else "add a decimal place, or drop the grouping"
                )
                values = parse_numbers(cells, mark, column.name.partition("_")[2].rpartition("_")[2], remedy)
                if column.kind == "integer":
                    values[values != np.round(values)] = np.nan
                unread = np.isnan(values)
        except CellError as error:
            raise _error(self._path, self.lines[error.row], column.name, error.cause) from None
        rows = np.flatnonzero(unread).tolist()
        if column.blank_ok:
            rows = [row for row in rows if cells[row].strip().lower() not in _NO_VALUE]
        if rows:
            self._unreadable(column, cells[rows[0]].strip()[:60], self.lines[rows[0]], len(rows), len(cells))
        return values

    def _unreadable(self, column: Column, cell: str, line: int, count: int, total: int) -> None:
        wanted = _WANTED[column.kind]
        if not self._tolerant or (count == total and column.required):
            cause = f"{cell!r} is not {wanted}" if cell else f"the cell is empty, and {wanted} is needed"
            raise _error(self._path, line, column.name, cause)
        example = f"such as {cell!r}" if cell else "such as empty ones"
        self._skip(f"cells of {column.name} that are not {wanted}, {example}", line, count)
