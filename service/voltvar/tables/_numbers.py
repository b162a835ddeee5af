"""Numbers as locales write them. A cell such as 1,234 is settled by its column, and then by its table."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from voltvar.tables._rows import SheetNumber

_TIDY = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '", "\u200b") | {
    full_width: full_width - 0xFEE0 for full_width in range(0xFF01, 0xFF5F)
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_FORM = r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:[GROUP ']\d{3})+)(?:[MARK]\d*)?|[MARK]\d+)(?:[eE][-+]?\d+)?"
_FORMS = {
    mark: re.compile(_FORM.replace("GROUP", group).replace("MARK", mark)) for mark, group in (".,", ",.")
}
_SAMPLED_CELLS = 20_000


class CellError(Exception):
    """A cell that stops the reading of its column."""

    def __init__(self, row: int, cause: str) -> None:
        self.row = row
        self.cause = cause


def _tidy(cell: str) -> str:
    text = cell.translate(_TIDY).strip().removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text.endswith("-") else text


def _read(text: str, mark: str) -> float:
    if not _FORMS[mark].fullmatch(text):
        return math.nan
    value = float(re.sub("[, ']" if mark == "." else "[. ']", "", text).replace(",", "."))
    return value if math.isfinite(value) else math.nan


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    marks = set()
    for cell in cells[:: len(cells) // _SAMPLED_CELLS + 1]:
        if ("," in cell or "." in cell) and not isinstance(cell, SheetNumber):
            text = _tidy(cell)
            fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
            if len(fitting) == 1:
                marks.add(fitting[0])
    return marks


def likely_mark(cells: Sequence[str], separator: str | None, typical: float | None) -> str | None:
    """The decimal mark of a column in a table that proves none, from its usual size or the file's kind."""
    either = (found for cell in cells if (found := _EITHER.fullmatch(_tidy(cell))))
    if (found := next(either, None)) is None:
        return "."
    if typical is not None:
        return min(".,", key=lambda mark: abs(math.log(abs(_read(found[0], mark)) / typical)))
    # Spreadsheets separate cells with semicolons where the decimal mark is a comma.
    return found[1] if (separator, found[1]) in ((",", "."), (";", ",")) else None


def _plain(cells: Sequence[str]) -> NDArray[np.float64] | None:
    try:
        values = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None
    values[~np.isfinite(values)] = np.nan
    return values


def parse_numbers(cells: Sequence[str], mark: str | None, unit: str, remedy: str) -> NDArray[np.float64]:
    """Read a column, with NaN for what is not a number. `mark` settles the cells that read both ways."""
    if mark == "." and (values := _plain(cells)) is not None:
        return values
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        text = _tidy(cell)
        if text.lower().endswith(unit):
            text = text[: len(text) - len(unit)].rstrip()
        if isinstance(cell, SheetNumber):
            values[row] = _read(text, ".")
        elif _EITHER.fullmatch(text):
            if mark is None:
                readings = " or ".join(f"{_read(text, each):g}" for each in ".,")
                raise CellError(row, f"{text} could be {readings}; {remedy}")
            values[row] = _read(text, mark)
        else:
            value = _read(text, ".")
            values[row] = _read(text, ",") if math.isnan(value) else value
    return values
