"""The conformity indices of the last week, kept up from the journal's ten-minute records."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Mapping
from typing import get_args

from voltvar.daemon.journal import JournalReader
from voltvar.daemon.station import Station
from voltvar.errors import InputError
from voltvar.site.schema import Site
from voltvar.studies.conformity.live import LiveConformity
from voltvar.studies.conformity.standards import INTERVAL_S, WEEK_READINGS, Indices, StandardName, standard

log = logging.getLogger("voltvar")

# Each point costs 50 kB, and some milliseconds every ten minutes.
MOST_POINTS = 200
_REFRESH_S = 60.0
_LOOK_EVERY_S = 1.0


class _Point:
    def __init__(self, nominal_kv: float) -> None:
        self.read_to_s = -math.inf
        self.weeks: list[LiveConformity] = []
        for name in get_args(StandardName):
            # A standard may have no limits for this voltage.
            with contextlib.suppress(InputError):
                self.weeks.append(LiveConformity(standard(name, 1000 * nominal_kv)))


class Conformity:
    """By every standard, at each tap changer's bus and each meter. The work is done in a thread."""

    def __init__(self, station: Station) -> None:
        self.indices: Mapping[str, tuple[Indices, ...]] = {}
        self._station = station
        self._points: dict[tuple[str, float], _Point] = {}

    async def keep_up(self) -> None:
        """Until cancelled."""
        done = None
        while True:
            site, wall_s = self._station.site, self._station.clock.wall_s()
            if (due := (id(site), wall_s // _REFRESH_S)) != done:
                done = due
                try:
                    self.indices = await asyncio.to_thread(self._read, site, wall_s)
                except InputError as error:
                    log.warning("the conformity indices are not up to date: %s", error)
            await asyncio.sleep(_LOOK_EVERY_S)

    def _read(self, site: Site, wall_s: float) -> dict[str, tuple[Indices, ...]]:
        keys = [(spec.id, spec.nominal_kv) for spec in (*site.tap_changers, *site.meters)[:MOST_POINTS]]
        self._points = {key: self._points.get(key) or _Point(key[1]) for key in keys}
        week_ago_s = wall_s - (WEEK_READINGS + 1) * INTERVAL_S
        with JournalReader.open(site.state_dir) as journal:
            for (name, _), point in self._points.items():
                for record in journal.ten_minutes(name, max(point.read_to_s + 1, week_ago_s)):
                    if record.time_s > wall_s:
                        break
                    point.read_to_s = record.time_s
                    for week in point.weeks:
                        week.add_ten_minutes(record.time_s, (record.a_pct, record.b_pct, record.c_pct))
        return {
            name: tuple(week.indices(wall_s) for week in point.weeks)
            for (name, _), point in self._points.items()
        }
