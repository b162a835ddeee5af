"""Switches, and a switching order carried out one checked step at a time."""

from collections.abc import Iterator, Mapping

from voltvar.control.context import Context
from voltvar.control.guidance import Switching
from voltvar.control.signals import Block
from voltvar.control.stepped import SteppedDevice


class SwitchControl(SteppedDevice):
    """It moves only as part of a switching order."""

    kind = "switch"

    def evaluate(self, now_s: float) -> None:
        self.blocks = list(self._find_blocks(now_s))
        self.reason = block.reason if (block := self.block()) else "closed" if self.position else "open"

    def _find_blocks(self, now_s: float) -> Iterator[Block]:
        yield from super()._find_blocks(now_s)
        if self.position is not None:
            state, direction = ("closed", 1) if self.position else ("open", -1)
            yield Block(None, f"it is already {state}", direction)


class Sequence:
    """A switching order under way. It stops at the first surprise, and never opens a switch unconfirmed."""

    def __init__(self, order: Switching, summary: str, user: str | None) -> None:
        self.summary = summary
        self._order = order
        self._user = user
        self._expected = dict(order.closed)
        self._done = 0

    def obstacle(self, switches: Mapping[str, SwitchControl], now_s: float) -> str | None:
        """Why the rest of the order cannot go ahead."""
        for name, closed in self._expected.items():
            switch = switches.get(name)
            if switch is None or switch.fresh_status(now_s) is None:
                return f"the state of {name} is unknown"
            if bool(switch.position) != closed:
                return f"{name} is not {'closed' if closed else 'open'}"
        # Every switch still to move is checked before each step, so that a loop is not left closed.
        for name in dict.fromkeys(name for name, _ in self._order.steps[self._done :]):
            if (switch := switches.get(name)) is None:
                return f"{name} is no longer in the site"
            if switch.mode == "manual":
                return f"{name} is in manual"
            if obstacle := switch.obstacle(-1 if switch.position else 1, now_s):
                return f"{name} cannot move: {obstacle}"
        for name, close in self._order.steps[self._done :][:1]:
            if bool(switches[name].position) == close:
                return f"{name} is already {'closed' if close else 'open'}"
        return None

    def advance(self, switches: Mapping[str, SwitchControl], context: Context, now_s: float) -> bool:
        """Take the next step if the last one is over. Returns whether the order is still under way."""
        last = switches.get(self._order.steps[self._done - 1][0]) if self._done else None
        if last and last.moving and last.fresh_status(now_s):
            return True
        if obstacle := self.obstacle(switches, now_s):
            told = f"stopped after {self._done} of {len(self._order.steps)} steps: {obstacle}"
            context.tell("switching", None, f"{self.summary}: {told}", self._user)
            if last:
                last.lock_out("switching_stopped", f"its switching order {told}")
            return False
        if self._done == len(self._order.steps):
            context.tell("switching", None, f"{self.summary}: done", self._user)
            return False
        name, close = self._order.steps[self._done]
        self._done += 1
        self._expected[name] = close
        reason = f"step {self._done} of {len(self._order.steps)}: {self.summary}"
        switches[name].start(1 if close else -1, reason, now_s, self._user)
        return True

    @property
    def last_switch(self) -> str | None:
        return self._order.steps[self._done - 1][0] if self._done else None
