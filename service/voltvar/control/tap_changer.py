"""One tap changer: its interlocks, then a fast return from overvoltage, then its relay."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol

from voltvar.control import _tap_band, relay
from voltvar.control._tap_interlocks import InterlockedTap
from voltvar.control.context import Context
from voltvar.control.guidance import Plan, TapGuide
from voltvar.control.law import Law
from voltvar.control.relay import RelayInput, RelaySettings, RelayState
from voltvar.control.settings import relay_settings
from voltvar.control.signals import Block, Fault, Reading
from voltvar.control.stepped import SteppedDevice
from voltvar.control.watch import Against, Watch
from voltvar.site.devices import TapChanger


class Group(Protocol):
    """How transformers in parallel bear on one of their number."""

    def blocks(self, member: "TapControl", now_s: float) -> Iterator[Block]: ...
    def settled_s(self, member: "TapControl") -> float: ...
    def bias_pct(self, member: "TapControl", now_s: float) -> float: ...
    def master_of(self, member: "TapControl") -> "TapControl | None": ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator["TapControl"]: ...


@dataclass(frozen=True)
class Adopted:
    settings: RelaySettings
    expires_s: float


class TapControl(InterlockedTap):
    kind = "tap_changer"
    actions: tuple[str, ...] = ("raise", "lower")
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
        self.last_way = 0
        """Of the step that it is making or last made: 1 raises the voltage."""
        self._plan_reason = ""
        self._reduced_from_pct = 0.0
        """How far under its law a plan held it when the voltage reduction began."""
        self._centring = False
        """Whether it has yet to reach the middle of its band, as a trial's off block begins."""

    @property
    def own_settings(self) -> RelaySettings:
        """What the relay runs on without a plan."""
        return self.adopted.settings if self.adopted and not self.context.baseline else self.site_settings

    def sensed_pct(self, reading: Reading) -> float:
        """The voltage that its relay judges. A plan's band is for the mean of the phases."""
        phase, phases_pct = self.spec.sensed_phase, reading.phases_pct
        if phase is None or not phases_pct or self.guide:
            return reading.v_pct
        if phase == "min" or phase == "max":
            return min(phases_pct) if phase == "min" else max(phases_pct)
        return phases_pct[min(phase, len(phases_pct)) - 1]

    def expected_pct(self, direction: int) -> float | None:
        return self.reading.v_pct + direction * self._effect_pct if self.reading else None

    @property
    def at_planned_tap(self) -> bool:
        return self.guide is not None and self.guide.to_position == self.position

    @property
    def limits_pct(self) -> tuple[float, float]:
        """Its bus may be meant to stand outside the customers' limits, within the band that it holds."""
        follows = self.mode == "auto" and self.group and self.group.master_of(self)
        if self._standstill.is_timing or (follows and self.reading and self._way_out_of_band(self.reading)):
            # It or its master will step, or raise the standstill alarm.
            return -math.inf, math.inf
        (low_pct, high_pct), law = self.context.site.voltage_limits_pct, self.site_settings.law
        half_pct = self.own_settings.inner_width_pct / 2
        low_pct, high_pct = min(low_pct, law.min_pct - half_pct), max(high_pct, law.max_pct + half_pct)
        if self.guide is None:
            return low_pct, high_pct
        return min(low_pct, self.guide.low_pct), max(high_pct, self.guide.high_pct)

    def wanted_pct(self, reading: Reading) -> float:
        return self.in_force.law.wanted_pct(self.load_pu(reading))

    def take_settings(self, settings: RelaySettings, expires_s: float) -> None:
        """Adopt a retuning. Its law keeps the site file's clamps."""
        filed = self.site_settings.law
        law = replace(settings.law, min_pct=filed.min_pct, max_pct=filed.max_pct)
        self.adopted = Adopted(replace(settings, law=law), expires_s)
        self.touch()

    def begin_baseline(self) -> None:
        """Coming from a plan's lower voltage, a relay would stop at its band's edge, and hide a saving."""
        self._centring = True

    def begin_reduction(self) -> None:
        """A reduction counts from the voltage that a plan holds, or it could raise the voltage."""
        self._reduced_from_pct = self._planned_drop_pct()
        self.touch()

    def next_move(self, now_s: float) -> str | None:
        if (reading := self.reading) is None or (self.group and self.group.master_of(self)):
            return None
        way = self._way_out_of_band(reading)
        if not way or self.block(way, urgent=self._is_urgent(way)):
            return None
        if self._planned_way(reading):
            return f"would {self.verb(way)} to position {self.goal}, as planned"
        v_pct, wanted_pct = self.sensed_pct(reading), self.wanted_pct(reading)
        return f"would {self.verb(way)}, from {v_pct:.1f}% towards {wanted_pct:.1f}%"

    @property
    def was_available(self) -> bool:
        return not self._goes_to_neutral and super().was_available

    def cannot_regulate(self, now_s: float) -> bool:
        """Transformers in parallel fall back together, or the one that did would pull against the others."""
        if self.group is None:
            return super().cannot_regulate(now_s)
        return any(
            SteppedDevice.cannot_regulate(member, now_s) and (member is self or not member.must_stay_still)
            for member in self.group
        )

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
            self._heed_watch(lambda *setting: self._watch.see(self.spec, reading, *setting))

    def _heed_watch(self, look: Callable[[int, float, float, Against], None]) -> None:
        upstream_settled_s = max((other.settled_s for other in self.upstream), default=-math.inf)
        judging = self._watch.awaits_a_reading
        against = self._against() if judging else Against()
        look(len(self.group) if self.group else 1, upstream_settled_s, self.context.stirred_s, against)
        if judging and not self._watch.awaits_a_reading:
            self.touch()
        if self._watch.reversed:
            self.lock_out("reversed_effect", "its steps move the voltage the wrong way")
        elif self._watch.no_effect:
            self.lock_out("no_effect", self._watch.no_effect)

    def _against(self) -> Against:
        upstream_s = (other.settled_s for other in self.upstream if other.last_way == -self.last_way)
        bank_s = self.context.bank_switched_s.get(-self.last_way, -math.inf)
        return Against(max(upstream_s, default=-math.inf), bank_s)

    def evaluate(self, now_s: float) -> None:
        if self.adopted and now_s >= self.adopted.expires_s:
            self.adopted = None
            self.context.tell("settings", self.spec.id, "the adopted settings expired; the site file's apply")
            self.touch()
        if paused_s := self._refresh_blocks(now_s):
            self.relay_state = relay.resumed(self.relay_state, paused_s)
        reading = self.reading
        if reading is None:
            self._rest(self.blocks[0].reason)
            return
        self.in_force = settings = self._settings_now(reading)
        self._act(reading, now_s)
        follows = self.group and self.group.master_of(self)
        # A regulator upstream that is stepping goes first, and has its own limits and alarms.
        waits_its_turn = not self.blocks and any(tap.moving and not tap.block() for tap in self.upstream)
        way = 0 if follows or waits_its_turn or self._goes_to_neutral else self._way_out_of_band(reading)
        self._note_standstill(way, max(settings.delay_s, settings.next_delay_s) + settings.sample_s, now_s)

    def start(self, direction: int, reason: str, now_s: float, user: str | None = None) -> None:
        if self.mode != "advisory":
            self._watch.starting(self.spec)
            self.last_way = direction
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
        return super().save(now_s) | {
            "wear": self.wear,
            "adopted": adopted,
            "rest_left_s": rest_left_s,
            "wait_left_s": max(self._watch.waits_until_s - now_s, 0.0),
            "watch": self._watch.save(),
            "reduced_from_pct": self._reduced_from_pct,
        }

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        super().restore(saved, saved_s)
        self.wear = float(saved["wear"])
        self._watch.rests_until_s = saved_s + saved.get("rest_left_s", 0.0)
        self._watch.waits_until_s = saved_s + saved.get("wait_left_s", 0.0)
        self._watch.restore(saved.get("watch", {}))
        self._reduced_from_pct = saved.get("reduced_from_pct", 0.0)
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

    @property
    def _effect_pct(self) -> float:
        return self.spec.taps.step_pct / (len(self.group) if self.group else 1)

    def _act(self, reading: Reading, now_s: float) -> None:
        if self.mode == "manual":
            self._rest(block.reason if (block := self.block()) else "in manual")
        elif self._is_paused() and (block := self.block()):
            self.reason = block.reason
        elif now_s < self._retry_s:
            self.reason = "waiting, since its last command was not taken"
        elif self.group and (master := self.group.master_of(self)):
            self._follow_master(master, now_s)
        elif "overvoltage" in self._latches and not self.block(-1, urgent=True):
            self._return_fast(reading, now_s)
        else:
            self._regulate(reading, now_s)

    def _planned_drop_pct(self) -> float:
        if self.context.reduction_stage:
            return self._reduced_from_pct
        if self.guide is None or self.reading is None or self.mode != "auto":
            return 0.0
        return max(self.own_settings.law.wanted_pct(self.load_pu(self.reading)) - self.reading.v_pct, 0.0)

    def reduced_law(self, by_pct: float) -> Law:
        """The law that it runs, or would run, under a voltage reduction."""
        return self._own_law().lowered(self._planned_drop_pct() + by_pct)

    def _own_law(self) -> Law:
        line = self.spec.reverse_law
        if line is None or "reverse" not in self._latches:
            return self.own_settings.law
        # The load is negative here, and the reverse law goes by its size.
        rated_pct = 2 * line.no_load_pct - line.rated_load_pct
        return replace(self.own_settings.law, no_load_pct=line.no_load_pct, rated_load_pct=rated_pct)

    def _settings_now(self, reading: Reading) -> RelaySettings:
        own = self.own_settings
        if way := self._steered_way(reading):
            return _tap_band.stepping(own, self.sensed_pct(reading), way * self.spec.taps.step_pct)
        if self.context.reduction_pct:
            return replace(own, law=self.reduced_law(self.context.reduction_pct))
        if self.guide:
            allowed_pct = _tap_band.allowed_pct(self.spec, self.guide, own.inner_width_pct)
            return _tap_band.holding(own, *allowed_pct, self.guide.swing_pct)
        return replace(own, law=self._own_law()) if self.spec.reverse_law else own

    def _steered_way(self, reading: Reading) -> int:
        """The way of a step that is wanted although the voltage may be in band."""
        return self._way_to_neutral() or self._planned_way(reading) or self._way_to_centre(reading)

    def _way_out_of_band(self, reading: Reading) -> int:
        error_pct = self.wanted_pct(reading) - self.sensed_pct(reading)
        if abs(error_pct) <= self.in_force.inner_width_pct / 2 + relay.BAND_TOLERANCE_PCT:
            return 0
        return 1 if error_pct > 0 else -1

    def _way_to_centre(self, reading: Reading) -> int:
        if not self._centring:
            return 0
        error_pct = self._own_law().wanted_pct(self.load_pu(reading)) - self.sensed_pct(reading)
        way = 1 if error_pct > 0 else -1
        arrived = abs(error_pct) <= self.spec.taps.step_pct / 2 or self.block(way) is not None
        if arrived or not self.context.baseline or self.context.reduction_stage or self.mode != "auto":
            self._centring = False
        return way if self._centring else 0

    def _planned_way(self, reading: Reading) -> int:
        """The way to the planned position, unless that step would take the voltage out of the plan's band."""
        if self.guide is None or self.context.reduction_pct or not (way := self._way_to(self.goal)):
            return 0
        after_pct = reading.v_pct + way * self.spec.taps.step_pct
        floor_pct, ceiling_pct = self.spec.written_limits_pct
        if way > 0:
            return way if after_pct <= min(self.guide.high_pct, ceiling_pct) else 0
        return way if after_pct >= max(self.guide.low_pct, floor_pct) else 0

    def _regulate(self, reading: Reading, now_s: float) -> None:
        neutral = self._way_to_neutral()
        planned = neutral or self._planned_way(reading)
        settled_s = self._all_settled_s()
        if not planned:
            # A regulator upstream goes first, as its step may make this one needless.
            moving = (other.settled_s for other in self.upstream if other.block() is None)
            settled_s = max((settled_s, *moving))
        both, up, down = (block.reason if (block := self.block(way)) else None for way in (0, 1, -1))
        steered = planned or self._centring
        seen = RelayInput(
            self.sensed_pct(reading)
            + (self.group.bias_pct(self, now_s) if self.group and not steered else 0.0),
            self.load_pu(reading),
            reading.at_s,
            settled_s,
            both,
            up,
            down,
            self.guide.to_position if self.guide else None,
        )
        self.relay_state, decision = relay.step(self.in_force, self.relay_state, seen, now_s)
        self.reason = decision.reason
        if steered and not self.block(planned):
            self.reason = self._errand(neutral=bool(neutral))
        if decision.direction:
            self.start(decision.direction, self.reason, now_s)
        elif self.mode == "advisory" and self.relay_state.stepping:
            self.reason = f"would {self.verb(self.relay_state.direction)}: {self.reason}"

    def _errand(self, *, neutral: bool) -> str:
        if neutral:
            return "going to its neutral tap, under reverse flow"
        if self._centring:
            return "going to the middle of its band, for the trial's baseline"
        return f"going to position {self.goal}, as planned: {self._plan_reason}"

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
        self.wear += abs(steps) * (self._size_pu(self.reading) if self.reading else 0.0) ** 2
        self.last_way = 1 if steps > 0 else -1
        if commanded:
            self._watch.stepped(self.spec, steps, at_s)
            self._heed_watch(lambda *setting: self._watch.judge(self.spec, *setting))
        assert self.position is not None
        if self.goal is not None and (self.goal - self.position) * steps * self.sign <= 0:
            self.goal = None
            self.relay_state = replace(self.relay_state, direction=0, stepping=False)

    def _find_blocks(self, now_s: float) -> Iterator[Block]:
        yield from self.own_blocks(now_s)
        if self.group:
            yield from self.group.blocks(self, now_s)
