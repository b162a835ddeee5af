"""Units that have stopped answering are asked seldom, so that they cost the others little."""

import time
from dataclasses import dataclass

# Units that do not answer may take about this share of a link's time from those that do.
_SHARE_OF_THE_SILENT = 0.15
_LONGEST_REST_S = 30.0


@dataclass
class _Silence:
    reason: str
    missed_s: float
    rests_until_s: float


class SilentUnits:
    def __init__(self) -> None:
        self._units: dict[int, _Silence] = {}
        self._answered_s: dict[int, float] = {}

    @property
    def link_is_shared(self) -> bool:
        return len(self._answered_s.keys() | self._units.keys()) > 1

    def answered(self, unit: int) -> None:
        self._units.pop(unit, None)
        self._answered_s[unit] = time.monotonic()

    def missed(self, unit: int, reason: str, cost_s: float) -> None:
        """One miss is forgiven. So is any number while the whole link is down, when nobody else loses."""
        now_s, last = time.monotonic(), self._units.get(unit)
        # Another unit may have had no poll due since the last miss, and still be alive.
        others_live = last and max(self._answered_s.values(), default=0.0) > last.missed_s - cost_s
        rest_s = (
            cost_s * len(self._units) / _SHARE_OF_THE_SILENT if others_live and self.link_is_shared else 0
        )
        self._units[unit] = _Silence(reason, now_s, now_s + min(rest_s, _LONGEST_REST_S))

    def resting(self, unit: int, *, link_is_needed: bool) -> str | None:
        """Its last failure, if it is not to be asked again yet."""
        silence = self._units.get(unit)
        rests = silence and (link_is_needed or time.monotonic() < silence.rests_until_s)
        return silence.reason if silence and rests else None
