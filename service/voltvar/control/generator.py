"""One inverter or generator. Its setpoints are absolute, so sending one again is harmless."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from voltvar.control._inverter_watch import InverterWatch
from voltvar.control.context import Context
from voltvar.control.device import BLINDING, Device
from voltvar.control.guidance import GeneratorGuide, Plan
from voltvar.control.signals import Block, Command, Fault, Outcome, Reading, Setpoint
from voltvar.site.devices import Generator

_RELEASED = Setpoint(0.0, 100.0)
_DEADBAND_OF_KVA = 0.01
_DEADBAND_P_PCT = 0.5
_REFRESHES_PER_REVERSION = 3
# A reading must follow a setpoint by this long before it is taken to show its effect.
_RESPONSE_S = 1.0
_SUN_MARGIN_OF_KVA = 0.02
_SUN_STRIDE_OF_KVA = 0.25
_AT_ITS_RATING = 0.995
# An inverter that is truly this low is in a fault, or about to trip. Likelier, its meter has lost a fuse.
_DEAD_BUS_PCT = 85.0
_STIRRING_OF_KVA = 0.05
_TOLD_P_PCT = 5.0


def sun_margin_kw(spec: Generator, p_kw: float) -> float:
    """The room that a PV inverter keeps for more sun, so that its vars never cost it energy."""
    return max(min(_SUN_MARGIN_OF_KVA * spec.kva, spec.rated_kw - p_kw), 0.0)


class GeneratorControl(Device):
    kind = "generator"
    actions = ("setpoint",)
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
        self._trimmed_on: Reading | None = None
        self._watch = InverterWatch()
        self._accepted: Setpoint | None = None
        self._told_p_pct: float | None = None
        """The power that the journal last heard a plan give it."""

    def take_plan(self, plan: Plan) -> None:
        self.follow(plan.generators.get(self.spec.id))

    def follow(self, guide: GeneratorGuide | None) -> None:
        self.guide, self._trim_kvar, self._trimmed_on = guide, 0.0, None

    def observe_reading(self, reading: Reading | Fault) -> None:
        last = self.reading
        super().observe_reading(reading)
        if self.reading and self.reading is not last:
            self._watch.see(self.spec, self.reading, None if self.block() else self._accepted)

    @property
    def was_available(self) -> bool:
        return super().was_available and "setpoint_ignored" not in self.troubles

    @property
    def acts_on_a_plan_at_once(self) -> bool:
        return True

    def next_move(self, now_s: float) -> str | None:
        if self.block() or self.context.site.supervisor is None:
            return None
        return "would follow the next plan" + (", and drop the operator's setpoint" if self.held else "")

    def evaluate(self, now_s: float) -> None:
        self._refresh_blocks(now_s)
        if ignores := self._watch.ignores(now_s):
            self.troubles["setpoint_ignored"] = ignores
        else:
            self.troubles.pop("setpoint_ignored", None)
        if now_s - self._sent_s >= self.spec.reversion_s:
            self.sent = self._accepted = None
            self._tell_of_power(None)
        if self.held and self.mode != "manual":
            self.held = None
            self.touch()
        wanted = None
        if block := self.block():
            self.reason = block.reason
            if self.sent is None and self._needs_release and self._may_be_released():
                wanted, self.reason = _RELEASED, f"released, since {block.reason}"
        elif self.mode == "manual":
            wanted, self.reason = self.held, "on an operator's setpoint" if self.held else "in manual"
        elif self.guide and self.reading:
            wanted = self._guided(self.guide, self.reading)
            self.reason = "holding its voltage inside the plan's band" if self._trim_kvar else "on plan"
        elif self._needs_release:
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
        if wanted.p_pct < 100 and not (self.spec.has("p_pct") or self.spec.has("sunspec")):
            return "it has no point p_pct, so its power cannot be limited"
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
            elif self.sent:
                self._taken(self.sent, now_s)

    def save(self, now_s: float) -> dict[str, Any]:
        return super().save(now_s) | {"held": self.held and asdict(self.held), "commanded": self._commanded}

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        super().restore(saved, saved_s)
        self.held = Setpoint(**saved["held"]) if saved["held"] else None
        self._commanded = saved.get("commanded", False)

    @property
    def _needs_release(self) -> bool:
        """Plain registers have no reversion timer, so such an inverter is released by hand."""
        return self._commanded and not self.spec.reverts and self.spec.kind == "pv"

    def _may_be_released(self) -> bool:
        """A setpoint that we can no longer judge is withdrawn, but never against a tag or a lock-out."""
        return self.mode == "auto" and all(block.code in BLINDING for block in self.blocks)

    def _is_barred(self, command: Command) -> bool:
        return super()._is_barred(command) and not (command.action == _RELEASED and self._may_be_released())

    def _taken(self, setpoint: Setpoint, now_s: float) -> None:
        before, self._accepted = self._accepted or _RELEASED, setpoint
        if abs(setpoint.q_kvar - before.q_kvar) > _STIRRING_OF_KVA * self.spec.kva:
            self.context.stirred_s = now_s
        if setpoint == _RELEASED and self._commanded:
            self._commanded = False
            self.touch()
        if self.mode == "auto":
            self._tell_of_power(setpoint.p_pct)

    def _tell_of_power(self, p_pct: float | None) -> None:
        """Routine setpoints are not events, but megawatts are its owner's business. None ends them."""
        spec, told_pct, is_pv = self.spec, self._told_p_pct, self.spec.kind == "pv"
        if p_pct is None or (is_pv and p_pct >= 100):
            if told_pct is not None:
                self._told_p_pct = None
                self.context.tell("generation", spec.id, "plans no longer set its power")
            return
        now_kw = self.reading.p_kw if self.reading and self.reading.p_kw is not None else spec.rated_kw
        wanted_kw = spec.rated_kw * p_pct / 100
        from_pct = 100 * now_kw / spec.rated_kw if told_pct is None else told_pct
        # A ceiling that the sun does not reach cuts nothing yet.
        idle = is_pv and told_pct is None and wanted_kw > now_kw + sun_margin_kw(spec, now_kw)
        if not idle and (abs(p_pct - from_pct) >= _TOLD_P_PCT or (is_pv and told_pct is None)):
            self._told_p_pct = p_pct
            verb = "curtails" if is_pv else "cuts" if p_pct < from_pct else "raises"
            told = f"the plan {verb} its power to {wanted_kw:,.0f} kW, {p_pct:.0f}% of its rating"
            self.context.tell("generation", spec.id, f"{told}; it gave {now_kw:,.0f} kW")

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
        is_new = reading.at_s >= self._sent_s + _RESPONSE_S and not reading.same_values(self._trimmed_on)
        if is_new and "setpoint_ignored" not in self.troubles:
            self._trimmed_on = reading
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
            or now_s - self._sent_s >= self.spec.reversion_s / _REFRESHES_PER_REVERSION
            or abs(wanted.q_kvar - self.sent.q_kvar) >= _DEADBAND_OF_KVA * self.spec.kva
            or abs(wanted.p_pct - self.sent.p_pct) >= _DEADBAND_P_PCT
        )

    def _find_blocks(self, now_s: float) -> Iterator[Block]:
        yield from super()._find_blocks(now_s)
        if (status := self.fresh_status(now_s)) and not status.position:
            yield Block("generator_tripped", "it is disconnected")
        if reading := self.fresh_reading(now_s):
            if reading.lowest_pct < _DEAD_BUS_PCT:
                yield Block("undervoltage", f"its bus is dead or very low (under {_DEAD_BUS_PCT:g}%)")
            elif self._watch.stuck:
                yield Block("frozen_reading", "its voltage did not change when its reactive power did")
