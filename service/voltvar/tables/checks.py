"""Checks that case tables have in common. Each error names the line and the column."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from voltvar.tables.read import Table

_SPELT_AS_A_NUMBER = re.compile(r"\d{1,15}[.,]0+|\d([.,]\d{1,15})?[eE]\+\d\d")


def names_in(table: Table, column: str) -> list[str]:
    """Return a column of names. A spreadsheet's 7.0 or 7E+00 is the name 7."""
    names = [unicodedata.normalize("NFKC", text) for text in table.texts(column)]
    for row, name in enumerate(names):
        if _SPELT_AS_A_NUMBER.fullmatch(name) and (number := float(name.replace(",", "."))).is_integer():
            names[row] = f"{number:.0f}"
    return names


def refuse(table: Table, wrong: ArrayLike, column: str, cause: str) -> None:
    """Raise an InputError about the first row that is marked wrong."""
    for row in np.flatnonzero(wrong):
        raise table.error(int(row), column, cause)


def filled(table: Table, column: str, default: float) -> NDArray[np.float64]:
    """Return an optional column of numbers, with the default where it is absent or blank."""
    values = table.numbers(column) if column in table else np.full(len(table), np.nan)
    return np.where(np.isnan(values), default, values)


def rows_by_name(table: Table, column: str, names: Sequence[str] | None = None) -> dict[str, int]:
    """Return each row by its name, case-folded, and refuse a name that stands twice."""
    rows: dict[str, int] = {}
    for row, name in enumerate(names_in(table, column) if names is None else names):
        if rows.setdefault(name.casefold(), row) != row:
            raise table.error(row, column, f"{name} is listed twice")
    return rows
