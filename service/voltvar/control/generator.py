"""One inverter or generator. Its setpoints are absolute, so sending one again is harmless."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from voltvar.control.context import Context
from voltvar.control.device import Device
from voltvar.control.guidance import GeneratorGuide, Plan
from voltvar.control.signals import Block, Command, Outcome, Reading, Setpoint
from voltvar.site.devices import Generator
from voltvar.site.modbus import GeneratorUnit

_RELEASED = Setpoint(0.0, 100.0)
_DEADBAND_OF_KVA = 0.01
_DEADBAND_P_PCT = 0.5
_REFRESHES_PER_REVERSION = 3
# A reading must follow a setpoint by this long before it is taken to show its effect.
_RESPONSE_S = 1.0
_SUN_MARGIN_OF_KVA = 0.02
_SUN_STRIDE_OF_KVA = 0.25
_AT_ITS_RATING = 0.995


def sun_margin_kw(spec: Generator, p_kw: float) -> float:
    """The room that a PV inverter keeps for more sun, so that its vars never cost it energy."""
    return max(min(_SUN_MARGIN_OF_KVA * spec.kva, spec.rated_kw - p_kw), 0.0)


class GeneratorControl(Device):
    kind = "generator"
    spec: Generator

    def __init__(self, spec: Generator, context: Context) -> None:
        super().__init__(spec, context)
        self.guide: GeneratorGuide | None = None
        self.held: Setpoint | None = None
        """An operator's setpoint, kept up while the device is in manual."""
        self.sent: Setpoint | None = None
        self._sent_s = -math.inf
        self._awaited_id: int | None = None
        self._commanded = False
        """Whether a setpoint of ours may still stand in the device."""
        self._trim_kvar = 0.0
        self._trimmed_s = -math.inf

    @property
    def unit(self) -> GeneratorUnit:
        assert self.spec.modbus is not None
        return self.spec.modbus

    def take_plan(self, plan: Plan) -> None:
        self.follow(plan.generators.get(self.spec.id))

    def follow(self, guide: GeneratorGuide | None) -> None:
        self.guide, self._trim_kvar = guide, 0.0

    def evaluate(self, now_s: float) -> None:
        self.blocks = list(self._find_blocks(now_s))
        if now_s - self._sent_s >= self.unit.reversion_s:
            self.sent = None
        if self.held and self.mode != "manual":
            self.held = None
            self.touch()
        wanted = None
        if block := self.block():
            self.reason = block.reason
        elif self.mode == "manual":
            wanted, self.reason = self.held, "on an operator's setpoint" if self.held else "in manual"
        elif self.guide and self.reading:
            wanted = self._guided(self.guide, self.reading)
            self.reason = "holding its voltage inside the plan's band" if self._trim_kvar else "on plan"
        elif self._commanded and self.unit.q_kvar is not None and self.spec.kind == "pv":
            # Plain registers have no reversion timer, so the inverter is released by hand.
            wanted = _RELEASED
            self.reason = "released, with no plan in force"
        else:
            self.reason = "on its own settings, with no plan in force"
        if wanted and self._awaited_id is None and now_s >= self._retry_s and self._is_due(wanted, now_s):
            self.send(wanted, self.reason, now_s)

    def obstacle(self, wanted: Setpoint, now_s: float) -> str | None:
        """Why an operator's setpoint cannot be sent."""
        self.blocks = list(self._find_blocks(now_s))
        if block := self.block():
            return block.reason
        if not 0 <= wanted.p_pct <= 100:
            return "its power must be from 0 to 100%"
        low, high = self.spec.q_range_kvar(self._p_kw(wanted.p_pct))
        if not low <= wanted.q_kvar <= high:
            return f"at this power it can give from {low:.0f} to {high:.0f} kvar"
        return None

    def send(self, wanted: Setpoint, reason: str, now_s: float, user: str | None = None) -> None:
        if self.mode == "advisory":
            self._advise(wanted, reason, now_s)
            return
        self._awaited_id = self.context.command(self.spec.id, wanted, reason, user).id
        self.sent, self._sent_s = wanted, now_s
        if not self._commanded and wanted != _RELEASED:
            self._commanded = True
            self.touch()

    def report(self, command: Command, outcome: Outcome, detail: str, now_s: float) -> None:
        super().report(command, outcome, detail, now_s)
        if command.id == self._awaited_id:
            self._awaited_id = None
            if outcome is not Outcome.ACCEPTED:
                self.sent = None
            elif command.action == _RELEASED and self._commanded:
                self._commanded = False
                self.touch()

    def save(self, now_s: float) -> dict[str, Any]:
        return super().save(now_s) | {"held": self.held and asdict(self.held), "commanded": self._commanded}

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        super().restore(saved, saved_s)
        self.held = Setpoint(**saved["held"]) if saved["held"] else None
        self._commanded = saved.get("commanded", False)

    def _p_kw(self, p_pct: float) -> float:
        ceiling_kw = self.spec.rated_kw * p_pct / 100
        if self.spec.kind == "pv" and self.reading and self.reading.p_kw is not None:
            return min(self.reading.p_kw, ceiling_kw)
        return ceiling_kw

    def _room_kw(self, guide: GeneratorGuide, p_kw: float, reading: Reading) -> float:
        spec = self.spec
        if spec.kind != "pv":
            return p_kw
        # At its kVA it may be trading power for vars unseen, so it makes room for the brightest sky.
        at_rating = math.hypot(p_kw, reading.q_kvar or 0.0) >= _AT_ITS_RATING * spec.kva
        if at_rating and p_kw > _SUN_MARGIN_OF_KVA * spec.kva:
            return min(max(p_kw + _SUN_STRIDE_OF_KVA * spec.kva, guide.curve[-1][0]), spec.rated_kw)
        return p_kw + sun_margin_kw(spec, p_kw)

    def _guided(self, guide: GeneratorGuide, reading: Reading) -> Setpoint:
        p_kw = self._p_kw(guide.p_pct)
        planned_kvar = guide.q_kvar(p_kw)
        low, high = self.spec.q_range_kvar(p_kw, room_for_kw=self._room_kw(guide, p_kw, reading))
        if reading.at_s > self._trimmed_s and reading.at_s >= self._sent_s + _RESPONSE_S:
            self._trimmed_s = reading.at_s
            # The trim grows until the voltage is back in the band, and unwinds as far as the band allows.
            least_kvar = self._trim_kvar + guide.kvar_per_pct * (guide.low_pct - reading.v_pct)
            most_kvar = self._trim_kvar + guide.kvar_per_pct * (guide.high_pct - reading.v_pct)
            trim_kvar = min(max(0.0, least_kvar), most_kvar)
            self._trim_kvar = min(max(trim_kvar, min(low - planned_kvar, 0)), max(high - planned_kvar, 0))
        q_kvar = min(max(planned_kvar + self._trim_kvar, low), high)
        return Setpoint(math.trunc(q_kvar * 10) / 10, round(guide.p_pct, 1))

    def _is_due(self, wanted: Setpoint, now_s: float) -> bool:
        return (
            self.sent is None
            or now_s - self._sent_s >= self.unit.reversion_s / _REFRESHES_PER_REVERSION
            or abs(wanted.q_kvar - self.sent.q_kvar) >= _DEADBAND_OF_KVA * self.spec.kva
            or abs(wanted.p_pct - self.sent.p_pct) >= _DEADBAND_P_PCT
        )

    def _find_blocks(self, now_s: float) -> Iterator[Block]:
        yield from super()._find_blocks(now_s)
        if (status := self.fresh_status(now_s)) and not status.position:
            yield Block("generator_tripped", "it is disconnected")
