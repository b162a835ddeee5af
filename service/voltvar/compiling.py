"""Compiling kernels with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function, *, fastmath: frozenset[str] = frozenset()) -> _Function:
    """Compiled code releases the GIL, so plain threads spread it over the cores."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": set(fastmath) or False}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder for the cache can be written, as in a read-only container.
        return cast(_Function, numba.njit(**options)(function))
