"""Who has a shared Modbus link next: commands first, and a dead unit seldom."""

import asyncio
import heapq
import itertools
import time
from dataclasses import dataclass
from enum import IntEnum

# Units that do not answer may take about this share of a link's time from those that do.
_SHARE_OF_THE_SILENT = 0.15
_LONGEST_REST_S = 30.0


class Rank(IntEnum):
    """The seconds by which a request is taken to have come later than it did, so that none starves."""

    STEP = -60
    SETPOINT = -3
    POLL = 0


class Turns:
    def __init__(self) -> None:
        self._taken = False
        self._waiting: list[tuple[float, int, asyncio.Future[None]]] = []
        self._arrivals = itertools.count()

    async def take(self, rank: Rank) -> None:
        if not self._taken:
            self._taken = True
            return
        turn = asyncio.get_running_loop().create_future()
        heapq.heappush(self._waiting, (time.monotonic() + rank, next(self._arrivals), turn))
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self._pass_on()
            raise

    def give_up(self, rank: Rank) -> None:
        if rank is Rank.POLL or not self._waiting:
            self._pass_on()
        else:
            # A command's next request, such as the release of its pulse, gets in line first.
            asyncio.get_running_loop().call_soon(self._pass_on)

    def _pass_on(self) -> None:
        while self._waiting:
            turn = heapq.heappop(self._waiting)[2]
            if not turn.done():
                turn.set_result(None)
                return
        self._taken = False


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

    def resting(self, unit: int) -> str | None:
        """Its last failure, if it is not to be asked again yet."""
        silence = self._units.get(unit)
        return silence.reason if silence and time.monotonic() < silence.rests_until_s else None
