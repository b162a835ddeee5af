"""Switches, and a switching order carried out one checked step at a time."""

import math
from collections.abc import Iterator, Mapping

from voltvar.control.context import Context
from voltvar.control.guidance import Switching
from voltvar.control.signals import Block, Command
from voltvar.control.stepped import SteppedDevice

# An approval lapses if any step, with the wait for the one before, takes longer than this.
_LEAST_STEP_LIMIT_S = 30.0
_STEP_LIMIT_IN_TIMEOUTS = 2


class SwitchControl(SteppedDevice):
    """It moves only as part of a switching order."""

    kind = "switch"
    ordered = False
    """Whether the order that last commanded it is still under way."""

    def verb(self, direction: int) -> str:
        return "close" if direction > 0 else "open"

    def evaluate(self, now_s: float) -> None:
        self._refresh_blocks(now_s)
        self.reason = block.reason if (block := self.block()) else "closed" if self.position else "open"

    def _is_barred(self, command: Command) -> bool:
        return not self.ordered or super()._is_barred(command)

    def _moved(self, steps: int, at_s: float, *, commanded: bool) -> None:
        self.context.stirred_s = at_s
        by_a_crew = self.status is not None and self.status.local
        # Even unseen: the fault that trips a breaker often takes its link down too.
        if steps < 0 and not (commanded or by_a_crew or self.mode == "advisory"):
            self.lock_out("uncommanded_move", "it opened without a command, and may have tripped on a fault")

    def _find_blocks(self, now_s: float) -> Iterator[Block]:
        yield from super()._find_blocks(now_s)
        if self.position is not None:
            state, direction = ("closed", 1) if self.position else ("open", -1)
            yield Block(None, f"it is already {state}", direction)


class Sequence:
    """A switching order under way. It stops at the first surprise, and never opens a switch unconfirmed."""

    def __init__(
        self, order: Switching, summary: str, user: str | None, approved_s: float = math.inf
    ) -> None:
        self.summary = summary
        self.steps = order.steps
        self._user = user
        self._expected = dict(order.closed)
        self._done = 0
        self._advanced_s = approved_s

    def obstacle(self, switches: Mapping[str, SwitchControl], now_s: float) -> str | None:
        """Why the rest of the order cannot go ahead."""
        for name, closed in self._expected.items():
            switch = switches.get(name)
            if switch is None or switch.fresh_status(now_s) is None:
                return f"the state of {name} is unknown"
            if bool(switch.position) != closed:
                return f"{name} is not {'closed' if closed else 'open'}"
        if interruption := self._interruption(switches):
            return interruption
        # Every switch still to move is checked before each step, so that a loop is not left closed.
        for name in dict.fromkeys(name for name, _ in self.steps[self._done :]):
            if (switch := switches.get(name)) is None:
                return f"{name} is no longer in the site"
            if obstacle := switch.obstacle(-1 if switch.position else 1, now_s):
                return f"{name} cannot move: {obstacle}"
        for name, close in self.steps[self._done :][:1]:
            if bool(switches[name].position) == close:
                return f"{name} is already {'closed' if close else 'open'}"
        return None

    def advance(self, switches: Mapping[str, SwitchControl], context: Context, now_s: float) -> bool:
        """Take the next step if the last one is over. Returns whether the order is still under way."""
        last = switches.get(self.steps[self._done - 1][0]) if self._done else None
        obstacle = self._interruption(switches) or self._delay(switches, context, now_s)
        if not obstacle and last and last.moving and last.fresh_status(now_s):
            return True
        if last:
            last.ordered = False
        if obstacle := obstacle or self.obstacle(switches, now_s):
            told = f"stopped after {self._done} of {len(self.steps)} steps: {obstacle}"
            context.tell("switching", None, f"{self.summary}: {told}", self._user)
            if last:
                last.lock_out("switching_stopped", f"its switching order {told}")
            return False
        if self._done == len(self.steps):
            context.tell("switching", None, f"{self.summary}: done", self._user)
            return False
        name, close = self.steps[self._done]
        self._done += 1
        self._expected[name] = close
        reason = f"step {self._done} of {len(self.steps)}: {self.summary}"
        switches[name].start(1 if close else -1, reason, now_s, self._user)
        switches[name].ordered = True
        self._advanced_s = now_s
        return True

    def _delay(self, switches: Mapping[str, SwitchControl], context: Context, now_s: float) -> str | None:
        timeout_s = max(
            (switches[name].spec.move_timeout_s for name, _ in self.steps if name in switches), default=0
        )
        # A simulated plant shows nothing between its steps, however long they are.
        unseen_s = context.site.plant.step_s if context.site.plant else 0.0
        limit_s = max(_STEP_LIMIT_IN_TIMEOUTS * timeout_s, _LEAST_STEP_LIMIT_S) + unseen_s
        return "it was delayed, and the approval has lapsed" if now_s - self._advanced_s > limit_s else None

    def _interruption(self, switches: Mapping[str, SwitchControl]) -> str | None:
        """What ends the order at once, even while a switch moves. Its approval did not foresee it."""
        for name, _ in self.steps:
            if (switch := switches.get(name)) is None:
                continue
            if switch.lockout:
                return f"{name} is {switch.lockout.reason}"
            if switch.tag is not None:
                return f"{name} is tagged out: {switch.tag}"
            if switch.mode != "auto" or (switch.status and switch.status.local):
                return f"{name} is in {'local' if switch.mode == 'auto' else switch.mode}"
        return None

    @property
    def last_switch(self) -> str | None:
        return self.steps[self._done - 1][0] if self._done else None
