"""Where a device's points are found in Modbus. Addresses are zero-based protocol addresses."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from voltvar.site.address import Address, LinkSettings, PollPeriod, PulseLength, Scaled, Timeout
from voltvar.site.base import Host, Port, Positive, Section
from voltvar.site.point_names import PULSES, WRITTEN, with_plain_pulses

Table = Literal["coil", "discrete", "input", "holding"]
RegisterType = Literal["int16", "uint16", "int32", "uint32", "float32", "bcd16", "bcd32"]
UnitId = Annotated[int, Field(ge=0, le=255)]
SunSpecBase = Annotated[int, Field(ge=0, le=65000)]
Reversion = Annotated[Positive, Field(ge=10, le=3600)]

REVERSION_S = 180.0
_FUNCTIONS = {"coil": (5, 15), "holding": (6, 16)}


class SerialPort(Section):
    port: Annotated[str, Field(min_length=1, max_length=500, pattern=r"^[^\x00]+$")]
    baud: Annotated[int, Field(ge=300, le=4_000_000)] = 9600
    parity: Literal["none", "even", "odd"] = "even"
    stop_bits: Literal[1, 2] = 1


class ModbusLink(LinkSettings):
    """One connection, or one serial line, that all its units share."""

    protocol: Literal["modbus"] = "modbus"
    host: Host = "127.0.0.1"
    port: Port = 502
    framing: Literal["tcp", "rtu"] = "tcp"
    serial: SerialPort | None = None
    connect_pause_s: Annotated[float, Field(ge=0, le=10)] = 0.0
    request_pause_s: Annotated[float, Field(ge=0, le=1)] = 0.0
    max_gap: Annotated[int, Field(ge=0, le=100)] = 0
    """How many addresses that no point uses may be read, to join two requests."""
    write_multiple: bool = False
    """Whether even one coil or register is written with function 15 or 16."""

    @property
    def endpoint(self) -> str:
        return self.serial.port if self.serial else super().endpoint

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        given = self.model_fields_set
        if self.serial and (given & {"host", "port"} or ("framing" in given and self.framing == "tcp")):
            raise ValueError("a serial line speaks RTU, and takes no host or port")
        return self


class Register(Scaled):
    """A value in a device: `raw x scale + offset`, or one bit."""

    table: Table
    address: Annotated[int, Field(ge=0, le=65535)]
    type: RegisterType = "int16"
    word_order: Literal["big", "little"] = "big"
    bit: Annotated[int, Field(ge=0, le=15)] | None = None
    byte_order: Literal["big", "little"] = "big"
    analog: bool = False

    @property
    def in_bit_table(self) -> bool:
        return self.table in ("coil", "discrete")

    @property
    def count(self) -> int:
        return 2 if self.type.endswith("32") else 1

    @property
    def places(self) -> set[tuple[Table, int]]:
        return {(self.table, self.address + word) for word in range(self.count)}

    def holds(self, value: float) -> bool:
        if self.in_bit_table or self.bit is not None:
            return value in (0, 1)
        if self.type == "float32":
            return True
        if self.type.startswith("bcd"):
            return bool(0 <= round(self.unscaled(value)) < 10_000**self.count)
        span = 1 << 16 * self.count
        lowest = 0 if self.type.startswith("u") else -span // 2
        return lowest <= round(self.unscaled(value)) < lowest + span

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        given = self.model_fields_set
        of_registers = {"type", "word_order", "byte_order", "scale", "offset", "bit"}
        if self.in_bit_table and (extra := given & of_registers):
            raise ValueError(f"a {self.table} is one bit, so it takes no {min(extra)}")
        if self.bit is not None and (self.count == 2 or given & {"scale", "offset"}):
            raise ValueError("bit takes a 16-bit register, with no scale or offset")
        if self.invert and not self.in_bit_table and self.bit is None:
            raise ValueError("invert takes a coil, a discrete input or a bit")
        if self.address + self.count > 65536:
            raise ValueError("runs past the last address, 65535")
        return self


class _Written(Register):
    function: Literal[5, 6, 15, 16] | None = None
    keep_alive: bool = False

    def _why_not_writable(self) -> str | None:
        if self.table not in _FUNCTIONS:
            return f"is written, so its table must be coil or holding, not {self.table}"
        if self.bit is not None:
            return "is written, and one bit of a register cannot be written alone"
        allowed = _FUNCTIONS[self.table][self.count - 1 :]
        if self.function and self.function not in allowed:
            return f"can be written only with function {' or '.join(map(str, allowed))}"
        return None


class _Pulsed(_Written):
    value: int = 1
    rest_value: int | None = None
    pulse_s: PulseLength | None = None

    @property
    def at_rest(self) -> int:
        """What releases it."""
        return int(not self.value) if self.rest_value is None else self.rest_value

    def _why_no_pulse(self) -> str | None:
        for value in (self.value, self.at_rest):
            if not self.holds(value):
                return f"a {self.table} cannot hold the value {value}"
        return "value and rest_value must differ" if self.value == self.at_rest else None


class WritablePoint(_Written):
    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        if cause := self._why_not_writable():
            raise ValueError(cause)
        return self


class Pulse(_Pulsed, WritablePoint):
    """Writing `value` starts one step. It is released after `pulse_s`, or else if it is found still set."""

    type: RegisterType = "uint16"

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if cause := self._why_no_pulse():
            raise ValueError(cause)
        return self


class ModbusPoint(_Pulsed, Address):
    unit_id: UnitId = 1

    def written_at(self, name: str) -> set[object]:
        return {(self.unit_id, *place) for place in self.places}

    def mistake(self, name: str) -> str | None:
        given = self.model_fields_set
        if name not in PULSES and (extra := given & {"value", "rest_value"}):
            return f"only a pulse takes {min(extra)}"
        if name not in WRITTEN:
            return "is only read, so it takes no function" if self.function else None
        return self._why_not_writable() or (self._why_no_pulse() if name in PULSES else None)


class SunSpecPoint(Address):
    """An inverter's SunSpec models, from the marker at `base`."""

    unit_id: UnitId = 1
    base: SunSpecBase = 40000
    reversion_s: Reversion = REVERSION_S

    def written_at(self, name: str) -> set[object]:
        return {(self.unit_id, "sunspec")}

    def mistake(self, name: str) -> str | None:
        given = self.model_fields_set & {"scale", "offset", "invert"}
        return f"SunSpec has its own scale factors, so it takes no {min(given)}" if given else None


class Unit(Section):
    """The short form, `modbus:`, for a device whose points are all in one unit of Modbus TCP."""

    host: Host = "127.0.0.1"
    port: Port = 502
    unit: UnitId = 1
    timeout_s: Timeout = 1.0
    poll_s: PollPeriod = 0.5

    def addresses(self) -> dict[str, Address]:
        """Its points in the long form, on a link that is named after its host and port."""
        return {
            name: ModbusPoint.model_construct(
                point.model_fields_set, **dict(point), link=self.link_name, unit_id=self.unit
            )
            for name, point in self.points().items()
        }

    @property
    def link_name(self) -> str:
        return f"{self.host}:{self.port}"

    def points(self) -> dict[str, Register]:
        """The mapped points, by their keys in the site file."""
        return {name.rstrip("_"): value for name, value in self if isinstance(value, Register)}


class SteppedUnit(Unit):
    """A tap changer, a capacitor bank or a switch: moved by two pulses, or by writing the position wanted."""

    position: Register
    raise_: Pulse | None = Field(default=None, alias="raise")
    lower: Pulse | None = None
    target: WritablePoint | None = None
    busy: Register | None = None
    local: Register | None = None
    heartbeat: WritablePoint | None = None

    @model_validator(mode="after")
    def _has_one_way_to_move(self) -> Self:
        if (self.raise_ is None) != (self.lower is None) or (self.raise_ is None) == (self.target is None):
            raise ValueError("give either both pulses (raise and lower, or close and open) or a target")
        return self


class OnOffUnit(SteppedUnit):
    """The same, for devices whose pulses are called `close` and `open`."""

    @model_validator(mode="before")
    @classmethod
    def _rename_pulses(cls, data: Any) -> Any:
        return with_plain_pulses(data)


class GeneratorUnit(Unit):
    """SunSpec models at `sunspec_base`, unless plain setpoint registers are mapped."""

    sunspec_base: SunSpecBase = 40000
    reversion_s: Reversion = REVERSION_S
    q_kvar: WritablePoint | None = None
    p_pct: WritablePoint | None = None
    connected: Register | None = None
    local: Register | None = None
    enable: WritablePoint | None = None

    def addresses(self) -> dict[str, Address]:
        if self.q_kvar:
            return super().addresses()
        models = SunSpecPoint.model_construct(
            link=self.link_name, unit_id=self.unit, base=self.sunspec_base, reversion_s=self.reversion_s
        )
        return super().addresses() | {"sunspec": models}

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if self.q_kvar is None and (self.p_pct or self.connected or self.enable):
            raise ValueError("plain registers need q_kvar too")
        if self.q_kvar is not None and "sunspec_base" in self.model_fields_set:
            raise ValueError("give sunspec_base or plain registers, not both")
        return self
