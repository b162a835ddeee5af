"""The journal: the event log and the trends. Each query has its own connection, in a thread."""

import asyncio
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated, TypeVar

from fastapi import APIRouter, HTTPException, Query, Response

from voltvar.console.api.needs import VIEWER, Body, TheDaemon
from voltvar.console.api.state import json_response
from voltvar.daemon.journal import Entry, JournalReader
from voltvar.daemon.service import Daemon
from voltvar.errors import InputError
from voltvar.tables.write import csv_text

router = APIRouter(prefix="/api", tags=["history"], dependencies=[VIEWER])

_MOST_LISTED = 5000
_MOST_EXPORTED = 50_000
_MOST_SAMPLES = 1500
_LONGEST_TREND_S = 7 * 86400
# However many ask, the journal takes one thread, and logins and scrapes never queue behind it.
_READER = ThreadPoolExecutor(1, "journal")

_Result = TypeVar("_Result")


class LogQuery(Body):
    text: Annotated[str, Query(max_length=200, description="Found in any letter case.")] = ""
    kind: Annotated[str | None, Query(max_length=40)] = None
    device: Annotated[str | None, Query(max_length=80)] = None
    since_s: float = 0.0
    until_s: float | None = None
    routine_setpoints: Annotated[bool, Query(description="Also the controller's own setpoints.")] = False

    def run(self, journal: JournalReader, limit: int) -> list[Entry]:
        return journal.log(
            text=self.text,
            kind=self.kind,
            device=self.device,
            since_s=self.since_s,
            until_s=math.inf if self.until_s is None else self.until_s,
            routine_setpoints=self.routine_setpoints,
            limit=limit,
        )


class Page(LogQuery):
    limit: Annotated[int, Query(ge=1, le=_MOST_LISTED)] = 200


@dataclass(frozen=True)
class Events:
    entries: list[Entry]
    more: bool


@dataclass(frozen=True)
class Sample:
    time_s: float
    v_pct: float
    wanted_pct: float | None
    p_kw: float | None
    q_kvar: float | None
    position: int | None


@dataclass(frozen=True)
class Trend:
    step_s: float
    samples: list[Sample]


@router.get("/events", response_model=Events)
async def events(daemon: TheDaemon, page: Annotated[Page, Query()]) -> Response:
    """Events and commands, the newest first, each with who gave it."""
    entries = await _read(daemon, lambda journal: page.run(journal, page.limit + 1))
    return await json_response(Events(entries[: page.limit], len(entries) > page.limit))


@router.get("/events.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
async def export(daemon: TheDaemon, search: Annotated[LogQuery, Query()]) -> Response:
    """All that the search finds, with times in UTC."""
    text = await _read(daemon, lambda journal: _as_csv(search.run(journal, _MOST_EXPORTED + 1)))
    headers = {"Content-Disposition": 'attachment; filename="events.csv"'}
    return Response(text, media_type="text/csv", headers=headers)


@router.get("/trend", response_model=Trend)
async def trend(
    daemon: TheDaemon, device: str, span_s: Annotated[float, Query(gt=0, le=_LONGEST_TREND_S)] = 3600
) -> Response:
    """A device's one-minute samples up to now. A long span takes every few minutes' sample."""
    if device not in daemon.station.controller.points:
        raise HTTPException(404, "there is no such device")
    since_s, stride = daemon.clock.wall_s() - span_s, math.ceil(span_s / 60 / _MOST_SAMPLES)

    def samples(journal: JournalReader) -> list[Sample]:
        minutes = (m for m in journal.minutes(device, since_s) if m.time_s // 60 % stride == 0)
        return [Sample(m.time_s, m.v_pct, m.wanted_pct, m.p_kw, m.q_kvar, m.position) for m in minutes]

    return await json_response(Trend(60.0 * stride, await _read(daemon, samples)))


async def _read(daemon: Daemon, query: Callable[[JournalReader], _Result]) -> _Result:
    folder = daemon.site.state_dir

    def run() -> _Result:
        with JournalReader.open(folder) as journal:
            return query(journal)

    try:
        return await asyncio.get_running_loop().run_in_executor(_READER, run)
    except InputError as error:
        raise HTTPException(503, f"the journal {error.cause}") from None


def _as_csv(entries: list[Entry]) -> bytes:
    if len(entries) > _MOST_EXPORTED:
        raise HTTPException(422, f"an export holds at most {_MOST_EXPORTED} entries; narrow the search")
    rows = (
        (
            datetime.fromtimestamp(e.time_s, UTC).isoformat(timespec="milliseconds"),
            e.kind,
            e.device,
            e.user,
            e.text,
        )
        for e in entries
    )
    # The mark tells a spreadsheet that the names are in UTF-8.
    return csv_text(("time", "kind", "device", "user", "text"), rows).encode("utf-8-sig")
