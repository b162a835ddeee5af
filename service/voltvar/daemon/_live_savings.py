"""The saving, kept up to date for the console and the metrics without ever holding up the relays.

The model's estimates are read from the journal in a thread. The trial's analysis takes seconds and much
memory, so it is `voltvar savings` itself, run seldom, in a process of its own and at the lowest priority.
"""

import asyncio
import contextlib
import logging
import math
import os
import sys
import time
from dataclasses import dataclass

from pydantic import TypeAdapter, ValidationError

from voltvar.daemon.journal import EstimatedSaving, JournalReader
from voltvar.daemon.station import Station
from voltvar.errors import InputError
from voltvar.site.schema import Prices, Site

log = logging.getLogger("voltvar")

_DAY_S = 86400.0
_READ_EVERY_S = 10.0
_ANALYSE_EVERY_S = 3600.0
_ANALYSIS_TIMEOUT_S = 600.0
_NICENESS = 19


@dataclass(frozen=True)
class TrialArm:
    """Plain means, over the time for which the trial was on, or off."""

    hours: float
    mean_kw: float
    peak_kw: float
    mean_v_pct: float
    operations_per_day: float | None
    within_limits_pct: float


@dataclass(frozen=True)
class TrialFinding:
    """What `voltvar savings` found, or the `error` that says why it has nothing yet."""

    error: str | None = None
    energy_saved_pct: float | None = None
    interval_pct: tuple[float, float] | None = None
    distinct_from_zero: bool = False
    more_days: int | None = None
    cvr_factor: float | None = None
    conclusion: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    on: TrialArm | None = None
    off: TrialArm | None = None


def price_per_kwh(site: Site) -> float:
    return (site.supervisor.prices if site.supervisor else Prices()).kwh


class LiveSavings:
    def __init__(self, station: Station) -> None:
        self.last_day: list[EstimatedSaving] = []
        self.finding: TrialFinding | None = None
        """None while the journal holds no trial."""
        self.analysed_wall_s: float | None = None
        self._station = station
        self._analysed_to_s = -math.inf
        self._due_s = -math.inf

    async def keep_up(self) -> None:
        while True:
            try:
                self.last_day, newest_s = await asyncio.to_thread(self._read, self._station.clock.wall_s())
                if newest_s > self._analysed_to_s and time.monotonic() >= self._due_s:
                    self._analysed_to_s, self._due_s = newest_s, time.monotonic() + _ANALYSE_EVERY_S
                    self.finding, self.analysed_wall_s = await self._analyse(), self._station.clock.wall_s()
            except (InputError, OSError) as error:
                log.debug("the saving was not brought up to date: %s", error)
            await asyncio.sleep(_READ_EVERY_S)

    def _read(self, wall_s: float) -> tuple[list[EstimatedSaving], float]:
        """The last day's estimates, and the time of the trial's newest record."""
        with JournalReader.open(self._station.site.state_dir) as journal:
            return journal.estimated_savings(wall_s - _DAY_S), journal.trial_recorded_to_s()

    async def _analyse(self) -> TrialFinding:
        site = self._station.site
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "voltvar", "savings", str(site.state_dir.absolute())),
            *("--price", repr(price_per_kwh(site)), "--json"),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.DEVNULL,
        )
        try:
            with contextlib.suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, process.pid, _NICENESS)
            printed, _ = await asyncio.wait_for(process.communicate(), _ANALYSIS_TIMEOUT_S)
            return TypeAdapter(TrialFinding).validate_json(printed)
        except (TimeoutError, ValidationError):
            return TrialFinding("the analysis did not finish; run `voltvar savings` to see why")
        finally:
            if process.returncode is None:
                process.kill()
                await process.wait()
