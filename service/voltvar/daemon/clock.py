"""The daemon's two times: a monotonic one for every timer, and the calendar's for stamps and the journal."""

import math
import time


class Clock:
    """It runs by itself until `follow` ties it to a simulated plant. `now_s` never goes back."""

    def __init__(self) -> None:
        self._offset_s = -time.monotonic()
        self._followed: tuple[float, float] | None = None

    @property
    def following(self) -> bool:
        return self._followed is not None

    def now_s(self) -> float:
        return self._followed[0] if self._followed else time.monotonic() + self._offset_s

    def wall_s(self) -> float:
        return self._followed[1] if self._followed else time.time()

    def follow(self, wall_s: float) -> None:
        """Stand at a plant's time until the next call."""
        if self._followed is None:
            # A whole number, so that the same steps round alike wherever the clock stood.
            self._followed = (math.ceil(self.now_s()), wall_s)
        else:
            self._followed = (self._followed[0] + max(round(wall_s - self._followed[1], 3), 0.0), wall_s)

    def run_free(self) -> None:
        self._offset_s = self.now_s() - time.monotonic()
        self._followed = None
