"""Keeping step with a simulated plant that runs faster than real time.

The plant publishes its readings, then a tick, and repeats both until the daemon has answered that tick.
"""

import asyncio
import json
import math
from collections.abc import Awaitable, Callable

from voltvar.daemon.clock import Clock
from voltvar.field.mqtt import Session

_SILENCE_S = 3.0


class Ticks:
    def __init__(self, prefix: str, clock: Clock, cycle: Callable[[], Awaitable[None]]) -> None:
        self.topic = f"{prefix}/plant/tick"
        self._answer_topic = f"{prefix}/plant/answer"
        self._clock = clock
        self._cycle = cycle
        self._latest_s = math.nan
        self._news = asyncio.Event()

    def receive(self, payload: bytes, retained: bool) -> None:
        try:
            wall_s = float(json.loads(payload[:200])["time_s"])
        except (ValueError, TypeError, KeyError, OverflowError):
            return
        if not retained and 0 <= wall_s < 1e11:
            self._latest_s = wall_s
            self._news.set()

    async def run(self, session: Session) -> None:
        done_s = None
        while True:
            try:
                async with asyncio.timeout(_SILENCE_S):
                    await self._news.wait()
            except TimeoutError:
                if self._clock.following:
                    self._clock.run_free()
                continue
            self._news.clear()
            wall_s, joining = self._latest_s, not self._clock.following
            self._clock.follow(wall_s)
            # On joining, this tick's readings were judged by the wrong clock: wait for them to be repeated.
            if not joining and wall_s != done_s:
                cycle = asyncio.ensure_future(self._cycle())
                try:
                    while not (await asyncio.wait([cycle], timeout=_SILENCE_S / 3))[0]:
                        await session.publish(self._answer_topic, json.dumps({"done_s": done_s}))
                    cycle.result()
                finally:
                    cycle.cancel()
                done_s = wall_s
            await session.publish(self._answer_topic, json.dumps({"done_s": done_s}))
