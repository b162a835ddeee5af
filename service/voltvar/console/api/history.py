"""The journal: the event log and the trends. Each query has its own connection, in a thread."""

import asyncio
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Annotated, TypeVar

from fastapi import APIRouter, HTTPException, Query, Response

from voltvar.console.api.needs import VIEWER, Body, TheDaemon
from voltvar.console.api.state import json_response
from voltvar.daemon.journal import SITE_QUANTITIES, Entry, JournalReader
from voltvar.daemon.sentences import as_sentence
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
_Span = Annotated[float, Query(gt=0, le=_LONGEST_TREND_S)]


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
class ToldEntry(Entry):
    """`text` is as the journal has it, for programs, and `sentence` is for people."""

    sentence: str


@dataclass(frozen=True)
class Events:
    entries: Sequence[ToldEntry]
    more: bool


@dataclass(frozen=True)
class TrendSample:
    """The first readings of `step_s` seconds, and the lowest and the highest voltage within them."""

    time_s: float
    v_pct: float
    wanted_pct: float | None
    p_kw: float | None
    q_kvar: float | None
    position: int | None
    low_pct: float | None = None
    high_pct: float | None = None


@dataclass(frozen=True)
class JournalledStep:
    time_s: float
    from_position: int
    to_position: int


@dataclass(frozen=True)
class Trend:
    step_s: float
    samples: list[TrendSample]
    steps: list[JournalledStep] = field(default_factory=list)


@dataclass(frozen=True)
class SiteTrend:
    """For each quantity, (time, lowest, highest) of the supervisor's estimates in each `step_s` seconds."""

    step_s: float
    ranges: dict[str, list[tuple[float, float, float]]]


@router.get("/events", response_model=Events)
async def events(daemon: TheDaemon, page: Annotated[Page, Query()]) -> Response:
    """Events and commands, the newest first, each with who gave it."""
    ids = tuple(daemon.station.controller.points)
    entries = await read_journal(daemon, lambda journal: _told(page.run(journal, page.limit + 1), ids))
    return await json_response(Events(entries[: page.limit], len(entries) > page.limit))


@router.get("/events.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
async def export(daemon: TheDaemon, search: Annotated[LogQuery, Query()]) -> Response:
    """All that the search finds, with times in UTC."""
    text = await read_journal(daemon, lambda journal: _as_csv(search.run(journal, _MOST_EXPORTED + 1)))
    headers = {"Content-Disposition": 'attachment; filename="events.csv"'}
    return Response(text, media_type="text/csv", headers=headers)


@router.get("/trend", response_model=Trend)
async def trend(daemon: TheDaemon, device: str, span_s: _Span = 3600) -> Response:
    """A device's one-minute samples and its steps. A long span is thinned, but keeps its extremes."""
    if device not in daemon.station.controller.points:
        raise HTTPException(404, "there is no such device")
    since_s, step_s = _stretch(daemon, span_s)

    def query(journal: JournalReader) -> Trend:
        minutes, excursions = journal.minutes(device, since_s), journal.extremes(device, "v_pct", since_s)
        seen = [(m.time_s, m.v_pct, m.v_pct) for m in minutes] + [each[2:] for each in excursions]
        ranges = _ranges(seen, step_s)
        firsts = {minute.time_s // step_s * step_s: minute for minute in reversed(minutes)}
        samples = [
            TrendSample(m.time_s, m.v_pct, m.wanted_pct, m.p_kw, m.q_kvar, m.position, *ranges[start_s])
            for start_s, m in reversed(firsts.items())
        ]
        return Trend(step_s, samples, [JournalledStep(*step) for step in journal.steps(device, since_s)])

    return await json_response(await read_journal(daemon, query))


@router.get("/trend/site", response_model=SiteTrend)
async def site_trend(daemon: TheDaemon, span_s: _Span = 3600) -> Response:
    """The customers' lowest and highest voltage, the load and the losses, all as estimated."""
    since_s, step_s = _stretch(daemon, span_s)

    def query(journal: JournalReader, quantity: str) -> list[tuple[float, float, float]]:
        ranges = _ranges((each[2:] for each in journal.extremes("", quantity, since_s)), step_s)
        return [(start_s, *ends) for start_s, ends in ranges.items()]

    found = await read_journal(daemon, lambda journal: {q: query(journal, q) for q in SITE_QUANTITIES})
    return await json_response(SiteTrend(step_s, found))


def _told(entries: list[Entry], ids: tuple[str, ...]) -> list[ToldEntry]:
    def told(entry: Entry) -> str:
        sentence, first = as_sentence(entry.kind, entry.text), entry.text.partition(" ")[0].rstrip(":,")
        # An id that is also a word keeps its letter case.
        return (
            first + sentence[len(first) :]
            if first in ids and sentence.lower().startswith(first)
            else sentence
        )

    return [ToldEntry(**vars(entry), sentence=told(entry)) for entry in entries]


def _stretch(daemon: Daemon, span_s: float) -> tuple[float, float]:
    """When a span begins, at a whole minute, and the seconds between its samples."""
    return (daemon.clock.wall_s() - span_s) // 60 * 60, 60.0 * math.ceil(span_s / 60 / _MOST_SAMPLES)


def _ranges(seen: Iterable[tuple[float, float, float]], step_s: float) -> dict[float, tuple[float, float]]:
    ranges: dict[float, tuple[float, float]] = {}
    for time_s, low, high in seen:
        start_s = time_s // step_s * step_s
        lowest, highest = ranges.get(start_s, (low, high))
        ranges[start_s] = (min(lowest, low), max(highest, high))
    return ranges


async def read_journal(daemon: Daemon, query: Callable[[JournalReader], _Result]) -> _Result:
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
