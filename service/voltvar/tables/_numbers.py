"""Numbers as locales write them. A cell such as 1,234 is settled by its column, and then by its table."""

import math
import re
from array import array
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain, repeat

import numpy as np
from numpy.typing import NDArray

from voltvar.tables._rows import SheetNumber

_TIDY = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '", "\u200b") | {
    full_width: full_width - 0xFEE0 for full_width in range(0xFF01, 0xFF5F)
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = re.compile(r"-?\d{1,15}\.(?:\d{1,2}|\d{4,})")
_FORM = r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:[GROUP ']\d{3})+)(?:[MARK]\d*)?|[MARK]\d+)(?:[eE][-+]?\d+)?"
_FORMS = {
    mark: re.compile(_FORM.replace("GROUP", group).replace("MARK", mark)) for mark, group in (".,", ",.")
}
_NO_VALUE = frozenset(("-", "na", "n/a", "#n/a", "nan", "null", "none"))
_FLAGS = dict.fromkeys(("true", "on", "yes", "y", "t"), "1") | dict.fromkeys(
    ("false", "off", "no", "n", "f"), "0"
)

# What a cell shows of its column: nothing, a decimal mark, a mark that may also group, or no number.
_NEUTRAL, _POINT, _COMMA, _EITHER_POINT, _EITHER_COMMA, _EMPTY, _ABSENT, _BAD = range(8)
_PROVING = {".": _POINT, ",": _COMMA}
_OPEN = {".": _EITHER_POINT, ",": _EITHER_COMMA}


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


@lru_cache(maxsize=65_536, typed=True)
def _cell(cell: str, unit: str) -> tuple[float, int]:
    """The value, with a mark that may also group taken as decimal, and what the cell shows."""
    if isinstance(cell, SheetNumber):
        return _read(cell, "."), _NEUTRAL
    if _PLAIN.fullmatch(cell):
        return float(cell), _POINT
    if not (word := cell.strip().lower()) or word in _NO_VALUE:
        return math.nan, _ABSENT if word else _EMPTY
    text = _tidy(cell)
    if text.lower().endswith(unit):
        text = text[: len(text) - len(unit)].rstrip()
    if either := _EITHER.fullmatch(text):
        return _read(text, either[1]), _OPEN[either[1]]
    fitting = [(value, _PROVING[mark]) for mark in ".," if not math.isnan(value := _read(text, mark))]
    if not fitting:
        return math.nan, _BAD
    return fitting[0] if len(fitting) == 1 else (fitting[0][0], _NEUTRAL)


def is_number(cell: str) -> bool:
    return _cell(cell, "")[1] < _EMPTY


class NumberCells:
    """A column of numbers, taken a block of rows at a time and kept in nine bytes a cell."""

    def __init__(self, unit: str = "", *, whole: bool = False, words: bool = False) -> None:
        """With `words`, such as on and off, these are 1 and 0."""
        self._unit, self._whole, self._words = unit, whole, words
        self._values, self._shown = array("d"), array("b")
        self._first: dict[int, tuple[int, str]] = {}

    def add(self, cells: Sequence[str]) -> None:
        texts = [_FLAGS.get(cell.strip().lower(), cell) for cell in cells] if self._words else cells
        pairs = np.fromiter(chain.from_iterable(map(_cell, texts, repeat(self._unit))), np.float64)
        values, shown = pairs[::2], pairs[1::2].astype(np.int8)
        if self._whole:
            wrong = (values != np.round(values)) & (shown <= _COMMA)
            values[wrong], shown[wrong] = np.nan, _BAD
        for kind in set(np.flatnonzero(np.bincount(shown)).tolist()) - self._first.keys():
            row = int((shown == kind).argmax())
            self._first[kind] = (len(self._values) + row, cells[row].strip())
        self._values.frombytes(values.tobytes())
        self._shown.frombytes(shown.tobytes())

    @property
    def marks(self) -> set[str]:
        """The decimal marks that these cells prove to be in use."""
        return {mark for mark, kind in _PROVING.items() if kind in self._first}

    def empty(self, rows: NDArray[np.intp] | slice) -> NDArray[np.bool_]:
        return np.asarray(np.frombuffer(self._shown, np.int8)[rows] == _EMPTY)

    def settle(
        self, proven: set[str], separator: str | None, typical: float | None, remedy: str
    ) -> NDArray[np.float64]:
        """The column, with NaN for what is not a number. Call it once, after the last block."""
        values, shown = np.frombuffer(self._values), np.frombuffer(self._shown, np.int8)
        if not (open_cells := [(*self._first[k], mark) for mark, k in _OPEN.items() if k in self._first]):
            return values
        row, text, written = min(open_cells)
        other = "," if written == "." else "."
        sizes = {written: abs(values[row]), other: 1000 * abs(values[row])}
        if len(proven) == 1:
            mark = min(proven)
        elif typical is not None:
            mark = min(sizes, key=lambda each: abs(math.log(sizes[each] / typical)))
        # Spreadsheets separate cells with semicolons where the decimal mark is a comma.
        elif not proven and (separator, written) in ((",", "."), (";", ",")):
            mark = written
        else:
            raise CellError(row, f"{text} could be {sizes['.']:g} or {sizes[',']:g}; {remedy}")
        grouped = shown == _OPEN["," if mark == "." else "."]
        values[grouped] = np.rint(values[grouped] * 1000)
        if self._whole and (broken := (shown == _OPEN[mark]) & (values != np.round(values))).any():
            raise CellError(row := int(broken.argmax()), f"'{values[row]:g}' is not a whole number")
        return values

    def unread(self, blank_ok: bool) -> tuple[int, int, str] | None:
        """How many cells are not numbers, with the row and the text of the first."""
        kinds = [kind for kind in ((_BAD,) if blank_ok else (_EMPTY, _ABSENT, _BAD)) if kind in self._first]
        if not kinds:
            return None
        count = np.count_nonzero(np.isin(np.frombuffer(self._shown, np.int8), kinds))
        return int(count), *min(self._first[kind] for kind in kinds)
