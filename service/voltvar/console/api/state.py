"""The present state."""

import asyncio
from dataclasses import dataclass

from fastapi import APIRouter, Response
from pydantic_core import to_json

from voltvar.console.api.needs import VIEWER, TheDaemon
from voltvar.console.diagram_views import Diagram, FeederState
from voltvar.console.site_view import SiteView, site_view
from voltvar.daemon.service import Daemon
from voltvar.studies.conformity.standards import FIGURE_LABELS, WEEK_READINGS

router = APIRouter(prefix="/api", tags=["state"], dependencies=[VIEWER])


@dataclass(frozen=True)
class ConformityVerdict:
    """With no readings there is none, and `figures` is empty. Until `complete` it is provisional."""

    device: str
    standard: str
    title: str
    caveat: str | None
    readings: int
    complete: bool
    conforms: bool | None
    figures: dict[str, float]


@dataclass(frozen=True)
class ConformityVerdicts:
    week_readings: int
    figure_labels: dict[str, str]
    verdicts: list[ConformityVerdict]


async def json_response(data: object) -> Response:
    """For large replies, which FastAPI would validate and encode on the relays' event loop."""
    text = await asyncio.to_thread(to_json, data, inf_nan_mode="null")
    return Response(text, media_type="application/json")


@router.get("/status", response_model=SiteView)
async def status(daemon: TheDaemon) -> Response:
    """Every device, alarm and proposal, with the supervisor's estimate and the plan ahead."""
    return await json_response(site_view(daemon))


@router.get("/diagram", response_model=Diagram | None)
async def diagram(daemon: TheDaemon) -> Response:
    """The one-line diagram. Null until a supervisor has drawn it."""
    return _picture(daemon, "diagram")


@router.get("/feeder", response_model=FeederState | None)
async def feeder(daemon: TheDaemon) -> Response:
    """The estimated voltage of each of the diagram's buses, and its distance from the supply."""
    return _picture(daemon, "feeder")


@router.get("/conformity", response_model=ConformityVerdicts)
async def conformity(daemon: TheDaemon) -> Response:
    """The last week's indices at each tap changer and meter, by PRODIST, ANSI C84.1 and EN 50160."""
    verdicts = [
        ConformityVerdict(
            name,
            each.standard.name,
            each.standard.title,
            each.standard.caveat,
            each.readings,
            each.complete,
            each.conforms if each.readings else None,
            each.figures if each.readings else {},
        )
        for name, every in daemon.metrics.conformity.indices.items()
        for each in every
    ]
    return await json_response(ConformityVerdicts(WEEK_READINGS, FIGURE_LABELS, verdicts))


def _picture(daemon: Daemon, part: str) -> Response:
    advice = daemon.station.supervision.latest if daemon.site.supervisor else None
    return Response(
        advice.picture[part] if advice and advice.picture else "null", media_type="application/json"
    )
