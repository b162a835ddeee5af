"""Devices that move a step at a time: tap changers, capacitor banks and switches."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal

from voltvar.errors import InputError
from voltvar.site.devices import Capacitor, Stepped, Switch, TapChanger
from voltvar_sim._equipment import Equipment
from voltvar_sim._own_regulator import AutomaticRegulator
from voltvar_sim.engine import Engine

_CONTACTOR_S = 0.1
# What a regulator's band centre can commonly be set to: 100 to 135 V of 120.
_SETTABLE_PCT = (83.0, 112.5)
_STEPS = {"raise": 1, "lower": -1}


@dataclass(frozen=True)
class Action:
    """A change made to the circuit. It takes effect in the first step after `time_s`."""

    time_s: float
    element: str
    property: str
    value: float


class MotorDrive(Equipment):
    """It takes time over a step, ignores a pulse at its end stop, and refuses one while busy or in local."""

    def __init__(self, spec: Stepped, engine: Engine, kinds: tuple[str, ...], motor_s: float) -> None:
        super().__init__(spec, engine, kinds)
        self.spec = spec
        self.position = 0
        self.target: int | None = None
        self.stuck = False
        """It takes a pulse, and its motor does not start."""
        self.jammed = False
        """Its motor starts, and does not finish."""
        self.miswired = False
        """Its raise and lower inputs are crossed."""
        self.heartbeat_s: float | None = None
        self.auto = False
        """Its own control has it, and it takes no step from afar."""
        self._written: dict[str, float] = {}
        self.latching: Literal["level", "edge"] | None = None
        """Its coils stay set. The motor then runs for as long as one is, or steps once as one becomes so."""
        self.coils: set[int] = set()
        """The directions whose coils are set."""
        self._motor_s = motor_s
        self._step = 0
        self._done_s = math.inf

    @property
    def busy(self) -> bool:
        return self._step != 0

    def pulse(self, step: int) -> bool:
        """A command from afar. Returns whether it was taken."""
        return not (self.local or self.auto) and self.turn(-step if self.miswired else step)

    def shown(self, point: str) -> float | None:
        if point in _STEPS:
            return _STEPS[point] in self.coils
        if point in ("heartbeat", "target"):
            return self._written.get(point, self.position if point == "target" else 0)
        states = {"position": self.position, "busy": self.busy, "local": self.local, "auto": self.auto}
        return states.get(point.removesuffix("_status"))

    def take(self, point: str, value: float) -> bool:
        if point in _STEPS:
            return self.set_coil(_STEPS[point], bool(value))
        if point == "heartbeat":
            self.heartbeat_s = self._engine.elapsed_s
        elif point == "auto" and not self.local:
            self.auto = bool(value)
        elif point != "target" or not self.go_to(round(value)):
            return False
        self._written[point] = value
        return True

    def set_coil(self, step: int, on: bool) -> bool:
        """Returns whether the write was taken. A relay module takes any, knowing nothing of the drive."""
        if self.latching is None:
            return not on or self.pulse(step)
        rising = on and step not in self.coils
        (self.coils.add if on else self.coils.discard)(step)
        if rising and (self.latching == "edge" or len(self.coils) == 1):
            self.pulse(step)
        return True

    def latch_coils(self, trigger: Literal["level", "edge"] | None) -> None:
        self.latching = trigger
        self.coils.clear()

    def go_to(self, position: int) -> bool:
        low, high = self.spec.positions
        if not low <= position <= high:
            return False
        taken = position == self.position or self.pulse(1 if position > self.position else -1)
        self.target = position if taken and not self.miswired else None
        return taken

    def turn(self, step: int) -> bool:
        """Start the motor, as the handle on the device does."""
        if self.busy:
            return False
        low, high = self.spec.positions
        if low <= self.position + step <= high and not self.stuck:
            self._step, self._done_s = step, self._engine.elapsed_s + self._motor_s
        return True

    def advance(self) -> Action | None:
        """Finish a move that ends within the coming step."""
        engine = self._engine
        if not self.busy and self.target not in (None, self.position):
            assert self.target is not None
            self.go_to(self.target)
        if self.latching == "level" and len(self.coils) == 1 and not self.busy:
            self.pulse(*self.coils)
        if not self.busy or self.jammed or self._done_s > engine.elapsed_s + engine.step_s + 1e-9:
            return None
        self.position, self._step = self.position + self._step, 0
        if self.position == self.target:
            self.target = None
        self.apply()
        return Action(min(self._done_s, engine.elapsed_s + engine.step_s / 2), *self.setting())

    @abstractmethod
    def setting(self) -> tuple[str, str, float]:
        """Its position as an element, a property and a value of the circuit."""

    @abstractmethod
    def apply(self) -> None:
        """Put its position into the circuit."""


class TapDrive(MotorDrive):
    spec: TapChanger

    def __init__(self, spec: TapChanger, engine: Engine, motor_s: float) -> None:
        super().__init__(spec, engine, ("transformer",), motor_s)
        unit = engine.dss.Transformers
        unit.Name(self.name)
        if spec.winding > unit.NumWindings():
            raise InputError(f"{self.element} has no winding {spec.winding}", file=engine.path)
        unit.Wdg(spec.winding)
        self._step_ratio = spec.taps.step_pct / 100
        self._neutral_ratio = unit.MinTap() + self._step_ratio * round((1 - unit.MinTap()) / self._step_ratio)
        # A higher ratio raises the tapped winding's voltage, and lowers the other's.
        self._step_ratio *= spec.taps.sign * (1 if spec.winding == spec.metered_winding else -1)
        position = round((unit.Tap() - self._neutral_ratio) / self._step_ratio) + spec.taps.neutral_position
        self.position = min(max(position, spec.taps.min), spec.taps.max)
        self.reversed_winding = False
        """Its position runs against its ratio, so that a raise lowers the voltage."""
        self._turned_at = 0
        self.regulator = AutomaticRegulator(spec)
        self.auto = spec.by_band_centre or spec.has("auto")
        self.supply = 1.0

    def scale_supply(self, factor: float) -> None:
        """Make this transformer alone see its supply times `factor`, by the ratio of its other winding."""
        unit = self._engine.dss.Transformers
        unit.Name(self.name)
        other = 2 if self.spec.winding == 1 else 1
        unit.Wdg(other)
        change = factor / self.supply
        unit.Tap(unit.Tap() * change if other == self.spec.metered_winding else unit.Tap() / change)
        self.supply = factor

    def reverse_winding(self, reverse: bool) -> None:
        self.reversed_winding, self._turned_at = reverse, self.position
        self.apply()

    def shown(self, point: str) -> float | None:
        return self.regulator.centre_pct if point.startswith("band_centre") else super().shown(point)

    def take(self, point: str, value: float) -> bool:
        if point != "band_centre":
            return super().take(point, value)
        if taken := not self.local and _SETTABLE_PCT[0] <= value <= _SETTABLE_PCT[1]:
            self.regulator.centre_pct = value
        return taken

    def regulate_alone(self, v_pct: float, i_a: float = 0.0, fallen_back: bool = True) -> None:
        """Its own regulator, which acts while it is in auto, or has fallen back for want of a heartbeat."""
        if self.local or not (self.auto or fallen_back):
            self.regulator.rest()
        elif way := self.regulator.step(
            v_pct, i_a, self._engine.elapsed_s, fallen_back=fallen_back, moving=self.busy
        ):
            self.turn(way)

    def setting(self) -> tuple[str, str, float]:
        position = 2 * self._turned_at - self.position if self.reversed_winding else self.position
        ratio = round(
            self._neutral_ratio + (position - self.spec.taps.neutral_position) * self._step_ratio, 9
        )
        return f"Transformer.{self.name}", "tap", ratio

    def apply(self) -> None:
        unit = self._engine.dss.Transformers
        unit.Name(self.name)
        unit.Wdg(self.spec.winding)
        unit.Tap(self.setting()[2])


class Bank(MotorDrive):
    spec: Capacitor

    def __init__(self, spec: Capacitor, engine: Engine) -> None:
        super().__init__(spec, engine, ("capacitor",), _CONTACTOR_S)
        dss = engine.dss
        dss.Capacitors.Name(self.name)
        if dss.Capacitors.NumSteps() != spec.modules:
            cause = (
                f"{self.element} has {dss.Capacitors.NumSteps()} steps, not the {spec.modules} of {spec.id}"
            )
            raise InputError(cause, file=engine.path)
        self.terminal_open = bool(dss.CktElement.IsOpen(1, 0))
        """OpenDSS's own control opens the terminal as well as the last step."""
        self.position = 0 if self.terminal_open else int(sum(dss.Capacitors.States()))
        self._opened_s = -math.inf

    def turn(self, step: int) -> bool:
        discharging = self._engine.elapsed_s - self._opened_s < self.spec.discharge_s
        taken = not (step > 0 and discharging) and super().turn(step)
        if taken and self.busy and step < 0:
            self._opened_s = self._engine.elapsed_s
        return taken

    def setting(self) -> tuple[str, str, float]:
        return f"Capacitor.{self.name}", "steps", self.position

    def apply(self) -> None:
        dss = self._engine.dss
        dss.Capacitors.Name(self.name)
        dss.Capacitors.States([int(step < self.position) for step in range(self.spec.modules)])
        if self.terminal_open and self.position:
            dss.CktElement.Close(1, 0)
            self.terminal_open = False


class Breaker(MotorDrive):
    def __init__(self, spec: Switch, engine: Engine) -> None:
        super().__init__(spec, engine, ("line",), _CONTACTOR_S)
        line = engine.dss.CktElement
        self.position = int(line.Enabled() and not (line.IsOpen(1, 0) or line.IsOpen(2, 0)))
        if not line.Enabled():
            line.Enabled(True)
            self.apply()
            engine.dss.Solution.BuildYMatrix(2, True)

    def setting(self) -> tuple[str, str, float]:
        return f"Line.{self.name}", "closed", self.position

    def apply(self) -> None:
        self._engine.select(self.element, self.spec.id)
        line = self._engine.dss.CktElement
        line.Close(2, 0)
        (line.Close if self.position else line.Open)(1, 0)
