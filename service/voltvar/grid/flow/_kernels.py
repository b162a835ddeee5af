"""The compiled inner loops. Arrays of voltages and currents are nodes (or ports) by columns."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from voltvar.grid.network import Complexes, Floats, Indices

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Columns of a port's law. The last six are repeated for Q, CURVE columns further on.
INVERSE_V, LOW, MIN, MAX, CUTOFF, CURRENT_AT_LOW = range(6)
IMPEDANCE, CURRENT, POWER, EXPONENT, CURRENT_AT_MIN, ADMITTANCE_ABOVE = range(6, 12)
CURVE = 6
_UNDER, _BELOW, _WITHIN, _ABOVE = range(4)


def _compiled(function: _Function) -> _Function:
    # NaN must survive, since it is how a diverging column shows.
    options = {"fastmath": {"contract", "arcp", "nsz", "reassoc"}, "error_model": "numpy", "nogil": True}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return cast(_Function, numba.njit(**options)(function))


@_compiled
def substitute(
    x: Complexes,
    starts: NDArray[np.uint32],
    targets: NDArray[np.uint32],
    others: NDArray[np.uint32],
    factors: Complexes,
) -> None:
    """Apply a triangular factor in place: for each target row in turn, subtract multiples of other rows."""
    width = x.shape[1]
    if width == 1:
        for row in range(len(targets)):
            total = x[targets[row], 0]
            for entry in range(starts[row], starts[row + 1]):
                total -= factors[entry] * x[others[entry], 0]
            x[targets[row], 0] = total
        return
    for row in range(len(targets)):
        target = targets[row]
        for entry in range(starts[row], starts[row + 1]):
            factor, other = factors[entry], others[entry]
            for column in range(width):
                x[target, column] -= factor * x[other, column]


@_compiled
def _admittance(laws: Floats, port: int, curve: int, region: int, v: float) -> float:
    """Return a port's conductance or susceptance at v pu, as a multiple of the nominal one."""
    if region == _WITHIN:
        exponent = laws[port, EXPONENT + curve]
        power = 1 / (v * v) if exponent == 0 else v ** (exponent - 2)
        value = (
            laws[port, IMPEDANCE + curve]
            + laws[port, CURRENT + curve] / v
            + laws[port, POWER + curve] * power
        )
    elif region == _ABOVE:
        value = laws[port, ADMITTANCE_ABOVE + curve]
    elif region == _BELOW:
        low, at_low = laws[port, LOW], laws[port, CURRENT_AT_LOW]
        value = (
            at_low + (laws[port, CURRENT_AT_MIN + curve] - at_low) * (v - low) / (laws[port, MIN] - low)
        ) / v
    else:
        return float(laws[port, CURRENT_AT_LOW] / laws[port, LOW]) if laws[port, LOW] > 0 else 1.0
    if laws[port, CUTOFF] > 0:
        value *= 0.5 + 0.5 * math.tanh(500 * (v - laws[port, CUTOFF]))
    return float(value)


@_compiled
def port_admittances(
    across: Complexes, laws: Floats, regions: NDArray[np.int8], frozen: bool, stretch: float, out: Complexes
) -> None:
    """Write each port's multiples of its nominal conductance (real part) and susceptance (imaginary part).

    Unless `frozen`, the part of its law that each port is on is found first. `stretch` scales the voltage.
    """
    for port in range(across.shape[0]):
        scale, low, least, most = laws[port, INVERSE_V], laws[port, LOW], laws[port, MIN], laws[port, MAX]
        plain = laws[port, POWER] == laws[port, POWER + CURVE] == 1 and laws[port, CUTOFF] == 0
        for curve in (0, CURVE):
            for term in (IMPEDANCE, CURRENT, EXPONENT):
                plain = plain and laws[port, term + curve] == 0
        for column in range(across.shape[1]):
            u = across[port, column]
            squared = (u.real * u.real + u.imag * u.imag) * (scale * stretch) ** 2
            if not frozen:
                if squared <= low * low:
                    regions[port, column] = _UNDER
                elif squared <= least * least:
                    regions[port, column] = _BELOW
                else:
                    regions[port, column] = _ABOVE if squared > most * most else _WITHIN
            region = regions[port, column]
            if plain and region == _WITHIN:
                out[port, column] = complex(1 / squared, 1 / squared)
            else:
                v = math.sqrt(squared)
                out[port, column] = complex(
                    _admittance(laws, port, 0, region, v), _admittance(laws, port, CURVE, region, v)
                )


@_compiled
def gather(x: Complexes, ends: Indices, weights: Floats, across: Complexes, change: Floats) -> None:
    """Update the voltages across the ports, and write each column's largest weighted change, squared."""
    change[:] = 0.0
    for port in range(len(ends)):
        a, b, weight = ends[port, 0], ends[port, 1], weights[port] ** 2
        for column in range(x.shape[1]):
            u = x[a, column] - x[b, column]
            step = u - across[port, column]
            size = (step.real * step.real + step.imag * step.imag) * weight
            if size > change[column] or size != size:
                change[column] = size
            across[port, column] = u


@_compiled
def draw(
    x: Complexes,
    ends: Indices,
    across: Complexes,
    nominal: Complexes,
    multiples: Complexes,
    built_in: Complexes,
) -> None:
    """Subtract from the injections the current that each port draws beyond its built-in admittance."""
    for port in range(len(ends)):
        a, b, known = ends[port, 0], ends[port, 1], built_in[port]
        for column in range(x.shape[1]):
            y, multiple = nominal[port, column], multiples[port, column]
            current = (complex(y.real * multiple.real, y.imag * multiple.imag) - known) * across[port, column]
            x[a, column] -= current
            x[b, column] += current


@_compiled
def draw_linear(
    x: Complexes, ends: Indices, across: Complexes, direct: Complexes, mirrored: Complexes
) -> None:
    """The same for small changes, in which a port's current is linear in its voltage and in the conjugate."""
    for port in range(len(ends)):
        a, b = ends[port, 0], ends[port, 1]
        for column in range(x.shape[1]):
            u = across[port, column]
            current = direct[port] * u + mirrored[port] * u.conjugate()
            x[a, column] -= current
            x[b, column] += current


@_compiled
def scale_rows(x: Complexes, factors: Complexes) -> None:
    for row in range(len(factors)):
        factor = factors[row]
        for column in range(x.shape[1]):
            x[row, column] *= factor
