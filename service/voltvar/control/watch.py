"""Troubles of a tap changer that show only over time: frozen readings, hunting and a reversed effect."""

import math
from collections import deque
from collections.abc import Iterator

from voltvar.control.signals import Block, Reading
from voltvar.site.devices import TapChanger

_STEPS_WITHOUT_TRACE = 3
# A step seen against a steady voltage counts whole; against a drifting one, where a cloud can mask it, half.
_REVERSED_EVIDENCE = 2.0
_REVERSED_STEPS = (0.4, 1.6)
_STEADY_STEPS = 0.3
_STEADY_CURRENT_PU = 0.05


class Watch:
    def __init__(self) -> None:
        self._last: Reading | None = None
        self._drift_pct = math.inf
        self._changed_s = math.inf
        self._steps_since_change = 0
        self._before: Reading | None = None
        self._steady_before = False
        self._awaited: tuple[int, float] | None = None
        self._reversed_evidence = 0.0
        self._last_direction = 0
        self._reversals_s: deque[float] = deque()
        self.rests_until_s = -math.inf
        """The end of the rest that hunting brings."""

    @property
    def reversed(self) -> bool:
        """Whether its steps have shown that they move the voltage the wrong way."""
        return self._reversed_evidence >= _REVERSED_EVIDENCE

    def see(self, spec: TapChanger, reading: Reading, in_parallel: int, upstream_settled_s: float) -> None:
        """`in_parallel` counts the transformers on its bus, among which the effect of a step is shared.

        A step is not judged if a regulator upstream moved with it, since the two effects add up.
        """
        last, self._last = self._last, reading
        if last is None or _values(last) != _values(reading):
            self._changed_s = reading.at_s
        if last and last.at_s == reading.at_s and last.v_pct == reading.v_pct:
            # Only a quantity on another topic is new.
            return
        if last is None or last.v_pct != reading.v_pct:
            self._steps_since_change = 0
        self._drift_pct = abs(reading.v_pct - last.v_pct) if last else math.inf
        if self._awaited and self._before and reading.at_s >= self._awaited[1]:
            if upstream_settled_s <= self._before.at_s:
                self._judge(spec, self._awaited[0] * spec.taps.step_pct / in_parallel, self._before, reading)
            self._awaited = None

    def starting(self, spec: TapChanger) -> None:
        self._before = self._last
        self._steady_before = self._drift_pct < _STEADY_STEPS * spec.taps.step_pct

    def stepped(self, spec: TapChanger, direction: int, at_s: float) -> None:
        self._awaited = (direction, at_s)
        if direction == -self._last_direction:
            self._reversals_s.append(at_s)
        self._last_direction = direction
        window_s = spec.interlocks.hunting_window_s
        while self._reversals_s and at_s - self._reversals_s[0] > window_s:
            self._reversals_s.popleft()
        if len(self._reversals_s) >= spec.interlocks.hunting_reversals:
            self.rests_until_s = at_s + window_s

    def blocks(self, spec: TapChanger, now_s: float) -> Iterator[Block]:
        limits = spec.interlocks
        if self._steps_since_change >= _STEPS_WITHOUT_TRACE:
            yield Block("frozen_reading", f"its voltage has not changed in {_STEPS_WITHOUT_TRACE} steps")
        elif self._last and self._last.at_s - self._changed_s > limits.frozen_after_s:
            yield Block("frozen_reading", f"its reading has not changed for {limits.frozen_after_s:g} s")
        if now_s < self.rests_until_s:
            reason = (
                f"it reversed {limits.hunting_reversals} times in {limits.hunting_window_s:g} s, so it rests"
            )
            yield Block("hunting", reason, spares_wear=True)

    def _judge(self, spec: TapChanger, expected_pct: float, before: Reading, after: Reading) -> None:
        self._steps_since_change += before.v_pct == after.v_pct
        against_steps = (before.v_pct - after.v_pct) / expected_pct
        same_load = abs((after.i_a or 0) - (before.i_a or 0)) <= _STEADY_CURRENT_PU * spec.rated_a
        if against_steps <= 0:
            self._reversed_evidence = 0.0
        elif same_load and _REVERSED_STEPS[0] <= against_steps <= _REVERSED_STEPS[1]:
            self._reversed_evidence += 1.0 if self._steady_before else 0.5


def _values(reading: Reading) -> tuple[float | None, ...]:
    return reading.v_pct, reading.i_a, reading.p_kw, reading.q_kvar
