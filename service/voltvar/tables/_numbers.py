"""Numbers as locales write them. A cell such as 1,234 is settled by its column, and then by its table."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from voltvar.tables._rows import SheetNumber

_TIDY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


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


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    marks = set()
    for cell in cells:
        if ("," in cell or "." in cell) and not isinstance(cell, SheetNumber):
            text = _tidy(cell)
            fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
            if len(fitting) == 1:
                marks.add(fitting[0])
    return marks


def _plain(cells: Sequence[str]) -> NDArray[np.float64] | None:
    try:
        values = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None
    values[~np.isfinite(values)] = np.nan
    return values


def parse_numbers(cells: Sequence[str], mark: str | None) -> NDArray[np.float64]:
    """Read a column, with NaN for what is not a number. `mark` settles the cells that read both ways."""
    if mark == "." and (values := _plain(cells)) is not None:
        return values
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        text = _tidy(cell)
        if isinstance(cell, SheetNumber):
            values[row] = _read(text, ".")
        elif _EITHER.fullmatch(text):
            if mark is None:
                readings = " or ".join(f"{_read(text, each):g}" for each in ".,")
                raise CellError(row, f"{text} could be {readings}")
            values[row] = _read(text, mark)
        else:
            value = _read(text, ".")
            values[row] = _read(text, ",") if math.isnan(value) else value
    return values
