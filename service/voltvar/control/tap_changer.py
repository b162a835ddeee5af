"""One tap changer: its interlocks, then a fast return from overvoltage, then its relay."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol

from voltvar.control import relay
from voltvar.control.context import Context
from voltvar.control.guidance import Plan, TapGuide
from voltvar.control.law import Law
from voltvar.control.relay import RelayInput, RelaySettings, RelayState
from voltvar.control.settings import relay_settings
from voltvar.control.signals import Block, Fault, Reading
from voltvar.control.stepped import SteppedDevice
from voltvar.control.watch import Watch
from voltvar.site.devices import TapChanger

# Reverse flow begins beyond this share of the rated current, and ends when the flow is forward again.
_REVERSE_PU = 0.02
_OVERCURRENT_RELEASE = 0.95


class Group(Protocol):
    """How transformers in parallel bear on one of their number."""

    def blocks(self, member: "TapControl", now_s: float) -> Iterator[Block]: ...
    def settled_s(self, member: "TapControl") -> float: ...
    def bias_pct(self, member: "TapControl", now_s: float) -> float: ...
    def master_of(self, member: "TapControl") -> "TapControl | None": ...
    def __len__(self) -> int: ...


@dataclass(frozen=True)
class Adopted:
    settings: RelaySettings
    expires_s: float


class TapControl(SteppedDevice):
    kind = "tap_changer"
    spec: TapChanger

    def __init__(self, spec: TapChanger, context: Context) -> None:
        super().__init__(spec, context)
        self.wear = 0.0
        """Operations, each weighted by the square of its current over the rated one."""
        self.adopted: Adopted | None = None
        self.guide: TapGuide | None = None
        self.site_settings = relay_settings(context.site, spec)
        self.in_force = self.site_settings
        """The settings that the relay last ran on, after any plan and voltage reduction."""
        self.relay_state = RelayState()
        self.upstream: list[TapControl] = []
        self.group: Group | None = None
        self._plan_reason = ""
        self._watch = Watch()

    @property
    def sign(self) -> int:
        return self.spec.taps.sign

    @property
    def own_settings(self) -> RelaySettings:
        """What the relay runs on without a plan."""
        return self.adopted.settings if self.adopted else self.site_settings

    @property
    def _implausible_pct(self) -> float:
        return self.spec.interlocks.implausible_pct

    def load_pu(self, reading: Reading) -> float:
        size_pu = (reading.i_a or 0.0) / self.spec.rated_a
        backwards = (reading.p_kw or 0.0) < 0 and self.spec.reverse_flow != "ignore"
        return -size_pu if backwards else size_pu

    @property
    def at_planned_tap(self) -> bool:
        return self.guide is not None and self.guide.to_position == self.position

    def wanted_pct(self, reading: Reading) -> float:
        return self.in_force.law.wanted_pct(self.load_pu(reading))

    def take_plan(self, plan: Plan) -> None:
        self.follow(plan.taps.get(self.spec.id), plan.reason)

    def follow(self, guide: TapGuide | None, reason: str = "") -> None:
        """Take a plan's guide. Its move is dropped if the tap has since gone elsewhere."""
        self.guide, self.goal, self._plan_reason = guide, None, reason
        if guide and self.position is not None:
            ends = sorted((guide.from_position, guide.to_position))
            if ends[0] <= self.position <= ends[1] and self.position != guide.to_position:
                self.goal = guide.to_position

    def observe_reading(self, reading: Reading | Fault) -> None:
        super().observe_reading(reading)
        if isinstance(reading, Reading) and self.reading_fault is None:
            upstream_settled_s = max((other.settled_s for other in self.upstream), default=-math.inf)
            self._watch.see(self.spec, reading, len(self.group) if self.group else 1, upstream_settled_s)
            if self._watch.reversed:
                self.lock_out("reversed_effect", "its steps move the voltage the wrong way")

    def evaluate(self, now_s: float) -> None:
        if self.adopted and now_s >= self.adopted.expires_s:
            self.adopted = None
            self.context.tell("settings", self.spec.id, "the adopted settings expired; the site file's apply")
            self.touch()
        self.blocks = list(self._find_blocks(now_s))
        reading = self.reading
        if reading is None:
            self._rest(self.blocks[0].reason)
            return
        self.in_force = self._settings_now(reading)
        if self.mode == "manual":
            self._rest(block.reason if (block := self.block()) else "in manual")
        elif now_s < self._retry_s:
            self.reason = "waiting, since its last command was not taken"
        elif self.group and (master := self.group.master_of(self)):
            self._follow_master(master, now_s)
        elif "overvoltage" in self._latches and not self.block(-1, urgent=True):
            self._return_fast(reading, now_s)
        else:
            self._regulate(reading, now_s)

    def start(self, direction: int, reason: str, now_s: float, user: str | None = None) -> None:
        self._watch.starting(self.spec)
        super().start(direction, reason, now_s, user)

    def conditions(self) -> dict[str, str]:
        found = super().conditions()
        if "overvoltage" in self._latches:
            found["overvoltage"] = f"the voltage passed {self.spec.interlocks.overvoltage_pct:g}%"
        return found

    def reset(self) -> None:
        super().reset()
        self._watch = Watch()

    def save(self, now_s: float) -> dict[str, Any]:
        adopted = self.adopted and {
            "settings": asdict(self.adopted.settings),
            "instead_of": asdict(self.site_settings),
            "left_s": self.adopted.expires_s - now_s,
        }
        rest_left_s = max(self._watch.rests_until_s - now_s, 0.0)
        return super().save(now_s) | {"wear": self.wear, "adopted": adopted, "rest_left_s": rest_left_s}

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        super().restore(saved, saved_s)
        self.wear = float(saved["wear"])
        self._watch.rests_until_s = saved_s + saved.get("rest_left_s", 0.0)
        # An engineer's edit of the site file outranks what the supervisor adopted before it.
        if (adopted := saved["adopted"]) and adopted["instead_of"] == asdict(self.site_settings):
            fields = adopted["settings"]
            settings = RelaySettings(**fields | {"law": Law(**fields["law"])})
            self.adopted = Adopted(settings, saved_s + adopted["left_s"])

    def _is_urgent(self, direction: int) -> bool:
        master = self.group.master_of(self) if self.group else None
        return direction < 0 and any(tap and "overvoltage" in tap._latches for tap in (self, master))

    def _rest(self, reason: str) -> None:
        self.relay_state = RelayState(holding=reason)
        self.reason = reason

    def _settings_now(self, reading: Reading) -> RelaySettings:
        own = self.own_settings
        if self.context.reduction_pct:
            return replace(own, law=own.law.lowered(self.context.reduction_pct))
        if self.guide is None:
            return own
        low_pct, high_pct = self.guide.low_pct, self.guide.high_pct
        if way := self._planned_way(reading):
            # The near edge of the band goes half a step past the present voltage, so the relay steps.
            edge_pct = reading.v_pct + way * self.spec.taps.step_pct / 2
            low_pct, high_pct = sorted((edge_pct, edge_pct + way * own.inner_width_pct))
        target_pct, width_pct = (low_pct + high_pct) / 2, max(high_pct - low_pct, own.inner_width_pct)
        beyond_pct = max(own.outer_width_pct - own.inner_width_pct, 2 * self.guide.swing_pct)
        outer_pct = width_pct if way else width_pct + beyond_pct
        law = Law(target_pct, target_pct, target_pct, target_pct)
        return RelaySettings(law, width_pct, outer_pct, own.delay_s, own.next_delay_s, own.sample_s)

    def _planned_way(self, reading: Reading) -> int:
        """The way to the planned position, unless that step would take the voltage out of the plan's band."""
        if self.goal is None or self.guide is None or self.position is None or self.context.reduction_pct:
            return 0
        way = self.sign if self.goal > self.position else -self.sign
        after_pct = reading.v_pct + way * self.spec.taps.step_pct
        return (
            way if (after_pct <= self.guide.high_pct if way > 0 else after_pct >= self.guide.low_pct) else 0
        )

    def _regulate(self, reading: Reading, now_s: float) -> None:
        planned = self._planned_way(reading)
        settled_s = self._all_settled_s()
        if not planned:
            # A regulator upstream goes first, as its step may make this one needless.
            moving = (other.settled_s for other in self.upstream if other.block() is None)
            settled_s = max((settled_s, *moving))
        both, up, down = (block.reason if (block := self.block(way)) else None for way in (0, 1, -1))
        seen = RelayInput(
            reading.v_pct + (self.group.bias_pct(self, now_s) if self.group and not planned else 0.0),
            self.load_pu(reading),
            reading.at_s,
            settled_s,
            both,
            up,
            down,
        )
        self.relay_state, decision = relay.step(self.in_force, self.relay_state, seen, now_s)
        self.reason = decision.reason
        if decision.direction:
            if planned:
                self.reason = f"going to position {self.goal}, as planned: {self._plan_reason}"
            self.start(decision.direction, self.reason, now_s)

    def _all_settled_s(self) -> float:
        return max(self.settled_s, self.group.settled_s(self)) if self.group else self.settled_s

    def _return_fast(self, reading: Reading, now_s: float) -> None:
        self._rest(f"fast return from an overvoltage of {reading.v_pct:.2f}%")
        if reading.at_s >= self._all_settled_s():
            self.start(-1, self.reason, now_s)

    def _follow_master(self, master: "TapControl", now_s: float) -> None:
        apart = 0 if self.position is None or master.position is None else master.position - self.position
        direction = int(math.copysign(1, apart)) * self.sign if apart else 0
        if block := self.block(direction, urgent=self._is_urgent(direction)):
            self._rest(block.reason)
            return
        self._rest(f"{'following' if direction else 'in step with'} its master, {master.spec.id}")
        if direction and not self.moving and not master.moving:
            self.start(direction, self.reason, now_s)

    def _moved(self, steps: int, at_s: float, *, commanded: bool) -> None:
        self.wear += abs(steps) * (self.load_pu(self.reading) if self.reading else 0.0) ** 2
        if commanded:
            self._watch.stepped(self.spec, steps, at_s)
        assert self.position is not None
        if self.goal is not None and (self.goal - self.position) * steps * self.sign <= 0:
            self.goal = None
            self.relay_state = replace(self.relay_state, direction=0, stepping=False)

    def own_blocks(self, now_s: float) -> Iterator[Block]:
        """Its blocks, without those that come from a parallel group."""
        yield from super()._find_blocks(now_s)
        if reading := self.fresh_reading(now_s):
            yield from self._electrical_blocks(reading)
            yield from self._watch.blocks(self.spec, now_s)
        for end, way in zip(self.spec.positions, (-1, 1), strict=True):
            if self.position is not None and (self.position - end) * way >= 0:
                yield Block("end_tap", f"it is at its end tap, {end}", way * self.sign)

    def _find_blocks(self, now_s: float) -> Iterator[Block]:
        yield from self.own_blocks(now_s)
        if self.group:
            yield from self.group.blocks(self, now_s)

    def _electrical_blocks(self, reading: Reading) -> Iterator[Block]:
        limits, v_pct = self.spec.interlocks, reading.v_pct
        margin_pct = limits.hysteresis_pct

        def below(name: str, value_pct: float, limit_pct: float) -> bool:
            return self._latched(name, on=value_pct < limit_pct, off=value_pct >= limit_pct + margin_pct)

        if below("undervoltage", min((v_pct, *reading.phases_pct)), limits.undervoltage_pct):
            yield Block("undervoltage", f"the bus is dead or very low (under {limits.undervoltage_pct:g}%)")
        elif below("low", v_pct, limits.block_lower_below_pct):
            yield Block("lower_blocked", f"lowering is barred below {limits.block_lower_below_pct:g}%", -1)
        if below("high", -v_pct, -limits.block_raise_above_pct):
            yield Block("raise_blocked", f"raising is barred above {limits.block_raise_above_pct:g}%", 1)
        below("overvoltage", -v_pct, -limits.overvoltage_pct)

        load_pu = self.load_pu(reading)
        share = abs(load_pu) * 100 / limits.overcurrent_pct
        if self._latched("overcurrent", on=share > 1, off=share <= _OVERCURRENT_RELEASE):
            yield Block("overcurrent", f"the current is over {limits.overcurrent_pct:g}% of the rated one")
        idles = self.spec.reverse_flow == "idle"
        if idles and self._latched("reverse", on=load_pu < -_REVERSE_PU, off=load_pu >= 0):
            yield Block("reverse_flow", "it idles under reverse flow", spares_wear=True)
