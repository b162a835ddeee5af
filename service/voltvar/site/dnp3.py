"""A DNP3 outstation, and where points are found in it."""

from typing import Annotated, Literal

from pydantic import Field

from voltvar.site.address import Address, PulseLength, ReportingLinkSettings
from voltvar.site.base import Port
from voltvar.site.point_names import BITS, PULSES, WRITTEN

_Station = Annotated[int, Field(ge=0, le=65519)]
Dnp3Type = Literal["analog", "binary", "double_bit", "analog_output", "binary_output"]

_OUTPUTS = ("analog_output", "binary_output")
_BITS_OF = {"int16": 16, "int32": 32}


class Dnp3Link(ReportingLinkSettings):
    protocol: Literal["dnp3"] = "dnp3"
    port: Port = 20000
    master: _Station = 1
    outstation: _Station = 10

    @property
    def station(self) -> object:
        return self.endpoint, self.outstation


class Dnp3Point(Address):
    index: Annotated[int, Field(ge=0, le=65535)]
    type: Dnp3Type | None = None
    """By default, what its name calls for."""
    select: bool = True
    code: Literal["pulse_on", "close", "trip", "latch_on", "latch_off"] = "pulse_on"
    pulse_s: PulseLength = 0.5
    number: Literal["int16", "int32", "float32"] = "int32"
    """How an analog output is sent."""

    def type_as(self, name: str) -> Dnp3Type:
        if self.type:
            return self.type
        if name in (*PULSES, *BITS):
            return "binary_output" if name in WRITTEN else "binary"
        return "analog_output" if name in WRITTEN else "analog"

    @property
    def stays_set(self) -> bool:
        return self.code.startswith("latch")

    def written_at(self, name: str) -> set[object]:
        return {(self.type_as(name), self.index)}

    def pulse_as(self, name: str) -> object:
        return self.code

    def mistake(self, name: str) -> str | None:
        kind, given = self.type_as(name), self.model_fields_set
        if name not in WRITTEN:
            extra = given & {"select", "code", "number"}
            return f"is only read, so it takes no {min(extra)}" if extra else None
        if kind not in _OUTPUTS or (name in PULSES and kind != "binary_output"):
            return f"is written, so its type cannot be {kind}"
        if "code" in given and name not in PULSES:
            return "only a pulse takes a code"
        if kind == "binary_output" and (extra := given & {"number", "scale", "offset"}):
            return f"a binary output takes no {min(extra)}"
        return "a pulse takes a code, not invert" if name in PULSES and self.invert else None

    def holds(self, value: float) -> bool:
        if self.type in ("binary", "double_bit", "binary_output"):
            return value in (0, 1)
        bits = _BITS_OF.get(self.number)
        return bits is None or -(1 << bits - 1) <= round(self.unscaled(value)) < 1 << bits - 1
