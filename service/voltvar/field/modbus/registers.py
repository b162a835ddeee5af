"""Values to and from Modbus words."""

import math
import struct
from collections.abc import Sequence

from voltvar.site.modbus import Register

_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f"}
NOT_AVAILABLE = {
    "int16": (-0x8000, 0x7FFF),
    "uint16": (0xFFFF,),
    "int32": (-0x8000_0000, 0x7FFF_FFFF),
    "uint32": (0xFFFF_FFFF,),
}
"""The ends of each type's range, with which meters say that they have no value, or are saturated."""


def decode(point: Register, words: Sequence[int]) -> float:
    return point.scaled(decode_raw(point, words))


def encode(point: Register, value: float) -> list[int]:
    """Raises ValueError for a value that the point cannot hold."""
    return encode_raw(point, point.unscaled(value))


def decode_raw(point: Register, words: Sequence[int]) -> float:
    """Before the scale and the offset. Digits that are no BCD give NaN."""
    if point.in_bit_table:
        return float(words[0] & 1)
    ordered = _reordered(point, words)
    if point.bit is not None:
        return float(ordered[0] >> point.bit & 1)
    packed = struct.pack(f">{len(ordered)}H", *ordered)
    if point.type.startswith("bcd"):
        return float(packed.hex()) if packed.hex().isdecimal() else math.nan
    return float(struct.unpack(_FORMATS[point.type], packed)[0])


def encode_raw(point: Register, raw: float) -> list[int]:
    if point.in_bit_table:
        return [int(bool(raw))]
    if point.bit is not None:
        return _reordered(point, [int(bool(raw)) << point.bit])
    try:
        if point.type.startswith("bcd"):
            packed = bytes.fromhex(f"{round(raw):0{4 * point.count}d}")
        else:
            packed = struct.pack(_FORMATS[point.type], raw if point.type == "float32" else round(raw))
        return _reordered(point, struct.unpack(f">{point.count}H", packed))
    except (struct.error, OverflowError, ValueError):
        raise ValueError(f"{point.scaled(raw):g} does not fit a register of type {point.type}") from None


def _reordered(point: Register, words: Sequence[int]) -> list[int]:
    """Between the device's order and big-endian, which is the same change in both directions."""
    if point.byte_order == "little":
        words = [word >> 8 | (word & 0xFF) << 8 for word in words]
    return list(words if point.word_order == "big" else words[::-1])
