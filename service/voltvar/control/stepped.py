"""One step in flight at a time, confirmed by position: common to tap changers, capacitors and switches."""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from voltvar.control._standstill import Standstill
from voltvar.control.context import Context
from voltvar.control.device import Device
from voltvar.control.signals import Block, Command, Fault, Move, Outcome, Status
from voltvar.site.devices import Stepped

_HOUR_S = 3600.0
_DAY_S = 86400.0
_MOST_LOST_IN_A_ROW = 2
# A limit that was reached lifts only once the count has fallen to this share of it.
_LIMIT_RELEASE = 0.9


@dataclass
class _Flight:
    command_id: int
    move: Move
    sent_s: float = math.inf
    """When the link was done with it: the latest moment at which the device can have got it."""
    accepted: bool = False


class SteppedDevice(Device):
    spec: Stepped

    def __init__(self, spec: Stepped, context: Context) -> None:
        super().__init__(spec, context)
        self.operations = 0
        self._flight: _Flight | None = None
        self._settled_s = -math.inf
        self._moves_s: deque[float] = deque()
        self._lost_in_a_row = 0
        self._watched_from_s = math.inf
        """From when nothing but this controller has any business moving it."""
        self._busy_from_s = math.inf
        self._latches: set[str] = set()
        self._standstill = Standstill()

    @property
    def sign(self) -> int:
        """The way that the position moves to raise the voltage, or to close."""
        return self.spec.sign

    @property
    def moving(self) -> bool:
        return self._flight is not None or (self.status is not None and self.status.busy)

    @property
    def settled_s(self) -> float:
        return math.inf if self.moving else self._settled_s

    def operations_within(self, span_s: float, now_s: float) -> int:
        while self._moves_s and now_s - self._moves_s[0] >= _DAY_S:
            self._moves_s.popleft()
        return len(self._moves_s) - bisect_right(self._moves_s, now_s - span_s)

    def summary(self, now_s: float) -> dict[str, Any]:
        moves = {"position": self.position, "moving": self.moving, "operations": self.operations}
        return super().summary(now_s) | moves | {"planned_position": self.goal}

    def room(self, now_s: float) -> tuple[int, int, int]:
        if self.position is None:
            return 0, 0, 0
        today = self.operations_within(_DAY_S, now_s)
        left = max(self.spec.max_operations_per_day - today, 0)
        low, high = self.spec.positions
        up = 0 if self.block(self.sign) else min(high - self.position, left)
        down = 0 if self.block(-self.sign) else min(self.position - low, left)
        return up, down, today

    def known_position(self, now_s: float) -> int | None:
        return self.position

    def wants_heartbeat(self, now_s: float) -> bool:
        """False when the device is better off under its own control. One that must stay still keeps ours."""
        if self.mode == "advisory":
            return False
        return self.must_stay_still or not self.cannot_regulate(now_s)

    @property
    def moves_by_itself(self) -> bool:
        """Whether its own regulator is meant to be making its steps."""
        return False

    @property
    def must_stay_still(self) -> bool:
        # A device whose steps show no effect on our meter may well have a better one of its own.
        locked_out = self.lockout is not None and self.lockout.code != "no_effect"
        return self.mode == "manual" or self.tag is not None or self.spec.locked or locked_out

    def cannot_regulate(self, now_s: float) -> bool:
        """Whether it is blind, has long been out of sight, or takes no commands."""
        unseen = self.link_fault and (
            self.status is None or now_s - self.status.at_s > self.spec.stale_after_s
        )
        return bool(
            self.context.hold
            or unseen
            or (self.spec.is_metered and self.fresh_reading(now_s) is None)
            or self.blind
            or self._takes_no_commands
            or (self.status and self.status.fault)
        )

    @property
    def was_available(self) -> bool:
        return not self.spec.locked and super().was_available

    def why_idle(self, now_s: float) -> str | None:
        return super().why_idle(now_s) or (self._standstill.text if self.tag is None else None)

    def conditions(self) -> dict[str, str]:
        found = super().conditions()
        if self._standstill.text:
            found["standstill"] = self._standstill.text
        return found

    def verb(self, direction: int) -> str:
        return self.actions[direction < 0]

    def expected_pct(self, direction: int) -> float | None:
        """Its voltage after a step, if that can be told."""
        return None

    def observe_status(self, status: Status | Fault, now_s: float) -> None:
        low, high = self.spec.positions
        if isinstance(status, Status) and not low <= status.position <= high:
            status = Fault(f"it reports position {status.position}, outside {low} to {high}")
        last = self.status
        if last is None or (self.link_fault and now_s - last.at_s > self.spec.stale_after_s):
            self._watched_from_s = math.inf
            if isinstance(status, Status) and self.position is not None:
                self._back_in_sight(now_s)
        super().observe_status(status, now_s)
        if isinstance(status, Fault):
            return
        if self._flight:
            self._follow(self._flight, status, now_s)
        elif status.position != self.position:
            self._moved_by_itself(status, now_s)
        self._busy_from_s = min(self._busy_from_s, status.at_s) if status.busy else math.inf
        self._keep_watch(status, now_s)

    def report(self, command: Command, outcome: Outcome, detail: str, now_s: float) -> None:
        flight = self._flight
        super().report(command, outcome, detail, now_s)
        if flight is None or flight.command_id != command.id:
            return
        flight.sent_s = now_s
        if outcome is Outcome.ACCEPTED:
            flight.accepted = True
        elif outcome is not Outcome.IN_DOUBT:
            self._flight = None
        self.touch()

    def obstacle(self, direction: int, now_s: float) -> str | None:
        """Why a step cannot start at this moment, whoever asks for it."""
        self.blocks = list(self._find_blocks(now_s))
        if block := self.block(direction):
            return block.reason
        if self.moving:
            return "its last step is not finished"
        return "its last command was not taken" if now_s < self._retry_s else None

    def start(self, direction: int, reason: str, now_s: float, user: str | None = None) -> None:
        """Command one step. The caller has checked the blocks."""
        assert self.position is not None and self._flight is None
        move = Move(self.position, self.position + direction * self.sign)
        if self.mode == "advisory":
            self._advise(move, reason, now_s)
            self.reason = f"would {self.verb(direction)}: {reason}"
            return
        self._flight = _Flight(self.context.command(self.spec.id, move, reason, user).id, move)
        self.touch()

    def reset(self) -> None:
        super().reset()
        self._lost_in_a_row = 0

    def save(self, now_s: float) -> dict[str, Any]:
        flight = self._flight
        return super().save(now_s) | {
            "position": self.position,
            "operations": self.operations,
            "move_ages_s": [round(now_s - at_s) for at_s in self._moves_s],
            "latches": sorted(self._latches),
            "flight": flight
            and {
                "command": flight.command_id,
                "move": [flight.move.from_position, flight.move.to_position],
                "accepted": flight.accepted,
            },
        }

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        super().restore(saved, saved_s)
        self.position, self.operations = saved["position"], saved["operations"]
        self._moves_s = deque(saved_s - age_s for age_s in saved["move_ages_s"])
        self._latches = set(saved.get("latches", ()))
        if flight := saved["flight"]:
            self._flight = _Flight(flight["command"], Move(*flight["move"]), accepted=flight["accepted"])

    def resume(self, now_s: float) -> None:
        # A reading that the broker retained may be from before the last step.
        self._settled_s = now_s
        if self._flight:
            self._flight.sent_s = now_s

    def _is_barred(self, command: Command) -> bool:
        move, status = command.action, self.status
        assert isinstance(move, Move)
        if status is None or status.busy or status.position != move.from_position:
            return True
        direction = (move.to_position - move.from_position) * self.sign
        return self.block(direction, urgent=self._is_urgent(direction)) is not None

    def _note_standstill(self, way: int, delay_s: float, now_s: float) -> None:
        """`way` is that of the step that its last reading calls for."""
        if way and self.mode == "auto" and not self.spec.locked:
            reading = self.fresh_reading(now_s)
            self._standstill.note(way, delay_s, reading.at_s if reading else None, self.reason, now_s)
        else:
            self._standstill.end()

    def _is_urgent(self, direction: int) -> bool:
        """Whether a step this way outranks the blocks that only spare the device."""
        return False

    def _back_in_sight(self, now_s: float) -> None:
        """It answers after a restart or a long silence, in which it may have moved and returned."""

    def _keep_watch(self, status: Status, now_s: float) -> None:
        has_heartbeat = self.spec.has_heartbeat
        falls_back = self.moves_by_itself or (has_heartbeat and not self.wants_heartbeat(now_s))
        if status.local or falls_back or self.mode == "advisory":
            self._watched_from_s = math.inf
        elif not status.busy and self._watched_from_s == math.inf:
            # Its own control may begin a step until the heartbeat reaches it, or be finishing one.
            shared = has_heartbeat or self.spec.reports_auto
            self._watched_from_s = now_s + (self.spec.move_timeout_s if shared else 0.0)

    def _follow(self, flight: _Flight, status: Status, now_s: float) -> None:
        """Judge a step in flight, only ever by a status that was asked for after it was sent."""
        if status.at_s < flight.sent_s:
            return
        move = flight.move
        late = status.at_s - flight.sent_s >= self.spec.move_timeout_s
        if status.busy and not late:
            return
        if status.position == move.to_position and not status.busy:
            self._lost_in_a_row = 0
            self._land(flight, Outcome.CONFIRMED, status, now_s)
        elif status.position not in (move.from_position, move.to_position):
            may_have_fallen_back = self.spec.has_heartbeat and now_s < self._watched_from_s
            if not (status.local or may_have_fallen_back or self.moves_by_itself):
                self.lock_out("wrong_move", f"told to {move}, it went to {status.position}")
            self._land(flight, Outcome.FAILED, status, now_s)
        elif late:
            self._lost_in_a_row += 1
            started = flight.accepted or status.busy
            if not status.local and (started or self._lost_in_a_row >= _MOST_LOST_IN_A_ROW):
                self.lock_out("move_timeout", f"it did not {move} within {self.spec.move_timeout_s:g} s")
            self._land(flight, Outcome.FAILED if started else Outcome.NOT_EXECUTED, status, now_s)

    def _land(self, flight: _Flight, outcome: Outcome, status: Status, now_s: float) -> None:
        self._flight = None
        self.context.outbox.outcomes.append((flight.command_id, outcome))
        self._arrive(status.position, now_s, commanded=outcome is Outcome.CONFIRMED)

    def _moved_by_itself(self, status: Status, now_s: float) -> None:
        if self.position is not None:
            told = f"it moved from {self.position} to {status.position} without a command"
            if self.moves_by_itself:
                told = f"its own regulator moved it from {self.position} to {status.position}"
            elif now_s >= self._watched_from_s and not status.local and self.mode != "advisory":
                self.lock_out("uncommanded_move", told)
            self.context.tell("move", self.spec.id, told)
        self._arrive(status.position, now_s, commanded=False)

    def _arrive(self, position: int, now_s: float, *, commanded: bool) -> None:
        before, self.position, self._busy_from_s = self.position, position, math.inf
        self.touch()
        if before is None:
            return
        self._settled_s = now_s
        if steps := position - before:
            self._standstill.end()
            self.operations += abs(steps)
            self._moves_s.extend([now_s] * abs(steps))
            self._moved(steps * self.sign, now_s, commanded=commanded)

    def _moved(self, steps: int, at_s: float, *, commanded: bool) -> None:
        """Called for every change of position. `steps` is positive if it raised the voltage, or closed."""

    def _latched(self, name: str, *, on: bool, off: bool) -> bool:
        """Hysteresis: true from when `on` holds until `off` does."""
        was = name in self._latches
        if (on or (was and not off)) != was:
            self._latches ^= {name}
            self.touch()
        return name in self._latches

    def _find_blocks(self, now_s: float) -> Iterator[Block]:
        if self.spec.locked:
            yield Block(None, "the site file locks it where it stands")
        yield from super()._find_blocks(now_s)
        if self.status and self.status.at_s - self._busy_from_s > self.spec.move_timeout_s:
            yield Block("stays_busy", f"it has said that it is busy for over {self.spec.move_timeout_s:g} s")
        for span, span_s, limit in (
            ("day", _DAY_S, self.spec.max_operations_per_day),
            ("hour", _HOUR_S, self.spec.max_operations_per_hour),
        ):
            if span not in self._latches and len(self._moves_s) < limit:
                continue
            count = self.operations_within(span_s, now_s)
            if self._latched(span, on=count >= limit, off=count <= limit * _LIMIT_RELEASE):
                reason = f"it has reached its limit of {limit} operations in one {span}"
                yield Block("operation_limit", reason, spares_wear=True)
