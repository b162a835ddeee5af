"""Who has a shared link next: steps, then setpoints, then polls."""

import asyncio
import contextlib
import heapq
import itertools
import time
from collections.abc import AsyncIterator
from enum import IntEnum

from voltvar.site.point_names import PULSES


class Rank(IntEnum):
    """The seconds by which a request is taken to have come later than it did, so that none starves."""

    STEP = -60
    SETPOINT = -3
    POLL = 0

    @classmethod
    def of_writing(cls, point: str) -> "Rank":
        return (
            cls.STEP if point in (*PULSES, "target") else cls.POLL if point == "heartbeat" else cls.SETPOINT
        )


class Turns:
    def __init__(self) -> None:
        self._taken = False
        self._waiting: list[tuple[float, int, asyncio.Future[None]]] = []
        self._arrivals = itertools.count()

    @contextlib.asynccontextmanager
    async def turn(self, rank: Rank) -> AsyncIterator[None]:
        await self._take(rank)
        try:
            yield
        finally:
            self._give_up(rank)

    async def _take(self, rank: Rank) -> None:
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

    def _give_up(self, rank: Rank) -> None:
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
