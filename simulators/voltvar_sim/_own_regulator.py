"""The automatic voltage regulator that a tap changer has of its own."""

import math

from voltvar.site.devices import TapChanger


class AutomaticRegulator:
    """One band about a centre, with a first delay, a shorter one for further steps, and compensation."""

    def __init__(self, spec: TapChanger) -> None:
        self._spec = spec
        self.stock_centre_pct = self.centre_pct = (spec.law.no_load_pct + spec.law.rated_load_pct) / 2
        self._way = 0
        self._due_s = math.inf

    def rest(self) -> None:
        self._way = 0

    def step(self, v_pct: float, i_a: float, now_s: float, *, fallen_back: bool, moving: bool) -> int:
        """The way to turn now, or 0. Without its heartbeat it goes back to the centre that it came with."""
        spec = self._spec
        if fallen_back:
            self.centre_pct = self.stock_centre_pct
        error_pct = v_pct - self.centre_pct - spec.own_regulator.compensation_pct * i_a / spec.rated_a
        way = 0 if abs(error_pct) <= spec.own_band_width_pct / 2 else -1 if error_pct > 0 else 1
        if way != self._way:
            self._way, self._due_s = way, now_s + spec.delay_s
        if moving:
            self._due_s = max(self._due_s, now_s + spec.next_delay_s)
        elif way and now_s >= self._due_s:
            self._due_s = now_s + spec.next_delay_s
            return way * spec.taps.sign
        return 0
