"""One capacitor bank: it follows the plan, or without one its own voltage control."""

import math
from collections.abc import Iterator
from typing import Any

from voltvar.control.context import Context
from voltvar.control.guidance import Plan
from voltvar.control.signals import Block
from voltvar.control.stepped import SteppedDevice
from voltvar.site.devices import Capacitor

_DEAD_BUS_PCT = 80.0
_HYSTERESIS_PCT = 1.0


class CapacitorControl(SteppedDevice):
    kind = "capacitor"
    spec: Capacitor

    def __init__(self, spec: Capacitor, context: Context) -> None:
        super().__init__(spec, context)
        self._plan_reason = ""
        self._discharged_s = -math.inf
        self._saved_left_s = 0.0
        self._wanting = (0, 0.0)

    def take_plan(self, plan: Plan) -> None:
        self.follow(plan.modules.get(self.spec.id), plan.reason)

    def follow(self, modules: int | None, reason: str = "") -> None:
        self.goal, self._plan_reason = modules, reason

    def discharge_left_s(self, now_s: float) -> float:
        return max(self._discharged_s - now_s, 0.0)

    def evaluate(self, now_s: float) -> None:
        if -math.inf < self._discharged_s <= now_s:
            self._discharged_s = -math.inf
            self.touch()
        self.blocks = list(self._find_blocks(now_s))
        if (block := self.block()) or self.mode == "manual":
            self.reason, self._wanting = block.reason if block else "in manual", (0, now_s)
            return
        direction, self.reason = self._wish(now_s)
        if direction and (obstacle := self.obstacle(direction, now_s)):
            self.reason = f"{self.reason}, but {obstacle}"
        elif direction and self.reading and self.reading.at_s >= self.settled_s:
            self._wanting = (0, now_s)
            self.start(direction, self.reason, now_s)

    def save(self, now_s: float) -> dict[str, Any]:
        return super().save(now_s) | {"discharge_left_s": self.discharge_left_s(now_s)}

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        super().restore(saved, saved_s)
        self._saved_left_s = float(saved["discharge_left_s"])

    def resume(self, now_s: float) -> None:
        super().resume(now_s)
        self._discharged_s = now_s + self._saved_left_s

    def _wish(self, now_s: float) -> tuple[int, str]:
        assert self.position is not None and self.reading is not None
        if self.goal is not None:
            if self.goal == self.position:
                return 0, "where the plan wants it"
            direction = 1 if self.goal > self.position else -1
            return direction, f"going to {self.goal} closed, as planned: {self._plan_reason}"
        if (own := self.spec.voltage_control) is None:
            return 0, "holding, with no plan in force"
        v_pct = self.reading.v_pct + self.context.reduction_pct
        direction = (v_pct < own.close_below_pct) - (v_pct > own.open_above_pct)
        if direction != self._wanting[0]:
            self._wanting = (direction, now_s)
        if direction == 0:
            return 0, f"{self.reading.v_pct:.2f}% is between its thresholds"
        due = now_s - self._wanting[1] >= own.delay_s
        found = f"{self.reading.v_pct:.2f}% is {'below' if direction > 0 else 'above'} its threshold"
        return (direction, found) if due else (0, f"{found}, and the timer is running")

    def _moved(self, steps: int, at_s: float, *, commanded: bool) -> None:
        if steps < 0:
            self._discharged_s = at_s + self.spec.discharge_s

    def _find_blocks(self, now_s: float) -> Iterator[Block]:
        yield from super()._find_blocks(now_s)
        if reading := self.fresh_reading(now_s):
            v_pct, top_pct = reading.v_pct, self.spec.block_close_above_pct
            if self._latched("dead", on=v_pct < _DEAD_BUS_PCT, off=v_pct >= _DEAD_BUS_PCT + _HYSTERESIS_PCT):
                yield Block("undervoltage", f"the bus is dead or very low (under {_DEAD_BUS_PCT:g}%)")
            if self._latched("high", on=v_pct > top_pct, off=v_pct <= top_pct - _HYSTERESIS_PCT):
                yield Block("raise_blocked", f"closing is barred above {top_pct:g}%", 1)
        if self.position == self.spec.modules:
            yield Block(None, "all its modules are closed", 1)
        if self.position == 0:
            yield Block(None, "all its modules are open", -1)
        if left_s := self.discharge_left_s(now_s):
            yield Block(None, f"it is discharging for another {left_s:.0f} s", 1)
