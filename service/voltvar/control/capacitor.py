"""One capacitor bank: its voltage thresholds first, then the plan, or without one its own control."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

from voltvar.control._bank_control import Call, KvarWatch, by_flow, by_time, by_voltage
from voltvar.control.context import Context
from voltvar.control.device import Point
from voltvar.control.guidance import Plan
from voltvar.control.signals import Block, Fault, Reading
from voltvar.control.stepped import SteppedDevice
from voltvar.control.watch import JUDGED_STEPS
from voltvar.site.devices import Capacitor

_DEAD_BUS_PCT = 80.0
_HYSTERESIS_PCT = 1.0
# Closing blind can overvolt a feeder, so one step that leaves no trace stops it. Opening is less harmful.
_STEPS_WITHOUT_TRACE = {1: 1, -1: 3}
# Even on a stiff bus, several modules together move the voltage by this much.
_LEAST_EFFECT_PCT = 0.4
# A module's rise, as last seen, is taken to be at most this share of the gap between the thresholds.
_MOST_OF_THE_GAP = 0.6
_RISE_MARGIN = 1.5


class CapacitorControl(SteppedDevice):
    kind = "capacitor"
    actions = ("close", "open")
    spec: Capacitor

    def __init__(self, spec: Capacitor, context: Context) -> None:
        super().__init__(spec, context)
        self.line: Point | None = None
        """The meter that its kvar or current control senses."""
        self._plan_reason = ""
        self._discharged_s = -math.inf
        self._saved_left_s = 0.0
        self._wanting = (0, 0.0)
        self._before_pct: float | None = None
        self._called = 0
        """What its thresholds called for when its last step began."""
        self._awaited = 0
        """The direction of a step whose effect the next reading will show."""
        self._rises_pct: deque[float] = deque(maxlen=2)
        self._without_trace = 0
        self._run: tuple[int, float] = (0, 0.0)
        """The steps that the voltage has called for in a row, signed, and what it was before the first."""
        self._unplanned: int | None = None
        """Where it stood before plans moved it."""
        self._sensed: Reading | None = None
        """What the line's meter read before the last step."""
        self._kvar_watch = KvarWatch()

    @property
    def acts_on_a_plan_at_once(self) -> bool:
        return self.goal != self.position

    def take_plan(self, plan: Plan) -> None:
        self.follow(plan.modules.get(self.spec.id), plan.reason)

    def follow(self, modules: int | None, reason: str = "") -> None:
        self.goal, self._plan_reason = modules, reason

    def discharge_left_s(self, now_s: float) -> float:
        return max(self._discharged_s - now_s, 0.0)

    def observe_reading(self, reading: Reading | Fault) -> None:
        last = self.reading
        super().observe_reading(reading)
        if (new := self.reading) is last or new is None:
            return
        if last and last.v_pct != new.v_pct:
            self._without_trace = 0
        self._judge_step()

    def _judge_step(self) -> None:
        """Once the last step is confirmed and has a reading after it, whichever comes first."""
        reading, before_pct = self.reading, self._before_pct
        if self._awaited and reading and before_pct is not None and reading.at_s >= self.settled_s:
            self._without_trace += reading.v_pct == before_pct
            self._rises_pct.append(max(self._awaited * (reading.v_pct - before_pct), 0.0))
            self._awaited, self._before_pct = 0, None
            self.touch()

    def evaluate(self, now_s: float) -> None:
        if -math.inf < self._discharged_s <= now_s:
            self._discharged_s = -math.inf
            self.touch()
        self._watch_the_line(now_s)
        paused_s = self._refresh_blocks(now_s)
        if paused_s:
            self._wanting = (self._wanting[0] if paused_s < math.inf else 0, self._wanting[1] + paused_s)
        if (block := self.block()) or self.mode == "manual":
            self.reason = block.reason if block else "in manual"
            if self.mode == "manual" or not self._is_paused():
                self._wanting = (0, now_s)
        else:
            self._regulate(now_s)
        own, direction = self.spec.voltage_control, self._voltage_call().direction
        delay_s = own.delay_s + self.spec.discharge_s * (direction > 0) / 4 if own else 0.0
        self._note_standstill(direction if self._has_a_module_for(direction) else 0, delay_s, now_s)

    def start(self, direction: int, reason: str, now_s: float, user: str | None = None) -> None:
        self._before_pct = self.reading.v_pct if self.reading else None
        self._called = self._voltage_call().direction
        self._sensed = self.line.reading if self.line else None
        if user is not None:
            self._unplanned = None
        super().start(direction, reason, now_s, user)

    def next_move(self, now_s: float) -> str | None:
        call = self._call(now_s)
        if self.block(call.direction) or not self._has_a_module_for(call.direction):
            return None
        return f"would {self.verb(call.direction)}: {call.reason}"

    def room(self, now_s: float) -> tuple[int, int, int]:
        up, down, today = super().room(now_s)
        return (0 if self._crosses(1) else up), (0 if self._crosses(-1) else down), today

    def expected_pct(self, direction: int) -> float | None:
        if self.reading is None or not self._rises_pct:
            return None
        return self.reading.v_pct + direction * min(self._rises_pct)

    def reset(self) -> None:
        super().reset()
        self._run, self._kvar_watch = (0, 0.0), KvarWatch()

    def cannot_regulate(self, now_s: float) -> bool:
        return super().cannot_regulate(now_s) or self._lacks_its_flow(now_s)

    def save(self, now_s: float) -> dict[str, Any]:
        return super().save(now_s) | {
            "discharge_left_s": self.discharge_left_s(now_s),
            "rises_pct": list(self._rises_pct),
            "run": self._run,
            "step": [self._called, self._before_pct, self._without_trace],
            "unplanned": self._unplanned,
        }

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        super().restore(saved, saved_s)
        self._saved_left_s = float(saved["discharge_left_s"])
        self._rises_pct.extend(saved.get("rises_pct", ()))
        self._called, self._before_pct, self._without_trace = saved.get("step", (0, None, 0))
        steps, from_pct = saved.get("run", self._run)
        self._run, self._unplanned = (steps, from_pct), saved.get("unplanned")

    def resume(self, now_s: float) -> None:
        super().resume(now_s)
        self._discharged_s = now_s + self._saved_left_s

    def _back_in_sight(self, now_s: float) -> None:
        """Its own control, or a crew, may have closed it and opened it again a moment ago."""
        if self._has_a_module_for(1):
            self._discharged_s = now_s + self.spec.discharge_s
            self.touch()

    def _lacks_its_flow(self, now_s: float) -> bool:
        if (control := self.spec.flow_control) is None or self.line is None or self.goal is not None:
            return False
        return getattr(self.line.believed_reading(now_s), control.quantity, None) is None

    def _watch_the_line(self, now_s: float) -> None:
        seen = self.line.believed_reading(now_s) if self.line else None
        # A meter that is silent or not believed has an alarm of its own.
        if seen and (control := self.spec.flow_control) and self._lacks_its_flow(now_s):
            self.troubles["bad_reading"] = f"{control.meter}, which it follows, gives no {control.unit}"
        else:
            self.troubles.pop("bad_reading", None)
        if seen and self.spec.kvar_control:
            self._kvar_watch.see(self.spec.kvar_control, seen)
            if told := self._kvar_watch.no_effect:
                self.lock_out("no_effect", told)

    def _regulate(self, now_s: float) -> None:
        assert self.reading is not None
        direction, self.reason, delay_s = self._call(now_s)
        if direction != self._wanting[0]:
            self._wanting = (direction, now_s)
        if direction == 0:
            return
        if now_s - self._wanting[1] < delay_s:
            self.reason += ", and the timer is running"
        elif obstacle := self.obstacle(direction, now_s):
            self.reason += f", but {obstacle}"
        elif self.reading.at_s >= self.settled_s:
            self._wanting = (0, now_s)
            if self.goal is not None and self._unplanned is None and self.mode == "auto":
                self._unplanned = self.position
            self.start(direction, self.reason, now_s)

    def _call(self, now_s: float) -> Call:
        """The voltage thresholds are limits, so they outrank a plan and any other control."""
        limit = self._voltage_call()
        if self._has_a_module_for(limit.direction):
            return limit
        call = self._other_call(now_s) or limit
        if call is not limit and self._has_a_module_for(call.direction) and self._crosses(call.direction):
            side = "upper" if call.direction > 0 else "lower"
            return Call(0, f"{call.reason}, but that would take the voltage past its {side} threshold")
        return call

    def _voltage_call(self) -> Call:
        if self.spec.voltage_control is None or self.reading is None:
            return Call(0, "holding, with no plan in force")
        return by_voltage(self.spec.voltage_control, self.reading.v_pct, self.context.reduction_pct)

    def _other_call(self, now_s: float) -> Call | None:
        spec = self.spec
        if self.goal is not None:
            if self.goal == self.position:
                return Call(0, "where the plan wants it")
            return self._towards(self.goal, f"going to {self.goal} closed, as planned: {self._plan_reason}")
        if spec.flow_control and self.line:
            seen = self.line.believed_reading(now_s)
            is_new = seen and seen.at_s >= self.settled_s and not seen.same_values(self._sensed)
            return by_flow(spec.flow_control, seen if is_new else None)
        if spec.time_control:
            return by_time(spec.time_control, self.context.wall_s)
        normal = self._unplanned if spec.normal_modules is None else spec.normal_modules
        if not self.context.baseline or normal is None or (spec.voltage_control and self._unplanned is None):
            return None
        call = self._towards(normal, f"going back to {normal} closed, for the trial's baseline")
        if normal == self.position or self._crosses(call.direction):
            # From here its thresholds alone decide, as they would have all along.
            self._unplanned = None
            return None
        return call

    def _towards(self, modules: int, reason: str) -> Call:
        return Call(1 if modules > (self.position or 0) else -1, reason)

    def _has_a_module_for(self, direction: int) -> bool:
        return bool(direction) and self.position not in (None, self.spec.modules if direction > 0 else 0)

    def _crosses(self, direction: int) -> bool:
        """Whether a step would leave the voltage past a threshold, which would then undo it."""
        if self.spec.voltage_control is None or self.reading is None:
            return False
        low_pct, high_pct = self.spec.written_limits_pct
        rise_pct = min(min(self._rises_pct, default=0.0), _MOST_OF_THE_GAP * (high_pct - low_pct))
        after_pct = self.reading.v_pct + self.context.reduction_pct + direction * _RISE_MARGIN * rise_pct
        return after_pct > high_pct if direction > 0 else after_pct < low_pct

    def _moved(self, steps: int, at_s: float, *, commanded: bool) -> None:
        self.context.stirred_s = self.context.bank_switched_s[1 if steps > 0 else -1] = at_s
        if steps < 0:
            self._discharged_s = at_s + self.spec.discharge_s
        # A plan moves inverters at the same time, which would hide the step.
        if commanded and self.spec.kvar_control and self._sensed and self.goal is None:
            self._kvar_watch.stepped(self.spec.kvar_control, steps, self._sensed, at_s)
        self._awaited = steps if commanded and self._before_pct is not None else 0
        if not commanded or self._called != steps:
            self._run = (0, 0.0)
        elif self._run[0] * steps > 0:
            self._run = (self._run[0] + steps, self._run[1])
        elif self.reading:
            self._run = (steps, self._before_pct or self.reading.v_pct)
        self._judge_step()

    def _find_blocks(self, now_s: float) -> Iterator[Block]:
        yield from super()._find_blocks(now_s)
        if reading := self.fresh_reading(now_s):
            yield from self._voltage_blocks(reading)
        if self.position == self.spec.modules:
            yield Block(None, "all its modules are closed", 1)
        if self.position == 0:
            yield Block(None, "all its modules are open", -1)
        if left_s := self.discharge_left_s(now_s):
            yield Block(None, f"it is discharging for another {left_s:.0f} s", 1)

    def _voltage_blocks(self, reading: Reading) -> Iterator[Block]:
        v_pct, top_pct, lowest_pct = reading.v_pct, self.spec.block_close_above_pct, reading.lowest_pct
        if self._latched(
            "dead", on=lowest_pct < _DEAD_BUS_PCT, off=lowest_pct >= _DEAD_BUS_PCT + _HYSTERESIS_PCT
        ):
            yield Block("undervoltage", f"the bus is dead or very low (under {_DEAD_BUS_PCT:g}%)")
        highest_pct = reading.highest_pct
        if self._latched("high", on=highest_pct > top_pct, off=highest_pct <= top_pct - _HYSTERESIS_PCT):
            yield Block("raise_blocked", f"closing is barred above {top_pct:g}%", 1)
        for direction, most in _STEPS_WITHOUT_TRACE.items():
            if self._without_trace >= most:
                yield Block("frozen_reading", "its voltage did not change when it was switched", direction)
        steps, from_pct = self._run
        if abs(steps) >= JUDGED_STEPS and not self._awaited:
            direction = 1 if steps > 0 else -1
            if (
                direction * (v_pct - from_pct) >= _LEAST_EFFECT_PCT
                or self._voltage_call().direction != direction
            ):
                self._run = (0, 0.0)
            elif self.mode != "manual":
                yield Block("no_effect", f"its last {abs(steps)} steps did not move its voltage", direction)
