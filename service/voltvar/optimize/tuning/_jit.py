"""What keeps the tuner's compiled loops free of calls and branches."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic


def inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, error_model="numpy")(function)


def _select(_context: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments)

    return numba.float64(numba.boolean, numba.float64, numba.float64), emit


# A conditional expression compiles to branches, which vectorise less well than a select.
pick: Callable[[Any, float, float], float] = intrinsic(_select)
