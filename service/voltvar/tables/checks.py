"""Checks that case tables have in common. Each error names the line and the column."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from voltvar.tables.read import Table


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
    for row, name in enumerate(table.texts(column) if names is None else names):
        if rows.setdefault(name.casefold(), row) != row:
            raise table.error(row, column, f"{name} is listed twice")
    return rows
