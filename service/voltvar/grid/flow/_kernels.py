"""The compiled inner loops. Arrays of voltages and currents are nodes (or ports) by columns."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from voltvar.compiling import compiled
from voltvar.grid.network import Complexes, Floats, Indices

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Curve = tuple[float, float, float, float, float, float]

# Columns of a port's law. The last six are repeated for Q, CURVE columns further on.
INVERSE_V, LOW, MIN, MAX, CUTOFF, CURRENT_AT_LOW = range(6)
IMPEDANCE, CURRENT, POWER, EXPONENT, CURRENT_AT_MIN, ADMITTANCE_ABOVE = range(6, 12)
CURVE = 6
LANES = 4
_UNDER, _BELOW, _WITHIN, _ABOVE = range(4)


def _compiled(function: _Function) -> _Function:
    # NaN must survive, since it is how a diverging column shows.
    return compiled(function, fastmath=frozenset({"contract", "arcp", "nsz", "reassoc"}))


@intrinsic  # type: ignore[untyped-decorator]
def _subtract_lanes(_: Any, x: Any, target: Any, other: Any, real: Any, imaginary: Any) -> Any:
    """`x.flat[target:][:LANES] -= complex(real, imaginary) * x.flat[other:][:LANES]`, in vector registers.

    The compiler cannot prove that the two rows are apart, and left alone it makes a loop three times as slow.
    """
    if x.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, order = ir.VectorType(ir.DoubleType(), 2 * LANES), ir.VectorType(ir.IntType(32), 2 * LANES)
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        to, source = (builder.bitcast(builder.gep(data, [at]), vector.as_pointer()) for at in arguments[1:3])
        value, result = builder.load(source, align=8), builder.load(to, align=8)
        swapped = builder.shuffle_vector(value, value, order([i ^ 1 for i in range(2 * LANES)]))
        for part, row, signs in ((arguments[3], value, [1.0, 1.0]), (arguments[4], swapped, [-1.0, 1.0])):
            first = builder.insert_element(vector(ir.Undefined), part, ir.IntType(32)(0))
            spread = builder.fmul(builder.shuffle_vector(first, first, order(None)), vector(signs * LANES))
            result = builder.fsub(result, builder.fmul(spread, row, flags=["contract"]), flags=["contract"])
        builder.store(result, to, align=8)

    return numba.void(x, numba.int64, numba.int64, real, imaginary), generate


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
    whole = width - width % LANES
    for row in range(len(targets)):
        target = targets[row]
        for entry in range(starts[row], starts[row + 1]):
            factor, other = factors[entry], others[entry]
            for column in range(0, whole, LANES):
                _subtract_lanes(x, target * width + column, other * width + column, factor.real, factor.imag)
            for column in range(whole, width):
                x[target, column] -= factor * x[other, column]


@_compiled
def _curve(laws: Floats, port: int, first: int) -> _Curve:
    return (
        laws[port, first],
        laws[port, first + 1],
        laws[port, first + 2],
        laws[port, first + 3],
        laws[port, first + 4],
        laws[port, first + 5],
    )


@_compiled
def _within(curve: _Curve, squared: float) -> float:
    impedance, current, power, exponent, _, _ = curve
    value = impedance + (current / math.sqrt(squared) if current else 0.0)
    if exponent == 0:
        return value + power / squared
    return value + power * (1.0 if exponent == 2 else math.exp((exponent / 2 - 1) * math.log(squared)))


@_compiled
def port_admittances(
    across: Complexes, laws: Floats, regions: NDArray[np.int8], frozen: bool, stretch: float, out: Complexes
) -> None:
    """Write each port's multiples of its nominal conductance (real part) and susceptance (imaginary part).

    Unless `frozen`, the part of its law that each port is on is found first. `stretch` scales the voltage.
    """
    for port in range(across.shape[0]):
        inverse_v, low, least, most, cutoff, at_low = _curve(laws, port, INVERSE_V)
        p, q = _curve(laws, port, IMPEDANCE), _curve(laws, port, IMPEDANCE + CURVE)
        for column in range(across.shape[1]):
            u = across[port, column]
            squared = (u.real * u.real + u.imag * u.imag) * (inverse_v * stretch) ** 2
            if not frozen:
                regions[port, column] = (
                    (squared > low * low) + (squared > least * least) + (squared > most * most)
                )
            region = regions[port, column]
            if region == _WITHIN:
                g, b = _within(p, squared), _within(q, squared)
            elif region == _ABOVE:
                g, b = p[5], q[5]
            elif region == _BELOW:
                v = math.sqrt(squared)
                part = (v - low) / (least - low)
                g, b = (at_low + (p[4] - at_low) * part) / v, (at_low + (q[4] - at_low) * part) / v
            else:
                g = b = at_low / low if low else 1.0
            if cutoff and region != _UNDER:
                staying = 0.5 + 0.5 * math.tanh(500 * (math.sqrt(squared) - cutoff))
                g, b = g * staying, b * staying
            out[port, column] = complex(g, b)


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
