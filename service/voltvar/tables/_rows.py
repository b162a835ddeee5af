"""The rows of a CSV file or a workbook as text, before anything is known of their meaning."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime, time
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from voltvar.errors import InputError
from voltvar.tables.text import MAX_BYTES, decoded_lines, opened, read_bytes

Rows = Iterator[tuple[int, list[str]]]

_MAX_UNPACKED_BYTES = 2 * MAX_BYTES
_MAX_SHEET_COLUMNS = 2000
_MAX_SHEET_ROWS = 2_000_000


class Limits(NamedTuple):
    size_bytes: int
    lines: int


CASES = Limits(MAX_BYTES, 2_000_000)
MEASUREMENTS = Limits(2_000_000_000, 40_000_000)


@dataclass(frozen=True)
class Layout:
    """One way to split a file into rows: by a separator, or one sheet of a workbook."""

    rows: Callable[[], Rows]
    separator: str | None = None
    sheet: str | None = None


def layouts(path: Path, limits: Limits = CASES) -> list[Layout]:
    # A pipe can be read only once.
    piped = None if path.is_file() else read_bytes(path)

    def source() -> AbstractContextManager[BinaryIO]:
        return opened(path, limits.size_bytes) if piped is None else io.BytesIO(piped)

    def lines() -> Iterator[list[str]]:
        with source() as file:
            yield from decoded_lines(file, path)

    with source() as file:
        start = file.read(4)
        if start == b"PK\x03\x04":
            return _sheets(piped or read_bytes(path), path)
        if start == b"\xd0\xcf\x11\xe0":
            raise InputError("an old or password-protected Excel file; save it as .xlsx or CSV", file=path)
        file.seek(0)
        if sum(piece.count(b"\n") for piece in iter(lambda: file.read(1 << 20), b"")) > limits.lines:
            raise InputError(f"more than the limit of {limits.lines:,} lines", file=path)
    declared = re.match(r'"?sep=(.)"?\n', next(chain.from_iterable(lines()), ""), re.IGNORECASE)
    separators = declared[1] if declared else ",;\t| "
    return [Layout(partial(_text_rows, lines, s, path), separator=s) for s in separators]


def _text_rows(lines: Callable[[], Iterator[list[str]]], separator: str, path: Path) -> Rows:
    reader = csv.reader(chain.from_iterable(lines()), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num - line > 10:
                raise InputError("a quotation mark is never closed", file=path, place=f"line {line}")
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        cause = "a cell is too long, or a quotation mark is never closed"
        raise InputError(cause, file=path, place=f"line {line}") from None


def _unreadable(path: Path) -> InputError:
    return InputError("not a readable .xlsx workbook; save it again as .xlsx or CSV", file=path)


def _sheets(data: bytes, path: Path) -> list[Layout]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
        if unpacked_bytes <= _MAX_UNPACKED_BYTES:
            with warnings.catch_warnings(action="ignore"):
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
            return [Layout(partial(_sheet_rows, sheet, path), sheet=sheet.title) for sheet in sheets]
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise.
        raise _unreadable(path) from None
    raise InputError(f"the workbook unpacks to more than {_MAX_UNPACKED_BYTES / 1e6:g} MB", file=path)


def _sheet_rows(sheet: Any, path: Path) -> Rows:
    try:
        # Some exporters declare a size of one cell, which would hide the rest.
        sheet.reset_dimensions()
        for line, row in enumerate(sheet.iter_rows(values_only=True), start=1):
            if line > _MAX_SHEET_ROWS:
                raise ValueError("more rows than a spreadsheet holds")
            yield line, [_cell_text(value) for value in row[:_MAX_SHEET_COLUMNS]]
    except Exception:
        raise _unreadable(path) from None


class SheetNumber(str):
    """The text of a cell that the workbook holds as a number: its point is a decimal point in any locale."""

    __slots__ = ()


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return SheetNumber(f"{value:.0f}" if value.is_integer() else repr(value))
    if isinstance(value, datetime | time):
        return value.isoformat()
    return "" if value is None else str(value)
