"""What devices with a regulator of their own have in common: a setting of theirs that we change.

The original is in the journal before anything is written, so it can be put back even after a crash.
"""

import math
from dataclasses import dataclass

from voltvar.control.context import Context
from voltvar.control.signals import (
    AutoMode,
    BandCentre,
    Block,
    Command,
    Fault,
    Move,
    Outcome,
    Status,
)
from voltvar.control.stepped import SteppedDevice
from voltvar.site.devices import Stepped

_MOST_MISSES = 2
# A device is handed back once it has been beyond our control for this long.
_HAND_BACK_AFTER_S = 30.0


@dataclass
class Write:
    command_id: int
    action: BandCentre | AutoMode
    hands_back: bool
    sent_s: float = math.inf


class SelfRegulating(SteppedDevice):
    """One write at a time, confirmed by reading it back."""

    def __init__(self, spec: Stepped, context: Context) -> None:
        super().__init__(spec, context)
        self._write: Write | None = None
        self._misses = 0
        self._unable_from_s = math.inf
        self._may_have_reverted = True
        """Whether the device has had cause to go back to its own settings, and ours was not seen since."""
        self._in_hand_from_s = math.inf

    @property
    def _must_not_go_back(self) -> bool:
        """Whether putting its setting back, with no operator's order, would set a faulty device moving."""
        return False

    def _original(self) -> BandCentre | AutoMode:
        raise NotImplementedError

    def _shows(self, status: Status, action: BandCentre | AutoMode) -> bool:
        raise NotImplementedError

    def _compare(self, status: Status, *, confirmed: Write | None) -> None:
        """Take note of what the device shows while no write is on its way."""

    def observe_status(self, status: Status | Fault, now_s: float) -> None:
        super().observe_status(status, now_s)
        if isinstance(status, Fault) or self.link_fault or not self.wants_heartbeat(now_s):
            self._may_have_reverted, self._in_hand_from_s = True, math.inf
        else:
            self._in_hand_from_s = min(self._in_hand_from_s, now_s)
        if isinstance(status, Fault) or self.link_fault:
            return
        write = self._write
        if write is None:
            self._compare(status, confirmed=None)
            if now_s - self._in_hand_from_s >= self.spec.move_timeout_s:
                self._may_have_reverted = False
        elif status.at_s >= write.sent_s and self._shows(status, write.action):
            self._end_write(write, Outcome.CONFIRMED)
            self._misses, self._may_have_reverted = 0, False
            self._compare(status, confirmed=write)
        elif status.at_s - write.sent_s >= self.spec.move_timeout_s:
            self._end_write(write, Outcome.FAILED)
            self._misses += 1
            if self._misses >= _MOST_MISSES:
                self.lock_out("setting_not_taken", f"told twice to {write.action}, it does not show that")

    def report(self, command: Command, outcome: Outcome, detail: str, now_s: float) -> None:
        super().report(command, outcome, detail, now_s)
        if (write := self._write) and write.command_id == command.id:
            write.sent_s = now_s
            if outcome not in (Outcome.ACCEPTED, Outcome.IN_DOUBT):
                self._write = None

    def clear_to_send(self, command: Command, now_s: float) -> bool:
        if isinstance(command.action, Move):
            return super().clear_to_send(command, now_s)
        if (write := self._write) is None or write.command_id != command.id:
            return False
        if write.hands_back:
            return self._may_hand_back(now_s)
        self.blocks = list(self._find_blocks(now_s))
        allowed = self.mode == "auto" or (self.mode == "manual" and command.user is not None)
        return allowed and not self._held()

    def hand_back(self, now_s: float) -> None:
        if self.owes_a_hand_back and self._must_not_go_back:
            self.context.tell("settings", self.spec.id, "its own regulator stays off, since it is locked out")
        elif self.owes_a_hand_back and self._may_hand_back(now_s):
            self._send(self._original(), "the daemon is stopping", now_s, hands_back=True)

    def reset(self) -> None:
        super().reset()
        self._misses = 0

    def _held(self) -> Block | None:
        return next((b for b in self.blocks if b.direction == 0 and b.code != "own_control"), None)

    def _has_been_unable(self, now_s: float, *, unable: bool) -> bool:
        self._unable_from_s = min(self._unable_from_s, now_s) if unable else math.inf
        return now_s - self._unable_from_s >= _HAND_BACK_AFTER_S

    def _may_hand_back(self, now_s: float) -> bool:
        """Putting back what we changed needs no reading, but it never overrides a crew or the site file."""
        status, context = self.fresh_status(now_s), self.context
        barred = self.tag is not None or self.spec.locked or context.hold or context.site.mode == "advisory"
        return status is not None and not status.local and not barred

    def _put_back(self, why: str, now_s: float) -> None:
        if not self.owes_a_hand_back:
            return
        self.troubles["not_handed_back"] = f"it has yet to {self._original()}, as it was found"
        if self._must_not_go_back:
            return
        if self._is_free(now_s) and self._misses < 2 * _MOST_MISSES and self._may_hand_back(now_s):
            self._send(self._original(), f"handed back, since {why}", now_s, hands_back=True)

    def _is_free(self, now_s: float) -> bool:
        return self._write is None and now_s >= self._retry_s

    def _send(
        self,
        action: BandCentre | AutoMode,
        reason: str,
        now_s: float,
        user: str | None = None,
        *,
        hands_back: bool = False,
    ) -> None:
        self._write = Write(self.context.command(self.spec.id, action, reason, user).id, action, hands_back)
        if hands_back and user is None:
            self.context.tell("settings", self.spec.id, f"told to {action}: {reason}")
        self.touch()

    def _end_write(self, write: Write, outcome: Outcome) -> None:
        self._write = None
        self.context.outbox.outcomes.append((write.command_id, outcome))
