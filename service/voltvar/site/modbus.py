"""Where a device's points are found in Modbus. Addresses are zero-based protocol addresses."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from voltvar.site.base import Host, Port, Positive, Section

Table = Literal["coil", "discrete", "input", "holding"]
RegisterType = Literal["int16", "uint16", "int32", "uint32", "float32"]


class Point(Section):
    """A value in a device: `raw x scale + offset`, or one bit."""

    table: Table
    address: Annotated[int, Field(ge=0, le=65535)]
    type: RegisterType = "int16"
    word_order: Literal["big", "little"] = "big"
    scale: float = 1.0
    offset: float = 0.0
    bit: Annotated[int, Field(ge=0, le=15)] | None = None
    invert: bool = False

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
        span = 1 << 16 * self.count
        lowest = 0 if self.type.startswith("u") else -span // 2
        return lowest <= round((value - self.offset) / self.scale) < lowest + span

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        given = self.model_fields_set
        if self.in_bit_table and (extra := given & {"type", "word_order", "scale", "offset", "bit"}):
            raise ValueError(f"a {self.table} is one bit, so it takes no {min(extra)}")
        if self.bit is not None and (self.count == 2 or given & {"scale", "offset"}):
            raise ValueError("bit takes a 16-bit register, with no scale or offset")
        if self.invert and not self.in_bit_table and self.bit is None:
            raise ValueError("invert takes a coil, a discrete input or a bit")
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        if self.address + self.count > 65536:
            raise ValueError("runs past the last address, 65535")
        return self


class WritablePoint(Point):
    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        if self.table not in ("coil", "holding"):
            raise ValueError(f"is written, so its table must be coil or holding, not {self.table}")
        if self.bit is not None:
            raise ValueError("is written, and one bit of a register cannot be written alone")
        return self


class Pulse(WritablePoint):
    """Writing `value` starts one step, and the device clears it."""

    type: RegisterType = "uint16"
    value: int = 1

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if not self.holds(self.value):
            raise ValueError(f"a {self.table} cannot hold the value {self.value}")
        return self


class Unit(Section):
    host: Host = "127.0.0.1"
    port: Port = 502
    unit: Annotated[int, Field(ge=0, le=255)] = 1
    timeout_s: Annotated[float, Field(gt=0, le=10)] = 1.0
    poll_s: Annotated[float, Field(ge=0.02, le=60)] = 0.5

    def points(self) -> dict[str, Point]:
        """The mapped points, by their keys in the site file."""
        return {name.rstrip("_"): value for name, value in self if isinstance(value, Point)}


class SteppedUnit(Unit):
    """A tap changer, a capacitor bank or a switch: moved by two pulses, or by writing the position wanted."""

    position: Point
    raise_: Pulse | None = Field(default=None, alias="raise")
    lower: Pulse | None = None
    target: WritablePoint | None = None
    busy: Point | None = None
    local: Point | None = None
    heartbeat: WritablePoint | None = None

    @model_validator(mode="after")
    def _has_one_way_to_move(self) -> Self:
        pulses = [point for point in (self.raise_, self.lower) if point is not None]
        if len(pulses) != (2 if self.target is None else 0):
            raise ValueError("give either both pulses (raise and lower, or close and open) or a target")
        if len({(pulse.table, pulse.address, pulse.value) for pulse in pulses}) == 1:
            raise ValueError("the two pulses are the same point")
        moving = [*pulses, self.target] if self.target else pulses
        if self.heartbeat and any(point.places & self.heartbeat.places for point in moving):
            raise ValueError("the heartbeat is on a point that moves the device")
        return self


class OnOffUnit(SteppedUnit):
    """The same, for devices whose pulses are called `close` and `open`."""

    @model_validator(mode="before")
    @classmethod
    def _rename_pulses(cls, data: Any) -> Any:
        names = {"close": "raise", "open": "lower"}
        if isinstance(data, dict) and not {"raise", "lower"} & set(data):
            return {names.get(key, key): value for key, value in data.items()}
        return data


class GeneratorUnit(Unit):
    """SunSpec models 701 and 704 at `sunspec_base`, unless plain setpoint registers are mapped."""

    sunspec_base: Annotated[int, Field(ge=0, le=65000)] = 40000
    reversion_s: Annotated[Positive, Field(ge=10, le=3600)] = 180.0
    q_kvar: WritablePoint | None = None
    p_pct: WritablePoint | None = None
    connected: Point | None = None
    local: Point | None = None

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if self.q_kvar is None and (self.p_pct or self.connected):
            raise ValueError("plain registers need q_kvar too")
        if self.q_kvar is not None and "sunspec_base" in self.model_fields_set:
            raise ValueError("give sunspec_base or plain registers, not both")
        return self
