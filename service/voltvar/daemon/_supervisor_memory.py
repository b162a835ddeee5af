"""What the daemon holds for its supervisor: bellwether readings on their way in, records on their way out."""

from collections import deque

from voltvar.control.signals import Fault, Reading
from voltvar.daemon.journal import Batch, JournalReader
from voltvar.site.schema import Site
from voltvar.supervisor.messages import Advice, EstimatedSaving

_MOST_WAITING = 2000
_MOST_NAMED = 5


class SupervisorMemory:
    def __init__(self) -> None:
        self._readings: deque[tuple[str, Reading]] = deque(maxlen=_MOST_WAITING)
        self._heard_s: dict[str, float] = {}
        self._faults: dict[str, str] = {}
        self._odd: dict[str, str] = {}
        self._learnt: str | None = None
        self._looked = self._learnt_is_new = False
        self._savings: deque[EstimatedSaving] = deque(maxlen=_MOST_WAITING)

    def hear(self, name: str, reading: Reading | Fault) -> None:
        """Take a bellwether's reading."""
        if isinstance(reading, Fault):
            self._faults[name] = reading.reason
        else:
            self._readings.append((name, reading))
            self._heard_s[name] = reading.at_s
            self._faults.pop(name, None)

    def new_readings(self) -> list[tuple[str, Reading]]:
        return [self._readings.popleft() for _ in range(len(self._readings))]

    def learnt(self, journal: JournalReader) -> str | None:
        """It goes with every request, since the supervisor's process may have started anew at any time."""
        if not self._looked:
            self._learnt, self._looked = self._learnt or journal.learnt(), True
        return self._learnt

    def take(self, advice: Advice) -> None:
        self._odd = dict(advice.odd_meters)
        if advice.learnt:
            self._learnt, self._learnt_is_new = advice.learnt, True
        if advice.saving:
            self._savings.append(advice.saving)

    def hand_over(self, batch: Batch, wall_s: float) -> None:
        """Move what is yet to be journalled into a batch."""
        if self._learnt and self._learnt_is_new:
            batch.learnt, self._learnt_is_new = (wall_s, self._learnt), False
        while self._savings:
            batch.savings.append((wall_s, self._savings.popleft()))
            del batch.savings[:-_MOST_WAITING]

    def conditions(self, site: Site, now_s: float) -> dict[str, str]:
        silent = [
            f"{spec.id} ({self._faults[spec.id]})" if spec.id in self._faults else spec.id
            for spec in site.bellwethers
            if now_s - self._heard_s.setdefault(spec.id, now_s) > spec.stale_after_s + spec.interval_s
        ]
        found = {}
        if silent:
            found["bellwether_silent"] = f"no usable reading has come from {_listed(silent, ', ')}"
        if self._odd:
            odd = [f"{name} is set aside: {why}" for name, why in self._odd.items()]
            found["odd_meter"] = _listed(odd, "; ")
        return found


def _listed(items: list[str], between: str) -> str:
    more = f" and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return between.join(items[:_MOST_NAMED]) + more
