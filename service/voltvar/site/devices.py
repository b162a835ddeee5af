"""The site file's devices and meters."""

import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from voltvar.site.address import Address
from voltvar.site.bank_controls import CurrentControl, KvarControl, TimeControl
from voltvar.site.base import Name, NotNegative, Positive, Section, VoltagePct
from voltvar.site.links import AnyPoint, with_sunspec
from voltvar.site.measurements import Measurements
from voltvar.site.modbus import REVERSION_S, GeneratorUnit, OnOffUnit, SteppedUnit, SunSpecPoint, Unit
from voltvar.site.point_names import (
    BY_PHASE,
    MEASURED,
    OF_GENERATORS,
    OF_STEPPED,
    OF_TAP_CHANGERS,
    with_plain_pulses,
)
from voltvar.site.tap_settings import Interlocks, LawLine, OwnRegulator, ReverseLaw, Taps, Transformer

Count = Annotated[int, Field(ge=1, le=10_000)]


class Metered(Section):
    """Something with a meter. `nominal_kv` is line to line for three phases, and across the phase for one."""

    id: Name
    nominal_kv: Positive
    phases: Literal[1, 3] = 3
    stale_after_s: Positive = 10.0
    measurements: Measurements | None = None
    points: dict[str, AnyPoint] = Field(default_factory=dict)
    line_to_line: bool = False
    """Whether its phase voltages are measured between phases, as on a three-wire system."""
    frozen_after_s: Positive = 900.0
    same_bus_as: tuple[Name, ...] = ()
    """Other meters and devices of the site that must read nearly the same voltage."""
    contradiction_pct: Positive = 8.0

    point_names: ClassVar[tuple[str, ...]] = ()
    """The points that its kind can have, besides the measured ones."""

    @field_validator("points", mode="before")
    @classmethod
    def _read_points(cls, points: Any) -> Any:
        return with_sunspec(with_plain_pulses(points))

    @property
    def short_form(self) -> Unit | None:
        """Its `modbus:` section."""
        return self.__dict__.get("modbus")

    def addresses(self) -> dict[str, Address]:
        """Every point by name, in whichever form it was written. `measurements` stands apart."""
        return {**(self.short_form.addresses() if self.short_form else {}), **self.points}

    def has(self, point: str) -> bool:
        """Whether it has a point of that name, such as `heartbeat`, `busy` or `band_centre`."""
        if point in self.points:
            return True
        if (unit := self.short_form) is None:
            return False
        if point == "sunspec":
            return isinstance(unit, GeneratorUnit) and unit.q_kvar is None
        return unit.__dict__.get("raise_" if point == "raise" else point) is not None

    @property
    def quantities(self) -> set[str]:
        """What its readings can hold: `v_kv`, `i_a`, `p_kw`, `q_kvar`, `v_phases_kv` and the like."""
        names = {source.name for source in self.measurements.sources()} if self.measurements else set()
        names |= {MEASURED[point] for point in self.points if point in MEASURED}
        if not names and self.has("sunspec"):
            return {"v_kv", "i_a", "p_kw", "q_kvar"}
        for whole, (each_phase, first, *_) in BY_PHASE.items():
            if first in names:
                names |= {whole, each_phase}
        return names

    @property
    def phase_nominal_kv(self) -> float:
        """The nominal value of each of its phase voltages."""
        return self.nominal_kv if self.line_to_line else self.nominal_kv / math.sqrt(self.phases)

    @property
    def element_class(self) -> str:
        """The OpenDSS class of its element, where the site file gives only a name."""
        return "line"

    @property
    def full_load_a(self) -> float | None:
        return None

    @property
    def needed_quantities(self) -> set[str]:
        """Those without which it would be controlled wrongly."""
        return set()

    @property
    def frozen_limit_s(self) -> float:
        return self.frozen_after_s

    @property
    def has_heartbeat(self) -> bool:
        return self.has("heartbeat")

    @property
    def reports_busy(self) -> bool:
        return self.has("busy")

    @property
    def reports_auto(self) -> bool:
        """Whether it says when its own regulator is in auto. With the point `auto`, that can be set too."""
        return self.has("auto") or self.has("auto_status")

    @property
    def by_band_centre(self) -> bool:
        """Whether it is commanded through its own regulator's setpoint."""
        return self.has("band_centre")

    @property
    def is_metered(self) -> bool:
        if self.measurements is not None:
            return True
        return "voltage" in self.points or "voltage_a" in self.points or self.has("sunspec")

    @property
    def commandable(self) -> bool:
        return False


class Meter(Metered):
    """A meter alone: on some nodes of a bus, or on a terminal of an element, where it sees power too."""

    bus: str | None = None
    nodes: tuple[Annotated[int, Field(ge=1)], ...] = ()
    element: str | None = None
    terminal: Annotated[int, Field(ge=1)] = 1

    @model_validator(mode="after")
    def _is_in_one_place(self) -> Self:
        if self.bus and self.element:
            raise ValueError("give a bus or an element, not both")
        if self.nodes and not self.bus:
            raise ValueError("nodes need a bus")
        return self


class Stepped(Metered):
    """A device that moves one position at a time. `element` is its name in the OpenDSS circuit."""

    element: str | None = None
    move_timeout_s: Positive = 10.0
    max_operations_per_hour: Count = 60
    max_operations_per_day: Count = 400
    modbus: SteppedUnit | None = None
    locked: bool = False
    """Whether it is only watched, and stays where it stands."""
    take_over: bool = False
    """Whether the daemon switches its own regulator off, to move it, with no operator's order."""

    point_names: ClassVar[tuple[str, ...]] = OF_STEPPED

    @property
    def commandable(self) -> bool:
        return True

    @property
    def positions(self) -> tuple[int, int]:
        """The lowest and the highest position."""
        return 0, 1

    @property
    def sign(self) -> int:
        """The way that its position moves to raise the voltage, or to close."""
        return 1

    @property
    def daily_budget(self) -> float:
        """The operations that plans aim to stay within."""
        return self.max_operations_per_day / 2

    @property
    def written_limits_pct(self) -> tuple[float, float]:
        """The voltages that the site file tells it to stay between, whatever a plan says."""
        return -math.inf, math.inf


class TapChanger(Stepped):
    """One drive: a ganged three-phase tap changer, or one phase's regulator. Bands are whole widths."""

    winding: Annotated[int, Field(ge=1)] = 2
    metered_winding: Annotated[int, Field(ge=1)] = 2
    rated_a: Positive
    taps: Taps
    transformer: Transformer | None = None
    law: LawLine
    inner_width_pct: Positive
    outer_width_pct: Positive
    delay_s: NotNegative = 30.0
    next_delay_s: NotNegative = 5.0
    sample_s: NotNegative = 0.0
    inverse_time: bool = False
    reverse_flow: Literal["cogeneration", "ignore", "idle", "neutral"] = "cogeneration"
    budget_per_day: Count = 30
    upstream: tuple[Name, ...] = ()
    interlocks: Interlocks = Interlocks()
    sensed_phase: Literal[1, 2, 3, "min", "max"] | None = None
    """The phase that the relay judges. Without one it judges their mean."""
    reverse_law: ReverseLaw | None = None
    reverse_threshold_kw: NotNegative | None = None
    reverse_delay_s: NotNegative = 0.0
    own_regulator: OwnRegulator = OwnRegulator()

    point_names = OF_TAP_CHANGERS

    @property
    def positions(self) -> tuple[int, int]:
        return self.taps.min, self.taps.max

    @property
    def sign(self) -> int:
        return self.taps.sign

    @property
    def daily_budget(self) -> float:
        return self.budget_per_day

    @property
    def element_class(self) -> str:
        return "transformer"

    @property
    def full_load_a(self) -> float:
        return self.rated_a

    @property
    def needed_quantities(self) -> set[str]:
        needed = {
            "i_a": bool(self.quantities & {"i_a", "p_kw"}),
            "p_kw": self.senses_reverse_flow,
            "v_phases_kv": bool(self.sensed_phase),
        }
        return {name for name, is_needed in needed.items() if is_needed}

    @property
    def written_limits_pct(self) -> tuple[float, float]:
        return self.law.min_pct or -math.inf, self.law.max_pct or math.inf

    @property
    def frozen_limit_s(self) -> float:
        written = "frozen_after_s" in self.interlocks.model_fields_set
        return self.interlocks.frozen_after_s if written else self.frozen_after_s

    @property
    def senses_reverse_flow(self) -> bool:
        """Whether it behaves otherwise once the flow has turned, and so needs the active power."""
        return self.reverse_flow in ("idle", "neutral") or self.reverse_law is not None

    @property
    def own_band_width_pct(self) -> float:
        return self.own_regulator.band_width_pct or self.inner_width_pct


class VoltageControl(Section):
    """Thresholds that switch a bank, and that no plan or other control overrides."""

    close_below_pct: VoltagePct
    open_above_pct: VoltagePct
    delay_s: NotNegative = 60.0

    @model_validator(mode="after")
    def _has_a_gap(self) -> Self:
        if self.close_below_pct >= self.open_above_pct:
            raise ValueError("close_below_pct must be below open_above_pct")
        return self


class Capacitor(Stepped):
    """Its position is the number of modules closed."""

    modules: Annotated[int, Field(ge=1, le=100)] = 1
    discharge_s: NotNegative = 300.0
    block_close_above_pct: VoltagePct = 108.0
    max_operations_per_day: Count = 12
    voltage_control: VoltageControl | None = None
    kvar_control: KvarControl | None = None
    current_control: CurrentControl | None = None
    time_control: TimeControl | None = None
    normal_modules: Annotated[int, Field(ge=0)] | None = None
    """Where it stands in a trial's off blocks. By default, where it stood before a plan moved it."""
    modbus: OnOffUnit | None = None

    @property
    def positions(self) -> tuple[int, int]:
        return 0, self.modules

    @property
    def element_class(self) -> str:
        return "capacitor"

    @property
    def written_limits_pct(self) -> tuple[float, float]:
        own = self.voltage_control
        return (own.close_below_pct, own.open_above_pct) if own else super().written_limits_pct

    @property
    def flow_control(self) -> KvarControl | CurrentControl | None:
        return self.kvar_control or self.current_control

    @model_validator(mode="after")
    def _has_one_control(self) -> Self:
        if sum(each is not None for each in (self.kvar_control, self.current_control, self.time_control)) > 1:
            raise ValueError("give only one of kvar_control, current_control and time_control")
        if (self.normal_modules or 0) > self.modules:
            raise ValueError(f"normal_modules must be at most its {self.modules} modules")
        return self


class Switch(Stepped):
    """Its position is 1 when closed."""

    max_operations_per_day: Count = 6
    modbus: OnOffUnit | None = None


class Generator(Metered):
    """An inverter or a machine. Power is positive when injected. With no setpoint it is only watched."""

    element: str | None = None
    kind: Literal["pv", "dispatchable"] = "pv"
    kva: Positive
    rated_kw: Positive
    min_power_factor: Annotated[float, Field(ge=0, le=1)] = 0.0
    absorbs_kvar: bool = True
    modbus: GeneratorUnit | None = None

    point_names = OF_GENERATORS

    @property
    def commandable(self) -> bool:
        return self.modbus is not None or "sunspec" in self.points or "q_kvar" in self.points

    @property
    def reverts(self) -> bool:
        """Whether the device itself drops a setpoint that is not renewed within `reversion_s`."""
        return self.has("sunspec")

    @property
    def reversion_s(self) -> float:
        if isinstance(models := self.points.get("sunspec"), SunSpecPoint):
            return models.reversion_s
        return self.modbus.reversion_s if self.modbus else REVERSION_S

    @property
    def element_class(self) -> str:
        return "pvsystem" if self.kind == "pv" else "generator"

    @property
    def full_load_a(self) -> float:
        return self.kva / (math.sqrt(self.phases) * self.nominal_kv)

    def q_range_kvar(self, p_kw: float, *, room_for_kw: float = 0.0) -> tuple[float, float]:
        """The reactive power that it can give at `p_kw`, and still have room for `room_for_kw`."""
        most: float = max(self.kva**2 - max(p_kw, room_for_kw) ** 2, 0.0) ** 0.5
        if self.min_power_factor > 0:
            most = min(most, abs(p_kw) * (1 / self.min_power_factor**2 - 1) ** 0.5)
        return (-most if self.absorbs_kvar else 0.0), most


class ParallelGroup(Section):
    """Transformers on one bus. With `follower`, the first member is the master."""

    id: Name
    members: Annotated[tuple[Name, ...], Field(min_length=2)]
    method: Literal["follower", "circulating"] = "follower"
    max_spread: Annotated[int, Field(ge=1)] = 2
