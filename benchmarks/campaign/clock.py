"""Time as the judge counts it: without what the machine withheld from the processes that it judges."""

import asyncio
import contextlib
import os
import time
from pathlib import Path

# The waits of two processes can overlap, so their sum may be more than all the time there was.
_SLOWEST = 0.2


class FairClock:
    """It all but stands still while a watched process is ready to run and waits for a core.

    So a busy machine makes the campaign longer, but is not taken for a slow daemon.
    """

    def __init__(self):
        self.withheld_s = 0.0
        self._ticked_s = time.monotonic()
        self._now_s = 0.0
        self._waited_s = {}

    def now_s(self):
        return self._now_s

    def tick(self, pids):
        waited_s = {pid: _waited_s(pid) for pid in (os.getpid(), *pids)}
        lost_s = sum(max(each - self._waited_s.get(pid, 0.0), 0.0) for pid, each in waited_s.items())
        ticked_s = time.monotonic()
        passed_s = ticked_s - self._ticked_s
        lost_s = min(lost_s, (1 - _SLOWEST) * passed_s)
        self.withheld_s += lost_s
        self._now_s += passed_s - lost_s
        self._waited_s, self._ticked_s = waited_s, ticked_s

    async def sleep(self, seconds):
        await self.until(lambda: False, seconds)

    async def until(self, condition, timeout_s):
        """Returns the condition's last value."""
        deadline_s = self._now_s + timeout_s
        while True:
            if (found := condition()) or self._now_s >= deadline_s:
                return found
            await asyncio.sleep(0.1)


def _waited_s(pid):
    with contextlib.suppress(OSError, IndexError):
        return int(Path(f"/proc/{pid}/schedstat").read_text().split()[1]) / 1e9
    return 0.0
