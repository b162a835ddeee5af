"""What every device has: a meter, and for most a link, a mode and the interlocks that go with those."""

import math
from collections.abc import Iterator
from typing import Any

from voltvar.control._trust import Gaps, Witnesses
from voltvar.control.context import Context
from voltvar.control.guidance import Plan
from voltvar.control.signals import Block, Command, DeviceAction, Fault, Move, Outcome, Reading, Status
from voltvar.site.devices import Metered
from voltvar.site.schema import Mode

_ADVICE_EVERY_S = 60.0
RETRY_AFTER_S = 3.0
_REFUSAL_SHOWN_S = 60.0
_MOST_FAILURES_IN_A_ROW = 5
_IMPLAUSIBLE_PCT = 135.0
_LIVE_PCT = 80.0
# A gap that is longer than this, and than the device's `stale_after_s`, resets its timer.
_SHORT_GAP_S = 30.0

BLINDING = frozenset(
    ("stale_reading", "bad_reading", "frozen_reading", "contradicted_reading", "undervoltage", "no_effect")
)
"""The blocks that say that its voltage is unknown, or not to be believed."""


class Point:
    """A place with a meter. On its own it controls nothing; each kind of device overrides what it can do."""

    kind = "meter"
    actions: tuple[str, ...] = ()
    """The orders that move it."""
    lockout: Block | None = None
    position: int | None = None
    """Where a device that moves in steps was last seen."""
    goal: int | None = None
    """The position that a plan wants, of a tap changer only until it is reached."""

    def __init__(self, spec: Metered, context: Context) -> None:
        self.spec = spec
        self.context = context
        self.reading: Reading | None = None
        self.reading_fault: str | None = None
        self.blocks: list[Block] = []
        self.reason = "starting"
        self.troubles: dict[str, str] = {}
        """Conditions that hold nothing, by alarm code, which others set and remove."""
        self._changed_s = math.inf
        self._gaps = Gaps()
        self._paused_from_s: float | None = None

    @property
    def can_be_taken_over(self) -> bool:
        """Whether it takes the orders `take_over` and `hand_back`."""
        return False

    @property
    def moving(self) -> bool:
        return False

    @property
    def settled_s(self) -> float:
        """When it last came to rest; infinite while it moves."""
        return -math.inf

    @property
    def at_planned_tap(self) -> bool:
        return False

    @property
    def _implausible_pct(self) -> float:
        return _IMPLAUSIBLE_PCT

    @property
    def limits_pct(self) -> tuple[float, float]:
        """Outside these, its voltage raises an alarm."""
        return self.context.site.voltage_limits_pct

    def wanted_pct(self, reading: Reading) -> float | None:
        """The voltage that its relay wants, if it has one."""
        return None

    def wants_heartbeat(self, now_s: float) -> bool:
        return False

    def conditions(self) -> dict[str, str]:
        """What is wrong now, by alarm code."""
        found = {block.code: block.reason for block in self.blocks if block.code} | self.troubles
        if self._gaps.recurring:
            found["recurring_trouble"] = self._gaps.recurring
        return found

    def summary(self, now_s: float) -> dict[str, Any]:
        """Its present state in brief, ready for JSON."""
        return {
            "kind": self.kind,
            "reason": self.reason,
            "v_pct": self.reading and round(self.reading.v_pct, 3),
            "stale": self.spec.is_metered and self.fresh_reading(now_s) is None,
        }

    def observe_reading(self, reading: Reading | Fault) -> None:
        if isinstance(reading, Fault):
            self.reading_fault = reading.reason
        elif reading.v_pct > self._implausible_pct:
            self.reading_fault = f"{reading.v_pct:.4g}% of the nominal voltage is implausible"
        else:
            if not reading.same_values(self.reading):
                self._changed_s = reading.at_s
            self.reading, self.reading_fault = reading, None

    def fresh_reading(self, now_s: float) -> Reading | None:
        reading = self.reading
        if reading is None or self.reading_fault or now_s - reading.at_s > self.spec.stale_after_s:
            return None
        return reading

    def believed_reading(self, now_s: float) -> Reading | None:
        """A fresh reading of a live bus, from a meter that is not frozen."""
        reading = self.fresh_reading(now_s)
        return (
            reading if reading and reading.lowest_pct >= _LIVE_PCT and not self._is_frozen(reading) else None
        )

    def believed_range_pct(self, now_s: float) -> tuple[float, float] | None:
        reading = self.believed_reading(now_s)
        return (reading.lowest_pct, reading.highest_pct) if reading else None

    def evaluate(self, now_s: float) -> None:
        """Bring the blocks up to date, then act."""
        self._refresh_blocks(now_s)
        self.reason = self.blocks[0].reason if self.blocks else "reading"

    def _refresh_blocks(self, now_s: float) -> float:
        """Returns the length of a gap that has just ended: 0 for none, and infinite for a long one."""
        self.blocks = list(self._find_blocks(now_s))
        gap = next((block.reason for block in self.blocks if block.passing), None) if self.blocks else None
        self._gaps.note(gap, now_s)
        from_s = self._paused_from_s
        if gap or from_s is None:
            self._paused_from_s = now_s if gap and from_s is None else from_s
            return 0.0
        paused_s = math.inf if self.in_long_gap(now_s) else now_s - from_s
        self._paused_from_s = None
        return paused_s

    def in_long_gap(self, now_s: float) -> bool:
        """Whether it has been without its reading or its link for longer than a timer can be paused."""
        from_s = self._paused_from_s
        return from_s is not None and now_s - from_s > max(_SHORT_GAP_S, self.spec.stale_after_s)

    def _is_paused(self) -> bool:
        """Whether it is held, and only by the loss of a reading or a link."""
        return self._paused_from_s is not None and all(b.passing for b in self.blocks if b.direction == 0)

    def _is_frozen(self, reading: Reading) -> bool:
        return reading.at_s - self._changed_s > self.spec.frozen_limit_s and reading.v_pct > 0

    def _find_blocks(self, now_s: float) -> Iterator[Block]:
        if reading := self.fresh_reading(now_s):
            if self._is_frozen(reading):
                yield Block(
                    "frozen_reading", f"its reading has not changed for {self.spec.frozen_limit_s:g} s"
                )
        elif self.reading_fault:
            yield Block("bad_reading", f"the last reading was bad: {self.reading_fault}", passing=True)
        elif self.reading:
            yield Block("stale_reading", f"no reading for over {self.spec.stale_after_s:g} s", passing=True)
        elif self.spec.is_metered:
            yield Block("stale_reading", "no reading has arrived", passing=True)


class Device(Point):
    """A point that can be commanded."""

    def __init__(self, spec: Metered, context: Context) -> None:
        super().__init__(spec, context)
        self.status: Status | None = None
        self.link_fault: str | None = None
        self.manual = False
        self.tag: str | None = None
        self.witnesses = Witnesses()
        self._refusal: str | None = None
        self._failures_in_a_row = 0
        self._last_failure = ""
        self._retry_s = -math.inf
        self._advised: tuple[DeviceAction | None, float] = (None, -math.inf)

    @property
    def mode(self) -> Mode:
        return "manual" if self.manual and self.context.mode == "auto" else self.context.mode

    def observe_status(self, status: Status | Fault, now_s: float) -> None:
        if isinstance(status, Fault):
            self.link_fault = status.reason
        else:
            self.status, self.link_fault = status, None
        if now_s - self._retry_s > _REFUSAL_SHOWN_S:
            self._refusal, self._failures_in_a_row = None, 0
            self.troubles.pop("order_not_sent", None)

    def forget_status(self) -> None:
        """Its link now leads elsewhere, so it must be read again before it is commanded."""
        self.status = None

    def fresh_status(self, now_s: float) -> Status | None:
        status = self.status
        if status is None or self.link_fault or now_s - status.at_s > self.spec.stale_after_s:
            return None
        return status

    def report(self, command: Command, outcome: Outcome, detail: str, now_s: float) -> None:
        """Take the link's word on a command: not sent, refused, accepted or in doubt."""
        self.context.outbox.outcomes.append((command.id, outcome))
        self._refusal = detail if outcome is Outcome.REFUSED else None
        self._failures_in_a_row = 0 if outcome is Outcome.ACCEPTED else self._failures_in_a_row + 1
        self._last_failure = detail
        if command.user and outcome in (Outcome.NOT_SENT, Outcome.REFUSED):
            what = "was not sent" if outcome is Outcome.NOT_SENT else "was refused by the device"
            told = f"the order to {command.action} {what}" + (f": {detail}" if detail else "")
            self.context.tell("refusal", self.spec.id, told, command.user)
            if outcome is Outcome.NOT_SENT:
                self.troubles["order_not_sent"] = told
        # A step in doubt has its own wait, for the position.
        waits = outcome is Outcome.IN_DOUBT and isinstance(command.action, Move)
        if outcome is not Outcome.ACCEPTED and not waits:
            self._retry_s = now_s + RETRY_AFTER_S

    def block(self, direction: int = 0, *, urgent: bool = False) -> Block | None:
        """The first block that bars a move in this direction, or for 0 one that bars both."""
        for block in self.blocks:
            if block.direction in (0, direction) and not (urgent and block.spares_wear):
                return block
        return None

    def clear_to_send(self, command: Command, now_s: float) -> bool:
        """A last look, for a command that had to wait for its link."""
        # An operator's setpoint is kept up, in manual, by commands that bear no name.
        automatic = command.user is None and isinstance(command.action, Move)
        if self.mode == "advisory" or (self.mode == "manual" and automatic):
            return False
        self.blocks = list(self._find_blocks(now_s))
        return not self._is_barred(command)

    def conditions(self) -> dict[str, str]:
        found = super().conditions()
        if self._refusal:
            found["command_refused"] = f"the device refused the last command: {self._refusal}"
        elif self._takes_no_commands:
            found["recurring_trouble"] = f"its commands do not get through: {self._last_failure}"
        return found

    def summary(self, now_s: float) -> dict[str, Any]:
        return super().summary(now_s) | {"mode": self.mode}

    @property
    def blind(self) -> bool:
        """Whether, when it was last evaluated, its voltage was unknown or not to be believed."""
        return any(block.code in BLINDING for block in self.blocks)

    def why_idle(self, now_s: float) -> str | None:
        """Why it cannot regulate, other than by an operator's or the site file's choice."""
        if self.fresh_status(now_s) is None:
            return "its state is unknown"
        if self.spec.is_metered and self.fresh_reading(now_s) is None:
            return "it has no fresh reading"
        if self.lockout:
            return self.lockout.reason
        return next((b.reason for b in self.blocks if b.code in BLINDING or b.code == "device_fault"), None)

    def next_move(self, now_s: float) -> str | None:
        """What it would start to do if it were in auto now."""
        return None

    def begin_baseline(self) -> None:
        """A trial's off block begins: go to where it would be had no plan moved it."""

    @property
    def owes_a_hand_back(self) -> bool:
        """Whether a setting of its own may stand changed by us."""
        return False

    def hand_back(self, now_s: float) -> None:
        """The daemon is stopping: undo whatever of ours would stay in the device."""

    def take_plan(self, plan: Plan) -> None:
        """Take its own part of a plan. One that has no part for it ends the last."""

    def known_position(self, now_s: float) -> int | None:
        return status.position if (status := self.fresh_status(now_s)) else None

    def room(self, now_s: float) -> tuple[int, int, int]:
        """The steps up and down that its blocks and limits leave, and those made in the last day."""
        return 0, 0, 0

    def available(self, now_s: float) -> bool:
        """Whether a plan may count on commanding it."""
        self.blocks = list(self._find_blocks(now_s))
        return self.was_available

    @property
    def was_available(self) -> bool:
        """The same, as it was last evaluated."""
        return self.mode != "manual" and not any(block.code and block.direction == 0 for block in self.blocks)

    @property
    def acts_on_a_plan_at_once(self) -> bool:
        """False if a new plan can change nothing before its next reading."""
        return False

    def lock_out(self, code: str, reason: str) -> None:
        if self.lockout is None:
            self.lockout = Block(code, f"locked out: {reason}")
            self.context.tell("lockout", self.spec.id, self.lockout.reason)
            self.touch()

    def reset(self) -> None:
        self.lockout = None

    def touch(self) -> None:
        self.context.outbox.changed.add(self.spec.id)

    def save(self, now_s: float) -> dict[str, Any]:
        """The state that outlives a restart. Times are stored as ages, since the clock starts anew."""
        lockout = [self.lockout.code, self.lockout.reason] if self.lockout else None
        return {"manual": self.manual, "tag": self.tag, "lockout": lockout}

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        """`saved_s` is when the state was saved, on the present clock."""
        self.manual, self.tag = saved["manual"], saved["tag"]
        self.lockout = Block(*saved["lockout"]) if saved["lockout"] else None

    def resume(self, now_s: float) -> None:
        """Called after `restore`. The calendar may have jumped, so a wait that protects starts again."""

    @property
    def _takes_no_commands(self) -> bool:
        return self._failures_in_a_row >= _MOST_FAILURES_IN_A_ROW

    def _is_barred(self, command: Command) -> bool:
        return self.block() is not None

    def _advise(self, action: DeviceAction, reason: str, now_s: float) -> None:
        last, at_s = self._advised
        if (isinstance(action, Move) and action != last) or now_s - at_s >= _ADVICE_EVERY_S:
            self.context.tell("advice", self.spec.id, f"would {action}: {reason}")
            self._advised = (action, now_s)

    def _find_blocks(self, now_s: float) -> Iterator[Block]:
        if self.context.hold:
            yield self.context.hold
        if self.tag is not None:
            yield Block("tagged", f"tagged out: {self.tag}")
        if self.lockout:
            yield self.lockout
        if (status := self.fresh_status(now_s)) is None:
            yield Block(
                "link_lost", f"its state is unknown: {self.link_fault or 'it has not answered'}", passing=True
            )
        elif status.local:
            yield Block("local", "its switch is in local")
        elif status.fault:
            yield Block("device_fault", f"it reports a fault: {status.fault}")
        yield from super()._find_blocks(now_s)
        reading = self.believed_reading(now_s)
        if reading and (
            told := self.witnesses.contradiction(reading.v_pct, self.spec.contradiction_pct, now_s)
        ):
            yield Block("contradicted_reading", told)
