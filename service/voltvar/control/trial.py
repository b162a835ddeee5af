"""On and off trials: random blocks in which plans give way to the site file's own settings."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

from voltvar.control.context import Context
from voltvar.control.tap_changer import TapControl
from voltvar.site.trials import Trials

# A voltage must stay beyond the trial's margin for this long: the relays get their chance first.
_GIVES_WAY_AFTER_S = 180.0


@dataclass(frozen=True)
class TrialStatus:
    """Times are in seconds since 1970."""

    state: Literal["on", "off", "interrupted"]
    scheduled: Literal["on", "off"]
    since_s: float
    """When it last changed its state."""
    block_ends_s: float
    block_hours: int
    why: str | None
    """The cause of an interruption."""
    paused: bool


def is_on(trials: Trials, wall_s: float) -> bool:
    """The schedule depends on the seed and the calendar alone, so a restart cannot change it.

    Half of a day's blocks are on, drawn at random, and the next day has the other half. So each time of day
    is on and off equally often, and under much the same weather. Blocks of whole days pair up alike.
    """
    per_day = max(24 // trials.block_hours, 1)
    pair, place = divmod(_block(trials, wall_s), 2 * per_day)
    return _first_day(trials.seed, pair, per_day)[place % per_day] == (place < per_day)


def _block(trials: Trials, wall_s: float) -> int:
    return int((wall_s - trials.start_s) // (3600 * trials.block_hours))


@lru_cache(maxsize=4)
def _first_day(seed: int, pair: int, blocks: int) -> tuple[bool, ...]:
    # A hash, unlike a library's generator, draws the same in every release.
    def draw(what: object) -> bytes:
        return hashlib.sha256(f"{seed} {pair} {what}".encode()).digest()

    on_count = (blocks + draw("odd")[0] % 2) // 2
    chosen = sorted(range(blocks), key=draw)[:on_count]
    return tuple(block in chosen for block in range(blocks))


class Trial:
    def __init__(self, context: Context) -> None:
        self.status: TrialStatus | None = None
        """None while no trial runs."""
        self.paused_by: str | None = None
        self._context = context
        self._gave_way: tuple[int, str] | None = None
        """The off block that ended early, and why."""
        self._unsafe_from_s = math.inf

    def update(self, wall_s: float, now_s: float, taps: Iterable[TapControl], unsafe: str | None) -> bool:
        """Returns whether the baseline is to run. `unsafe` says how a voltage is beyond the margin."""
        context, before = self._context, self.status
        trials = context.site.trials
        if trials is None or not trials.runs_at(wall_s):
            self.status = None
            if before:
                context.tell("trial", None, "the trial is over; the optimiser runs all the time")
            return False
        block, on = _block(trials, wall_s), is_on(trials, wall_s)
        self._guard(block, None if on or not context.baseline else unsafe, now_s)
        yields = self._reason_to_yield()
        why = yields or _reason_to_distrust(context, taps, now_s)
        scheduled: Literal["on", "off"] = "on" if on else "off"
        state = "interrupted" if why else scheduled
        changed = before is None or before.state != state
        since_s = before.since_s if before and not changed else wall_s
        ends_s = trials.start_s + 3600 * trials.block_hours * (block + 1)
        self.status = TrialStatus(
            state, scheduled, since_s, ends_s, trials.block_hours, why, bool(self.paused_by)
        )
        if changed:
            context.tell("trial", None, _TOLD[state].format(why))
        return not on and not yields

    def save(self) -> dict[str, Any]:
        return {"paused_by": self.paused_by, "gave_way": self._gave_way}

    def restore(self, saved: dict[str, Any]) -> None:
        self.paused_by = saved.get("paused_by")
        self._gave_way = (gave_way[0], gave_way[1]) if (gave_way := saved.get("gave_way")) else None

    def _guard(self, block: int, unsafe: str | None, now_s: float) -> None:
        self._unsafe_from_s = min(self._unsafe_from_s, now_s) if unsafe else math.inf
        if self._gave_way and self._gave_way[0] != block:
            self._gave_way = None
        if unsafe and now_s - self._unsafe_from_s >= _GIVES_WAY_AFTER_S:
            self._gave_way = (block, f"{unsafe}, so the optimiser runs for the rest of this block")
            self._context.outbox.changed.add(None)

    def _reason_to_yield(self) -> str | None:
        """Why the schedule is set aside, and the optimiser runs."""
        if self.paused_by:
            return f"{self.paused_by} paused it"
        if self._context.mode == "advisory":
            return "the site is in advisory mode"
        return self._gave_way[1] if self._gave_way else None


_TOLD = {
    "on": "the trial is on: the optimiser runs",
    "off": "the trial is off: the site file's own settings run",
    "interrupted": "the trial is interrupted: {}",
}


def _reason_to_distrust(context: Context, taps: Iterable[TapControl], now_s: float) -> str | None:
    """Why this time shows neither the optimiser nor the baseline."""
    if context.mode != "auto":
        return f"the site is in {context.mode}"
    if context.reduction_stage:
        return "a voltage reduction is in force"
    for tap in taps:
        if tap.mode != "auto":
            return f"{tap.spec.id} is in {tap.mode}"
        # A rest that spares the drive is part of how it regulates, on or off.
        held = (b for b in tap.blocks if b.code and b.direction == 0 and not b.spares_wear)
        if block := next((b for b in held if not b.passing or tap.in_long_gap(now_s)), None):
            return f"{tap.spec.id} is held: {block.reason}"
    return None
