"""Finding the header row, wherever it is and however it is spelled."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from voltvar.errors import InputError
from voltvar.tables._rows import Layout

DATE_HEADERS = ("date", "data", "fecha", "datum")
_SEARCHED_ROWS = 100


@dataclass(frozen=True)
class Header:
    layout: Layout
    line: int
    cells: list[str]
    positions: dict[str, list[int]]
    """For each wanted column that is there, the cells that carry its name."""


def fold(name: str) -> str:
    """A header without its letter case, accents, spaces and punctuation: `P (kW)` is `p_kw`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name))).casefold()


def _positions(cells: list[str], spellings: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
    """`spellings` are folded."""
    places: dict[str, list[int]] = {}
    for index, cell in enumerate(cells):
        places.setdefault(fold(cell), []).append(index)
    found = {
        name: [each for each in choices if each and each in places] for name, choices in spellings.items()
    }
    return {name: places[there[0]] for name, there in found.items() if there}


def find_header(
    path: Path, layouts: Sequence[Layout], spellings: Mapping[str, Sequence[str]], required: Sequence[str]
) -> Header:
    """The row that names most of the wanted columns, under any separator or on any sheet."""
    best, best_score, failure = None, (-1, -1, -1), None
    spellings = {name: list(map(fold, choices)) for name, choices in spellings.items()}
    for layout in layouts:
        try:
            for line, cells in islice(layout.rows(), _SEARCHED_ROWS):
                positions = _positions(cells, spellings)
                # Among equals, prefer the widest row of words: a title may hold a column's name too.
                words = sum(bool(re.match(r"\W*[^\W\d]", cell)) for cell in cells)
                score = (sum(name in positions for name in required), len(positions), words)
                if layout.separator == " " and not (required and score[0] == len(required) > best_score[0]):
                    continue
                if score > best_score and any(cell.strip() for cell in cells):
                    best, best_score = Header(layout, line, cells, positions), score
        except InputError as error:
            failure = failure or error
        if layout.sheet is not None and required and best_score[0] == len(required):
            break
    if best is None:
        raise failure or InputError("the file is empty", file=path)
    return best
