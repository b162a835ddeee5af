"""The rows of a CSV file or a workbook as text, before anything is known of their meaning."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, time
from functools import partial
from pathlib import Path
from typing import Any

from voltvar.errors import InputError
from voltvar.tables.text import MAX_BYTES, decode, read_bytes

Rows = Iterator[tuple[int, list[str]]]

_MAX_UNPACKED_BYTES = 2 * MAX_BYTES
_MAX_SHEET_COLUMNS = 2000
_MAX_LINE_CHARACTERS = 1_000_000
MAX_ROWS = 2_000_000


@dataclass(frozen=True)
class Layout:
    """One way to split a file into rows: by a separator, or one sheet of a workbook."""

    rows: Callable[[], Rows]
    separator: str | None = None
    sheet: str | None = None


def layouts(path: Path) -> list[Layout]:
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _sheets(data, path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("an old or password-protected Excel file; save it as .xlsx or CSV", file=path)
    text = decode(data, path)
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"more than the limit of {MAX_ROWS:,} lines", file=path)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    separators = declared[1] if declared else ",;\t| "
    return [Layout(partial(_text_rows, text, s, path), separator=s) for s in separators]


def _lines(text: str, path: Path) -> Iterator[str]:
    for number, line in enumerate(re.finditer(r"[^\n]+\n?|\n", text), start=1):
        if len(line[0]) > _MAX_LINE_CHARACTERS:
            cause = f"longer than the limit of {_MAX_LINE_CHARACTERS:,} characters"
            raise InputError(cause, file=path, place=f"line {number}")
        yield line[0]


def _text_rows(text: str, separator: str, path: Path) -> Rows:
    reader = csv.reader(_lines(text, path), delimiter=separator, skipinitialspace=True)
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
            if line > MAX_ROWS:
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
