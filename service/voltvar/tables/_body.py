"""The rows under a header, taken a block at a time so that a large file is never in memory as text."""

import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import dropwhile, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from voltvar.errors import InputError
from voltvar.tables._header import Header, fold
from voltvar.tables._numbers import CellError, NumberCells
from voltvar.tables._times import TimeCells
from voltvar.tables.text import looks_garbled

_BLOCK_CELLS = 10_000
_LEAST_BLOCK_ROWS = 500
_MOST_CELLS = 160_000_000
_SUSPECT_STARTS = frozenset(("", "#", "`", " ", "\t", "\xa0"))
_UNIT = re.compile(r"[\[(]?(-|%|p\.?u\.?|[km]?(v|a|w|wh|va|var|m|ohms?|ω)|s|min|h|)[\])]?", re.IGNORECASE)


@dataclass(frozen=True)
class Skipped:
    """Rows or cells that were left out for one cause."""

    cause: str
    count: int
    first_line: int

    def __str__(self) -> str:
        return f"{self.cause}: {self.count:,}, first on line {self.first_line}"


def error_at(path: Path, line: int, column: str | None, cause: str) -> InputError:
    return InputError(cause, file=path, place=f"line {line}, column {column}" if column else f"line {line}")


class TextCells:
    """A column of text, with each distinct text kept once. It gives up at more than `most` of them."""

    def __init__(self, most: float = np.inf) -> None:
        self._most = most
        self._code_of: defaultdict[str, int] = defaultdict(lambda: len(self._code_of))
        self._codes = array("i")

    @property
    def gave_up(self) -> bool:
        return len(self._code_of) > self._most

    def add(self, cells: Sequence[str]) -> None:
        if not self.gave_up:
            self._codes.extend(map(self._code_of.__getitem__, cells))

    def settle(self, *, names: bool = True) -> tuple[list[str], NDArray[np.int32]]:
        """The distinct texts, and for each row which one it has. Garbled `names` are refused."""
        codes = np.frombuffer(self._codes, np.int32)
        texts = [unicodedata.normalize("NFC", cell.replace("\u200b", "")).strip() for cell in self._code_of]
        for code, text in enumerate(texts):
            if names and looks_garbled(text):
                cause = f"{text[:40]!r} is not Unicode or Western text; save the file as UTF-8"
                raise CellError(int((codes == code).argmax()), cause)
        # A column of numbered names that has been through a data frame reads 1.0, 2.0 and so on.
        if all(re.fullmatch(r"(\d+[.,]0+)?", text) for text in texts):
            texts = [re.sub(r"[.,]0+", "", text) for text in texts]
        distinct = {text: code for code, text in enumerate(dict.fromkeys(texts))}
        return list(distinct), np.array([distinct[text] for text in texts], np.int32)[codes]


Cells = NumberCells | TextCells | TimeCells


class Body:
    """Reads some columns, and keeps the account of what was left out of them."""

    def __init__(self, path: Path, header: Header, tolerant: bool) -> None:
        self._path, self._header, self._tolerant = path, header, tolerant
        self._skipped: dict[str, tuple[int, int]] = {}
        self._lines = array("i")

    @property
    def lines(self) -> NDArray[np.int32]:
        """The line of the file that each row came from."""
        return np.frombuffer(self._lines, np.int32)

    def skipped(self) -> list[Skipped]:
        return [Skipped(cause, count, line) for cause, (count, line) in self._skipped.items()]

    def read(self, wanted: Sequence[tuple[int, Cells]], date_at: int | None) -> None:
        """Give each column its cells. Clocks are joined to the column of dates, if there is one."""
        names, width = self._header.cells, len(self._header.cells)
        rows = dropwhile(lambda numbered: numbered[0] <= self._header.line, self._header.layout.rows())
        while block := list(islice(rows, max(_BLOCK_CELLS // width, _LEAST_BLOCK_ROWS))):
            data = [
                (line, row)
                for line, row in block
                if (len(row) == width and row[0][:1] not in _SUSPECT_STARTS and row != names and self._lines)
                or self._is_data(line, row)
            ]
            if not data:
                continue
            self._lines.extend([line for line, _ in data])
            if len(self._lines) * len(wanted) > _MOST_CELLS:
                raise InputError(f"more than the limit of {_MOST_CELLS:,} cells", file=self._path)
            columns = list(zip(*(row for _, row in data), strict=False))
            for at, cells in wanted:
                if isinstance(cells, TimeCells) and date_at is not None and date_at != at:
                    cells.add(columns[at], columns[date_at])
                else:
                    cells.add(columns[at])

    @contextmanager
    def placing(self, column: str) -> Iterator[None]:
        """Give an error about a cell its file, line and column."""
        try:
            yield
        except CellError as error:
            raise error_at(self._path, int(self.lines[error.row]), column, error.cause) from None

    def unreadable(
        self, column: str, wanted: str, unread: tuple[int, int, str] | None, required: bool
    ) -> list[Skipped]:
        """Account for a column's unread cells, or refuse them."""
        if unread is None:
            return []
        count, line, cell = unread[0], int(self.lines[unread[1]]), unread[2][:60]
        if not self._tolerant or (count == len(self._lines) and required):
            cause = f"{cell!r} is not {wanted}" if cell else f"the cell is empty, and {wanted} is needed"
            raise error_at(self._path, line, column, cause)
        example = f"such as {cell!r}" if cell else "such as empty ones"
        return [Skipped(f"cells of {column} that are not {wanted}, {example}", count, line)]

    def _skip(self, cause: str, line: int) -> None:
        before, first_line = self._skipped.get(cause, (0, line))
        self._skipped[cause] = (before + 1, first_line)

    def _is_data(self, line: int, row: list[str]) -> bool:
        """Whether this is a row of the table. A short one is padded."""
        header = self._header
        if not "".join(row).strip():
            return False
        if row == header.cells:
            self._skip("repeated headers", line)
        elif row[0].startswith(("# ", "```")) or (row[0].startswith("#") and not "".join(row[1:]).strip()):
            self._skip("comment lines", line)
        elif line == header.line + 1 and self._own_units(row):
            self._skip("rows of units", line)
        elif "".join(row[len(header.cells) :]).strip() and header.layout.sheet is None:
            if not self._tolerant:
                cause = f"{len(row)} cells under a header of {len(header.cells)}"
                raise error_at(self._path, line, None, f"{cause}; is there a decimal comma without quotes?")
            self._skip("rows with more cells than the header (decimal commas without quotes?)", line)
        else:
            row += [""] * (len(header.cells) - len(row))
            return True
        return False

    def _own_units(self, row: list[str]) -> bool:
        """Whether each unit is the one that ends its column's name, so that MW is never taken for kW."""
        if not all(_UNIT.fullmatch(cell.strip()) for cell in row):
            return False
        units = [(fold(name), fold(cell)) for name, cell in zip(self._header.cells, row, strict=False)]
        return any(unit for _, unit in units) and all(name.endswith(unit) for name, unit in units)
