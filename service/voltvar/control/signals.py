"""What goes into the controller and what comes out. Times that end in `_s` are on its monotonic clock."""

from dataclasses import dataclass, field
from enum import StrEnum

from voltvar.errors import VoltvarError


@dataclass(frozen=True, slots=True)
class Reading:
    """A measurement. Voltages are in percent of the meter's nominal; what it does not report is absent."""

    at_s: float
    v_pct: float
    i_a: float | None = None
    p_kw: float | None = None
    q_kvar: float | None = None
    phases_pct: tuple[float, ...] = ()
    phases_kw: tuple[float, ...] = ()
    phases_kvar: tuple[float, ...] = ()

    @property
    def lowest_pct(self) -> float:
        return min(self.v_pct, *self.phases_pct) if self.phases_pct else self.v_pct

    @property
    def highest_pct(self) -> float:
        return max(self.v_pct, *self.phases_pct) if self.phases_pct else self.v_pct

    def same_values(self, other: "Reading | None") -> bool:
        return (
            other is not None
            and self.v_pct == other.v_pct
            and (self.i_a, self.p_kw, self.q_kvar) == (other.i_a, other.p_kw, other.q_kvar)
        )


@dataclass(frozen=True, slots=True)
class Status:
    """A device's own state, as read by a request made at `at_s`. A generator's position is 1 if connected."""

    at_s: float
    position: int
    busy: bool = False
    local: bool = False
    fault: str | None = None
    """Why the device cannot be commanded, by its own account or its link's."""
    band_centre_pct: float | None = None
    auto: bool | None = None
    """The setpoint of its own regulator, and whether that is in auto, where these are read."""


@dataclass(frozen=True, slots=True)
class Fault:
    """Why there is no usable reading or status."""

    reason: str


@dataclass(frozen=True, slots=True)
class Move:
    """One step of a tap changer, a capacitor bank or a switch."""

    from_position: int
    to_position: int

    def __str__(self) -> str:
        return f"move from {self.from_position} to {self.to_position}"


@dataclass(frozen=True, slots=True)
class Setpoint:
    """`p_pct` of the rated power is a ceiling for PV, and the output wanted of a dispatchable generator."""

    q_kvar: float
    p_pct: float

    def __str__(self) -> str:
        return f"set {self.q_kvar:g} kvar and {self.p_pct:g}% power"


@dataclass(frozen=True, slots=True)
class BandCentre:
    """The voltage that a device's own regulator is to hold, in percent of nominal."""

    centre_pct: float

    def __str__(self) -> str:
        return f"set its band centre to {self.centre_pct:.2f}%"


@dataclass(frozen=True, slots=True)
class AutoMode:
    """Switch a device's own regulator off, to take the device over, or on, to hand it back."""

    on: bool

    def __str__(self) -> str:
        return f"switch its own regulator {'on' if self.on else 'off'}"


DeviceAction = Move | Setpoint | BandCentre | AutoMode


@dataclass(frozen=True, slots=True)
class Command:
    id: int
    device: str
    action: DeviceAction
    reason: str
    user: str | None = None
    """The operator who gave or approved it; None for the controller's own."""


class Outcome(StrEnum):
    INTENDED = "intended"
    NOT_SENT = "not_sent"
    REFUSED = "refused"
    ACCEPTED = "accepted"
    IN_DOUBT = "in_doubt"
    CONFIRMED = "confirmed"
    NOT_EXECUTED = "not_executed"
    FAILED = "failed"


@dataclass(frozen=True, slots=True)
class Event:
    kind: str
    device: str | None
    text: str
    user: str | None = None


@dataclass(frozen=True, slots=True)
class Block:
    """An interlock in force. `code` names its alarm; None is a wait that needs no one's attention."""

    code: str | None
    reason: str
    direction: int = 0
    """1 bars raising the voltage (or closing), -1 lowering it (or opening), 0 both."""
    spares_wear: bool = False
    """True if it only saves the device, and so yields to a fast return from overvoltage."""
    passing: bool = False
    """True for the loss of a reading or a link, which pauses a timer, where any other block resets it."""


@dataclass(slots=True)
class Outbox:
    """What the controller has produced since it was last emptied."""

    commands: list[Command] = field(default_factory=list)
    outcomes: list[tuple[int, Outcome]] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    changed: set[str | None] = field(default_factory=set)
    """Devices whose lasting state has changed; None stands for the site's own."""

    def __bool__(self) -> bool:
        return bool(self.commands or self.outcomes or self.events or self.changed)


class Refused(VoltvarError):
    """An operator's order cannot be carried out. The message says why."""
