"""The last alarm, which needs no diagnosis: in auto and out of band for several delays, with no step."""

import math

_DELAYS = 5
_LEAST_S = 60.0
# A meter that reports every few minutes gives the relay few chances to step.
_LEAST_READINGS = 5


class Standstill:
    def __init__(self) -> None:
        self.text: str | None = None
        self._way = 0
        self._since_s = self._read_s = -math.inf
        self._readings = 0

    @property
    def is_timing(self) -> bool:
        return self._way != 0

    def end(self) -> None:
        self._way, self.text = 0, None

    def note(self, way: int, delay_s: float, read_s: float | None, why: str, now_s: float) -> None:
        """`way` is that of the step that the last reading calls for; `read_s` its time, if it is fresh."""
        if way != self._way:
            self._way, self._since_s, self._readings = way, now_s, 0
        if read_s is None or read_s != self._read_s:
            self._readings, self._read_s = self._readings + 1, read_s or 0.0
        long_enough = now_s - self._since_s >= max(_DELAYS * delay_s, _LEAST_S)
        if way and long_enough and self._readings >= _LEAST_READINGS:
            side, minutes = "low" if way > 0 else "high", (now_s - self._since_s) / 60
            self.text = f"the voltage has been too {side} for {minutes:.0f} min with no step: {why}"
        else:
            self.text = None
