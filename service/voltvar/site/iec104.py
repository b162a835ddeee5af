"""An IEC 60870-5-104 station, and where points are found in it."""

from typing import Annotated, Literal

from pydantic import Field

from voltvar.site.address import Address, ReportingLinkSettings
from voltvar.site.base import Port
from voltvar.site.point_names import BITS, PULSES, WRITTEN

CommandType = Literal["regulating", "single", "double", "float", "scaled", "normalized"]

SWITCHING = ("regulating", "single", "double")
_NORMALIZED_TOP = 1 - 2**-15


class Iec104Link(ReportingLinkSettings):
    protocol: Literal["iec104"] = "iec104"
    port: Port = 2404
    common_address: Annotated[int, Field(ge=1, le=65534)] = 1
    time_tags: bool = False
    """Whether commands carry the time, so that the station can refuse one that comes late."""

    @property
    def station(self) -> object:
        return self.endpoint, self.common_address


class Iec104Point(Address):
    """What is read needs no type, since each report carries its own."""

    ioa: Annotated[int, Field(ge=1, le=0xFFFFFF)]
    command: CommandType | None = None
    """By default, what its name calls for."""
    value: bool | None = None
    """The state that a pulse commands. By default on, or higher, but for a double or regulating `lower`."""
    select: bool = True

    def command_as(self, name: str) -> CommandType:
        return self.command or ("regulating" if name in PULSES else "single" if name in BITS else "float")

    def written_at(self, name: str) -> set[object]:
        return {self.ioa}

    def pulse_as(self, name: str) -> bool:
        return (name == "raise" or self.command == "single") if self.value is None else self.value

    def mistake(self, name: str) -> str | None:
        command, given = self.command_as(name), self.model_fields_set
        if name not in WRITTEN:
            extra = given & {"select", "command", "value"}
            return f"is only read, so it takes no {min(extra)}" if extra else None
        if name in PULSES:
            if extra := given & {"invert", "scale", "offset"}:
                return f"a pulse takes a value, not {min(extra)}"
            return None if command in SWITCHING else "a pulse is a regulating, single or double command"
        if "value" in given or command == "regulating":
            return "only a pulse takes a value, or is a regulating command"
        numeric = name not in (*BITS, "heartbeat", "target")
        return f"a {command} command cannot carry a number" if numeric and command in SWITCHING else None

    def holds(self, value: float) -> bool:
        if self.command in SWITCHING:
            return value in (0, 1)
        if self.command == "normalized":
            return -1 <= self.unscaled(value) <= _NORMALIZED_TOP
        return self.command != "scaled" or -0x8000 <= round(self.unscaled(value)) < 0x8000
