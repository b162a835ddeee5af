"""DNP3's objects to and from raw values."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import opendnp3

from voltvar.field._reporting import checked
from voltvar.field.links import Sample
from voltvar.site.dnp3 import Dnp3Point
from voltvar.site.point_names import PULSES

_ONLINE = 0x01
_COMMON_FLAGS = {0x02: "restarted", 0x04: "lost in communication", 0x08: "forced", 0x10: "forced locally"}
_BINARY_FLAGS = _COMMON_FLAGS | {0x20: "chattering"}
_ANALOG_FLAGS = _COMMON_FLAGS | {0x20: "over its range", 0x40: "off its reference"}
_TYPES = {
    opendnp3.Analog: ("analog", _ANALOG_FLAGS),
    opendnp3.AnalogOutputStatus: ("analog_output", _ANALOG_FLAGS),
    opendnp3.Binary: ("binary", _BINARY_FLAGS),
    opendnp3.DoubleBitBinary: ("double_bit", _BINARY_FLAGS),
    opendnp3.BinaryOutputStatus: ("binary_output", _COMMON_FLAGS),
}
_CODES = {
    "pulse_on": ("PULSE_ON", "NUL"),
    "close": ("PULSE_ON", "CLOSE"),
    "trip": ("PULSE_ON", "TRIP"),
    "latch_on": ("LATCH_ON", "NUL"),
    "latch_off": ("LATCH_OFF", "NUL"),
}


class Report(NamedTuple):
    key: str
    sample: Sample
    is_event: bool
    stamp_s: float | None


def key_of(kind: str, index: int) -> str:
    return f"{kind.replace('_', ' ')} {index}"


def reports(header: Any, items: Any) -> Iterator[Report]:
    """Copy what we can use out of one header's objects, which live only as long as the library's call."""
    if not items or (found := _TYPES.get(type(items[0].value))) is None:
        return
    (kind, faults), is_event = found, header.isEventVariation
    for item in items:
        measured = item.value
        bits = measured.flags.value
        flags = [text for bit, text in faults.items() if bits & bit] or (
            [] if bits & _ONLINE else ["offline"]
        )
        sample = _double_bit(measured.value.name, flags) if kind == "double_bit" else None
        stamp_s = measured.time.value / 1000 or None if is_event else None
        yield Report(
            key_of(kind, item.index), sample or checked(float(measured.value), flags), is_event, stamp_s
        )


def command_for(address: Dnp3Point, name: str, raw: float) -> Any:
    if address.type_as(name) == "analog_output":
        if address.number == "float32":
            return opendnp3.AnalogOutputFloat32(raw)
        return (opendnp3.AnalogOutputInt16 if address.number == "int16" else opendnp3.AnalogOutputInt32)(
            round(raw)
        )
    # A heartbeat counts, so on a binary output it alternates.
    code = address.code if name in PULSES else "latch_on" if round(raw) % 2 else "latch_off"
    operation, trip_close = _CODES[code]
    return opendnp3.ControlRelayOutputBlock(
        getattr(opendnp3.OperationType, operation),
        getattr(opendnp3.TripCloseCode, trip_close),
        count=1,
        onTime=round(1000 * address.pulse_s) if operation == "PULSE_ON" else 0,
        offTime=0,
    )


def _double_bit(state: str, flags: list[str]) -> Sample:
    if state == "INTERMEDIATE":
        return checked(math.nan, flags, moving=True)
    return checked(float(state == "DETERMINED_ON"), flags or ["indeterminate"] * (state == "INDETERMINATE"))
