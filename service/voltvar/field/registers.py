"""Values to and from Modbus words. Bytes within a word are always big-endian, as the protocol has them."""

import struct
from collections.abc import Sequence

from voltvar.site.modbus import Point

_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f"}


def decode(point: Point, words: Sequence[int]) -> float:
    if point.in_bit_table or point.bit is not None:
        return float(bool(words[0] >> (point.bit or 0) & 1) != point.invert)
    ordered = words if point.word_order == "big" else words[::-1]
    (raw,) = struct.unpack(_FORMATS[point.type], struct.pack(f">{len(words)}H", *ordered))
    return float(raw * point.scale + point.offset)


def encode(point: Point, value: float) -> list[int]:
    """Raises ValueError for a value that the point cannot hold."""
    if point.in_bit_table or point.bit is not None:
        return [int(bool(value) != point.invert) << (point.bit or 0)]
    raw = (value - point.offset) / point.scale
    try:
        packed = struct.pack(_FORMATS[point.type], raw if point.type == "float32" else round(raw))
    except (struct.error, OverflowError):
        raise ValueError(f"{value:g} does not fit a register of type {point.type}") from None
    words = list(struct.unpack(f">{point.count}H", packed))
    return words if point.word_order == "big" else words[::-1]
