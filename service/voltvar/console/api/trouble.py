"""The demo's trouble panel. No other daemon has this route."""

from collections.abc import Iterable
from typing import Annotated, Literal

from fastapi import APIRouter
from pydantic import Field

from voltvar.console.api.needs import Body, Done, Operator, TheDaemon
from voltvar.control.signals import Event, Refused
from voltvar.site.base import Name
from voltvar.site.devices import Metered

router = APIRouter(prefix="/api/demo", tags=["demo"])

_WORDS = {
    "cloud": "clouds",
    "load": "a step in the load",
    "trip": "a generator's trip",
    "stuck": "a stuck drive",
    "link": "a lost link",
}


class Trouble(Body):
    """With no `device` it strikes all that it can."""

    kind: Literal["cloud", "load", "trip", "stuck", "link"]
    device: Name | None = None
    duration_s: Annotated[float, Field(ge=0, le=86400, description="0 ends it.")] = 60


@router.post("/trouble")
async def bring_trouble(user: Operator, trouble: Trouble, daemon: TheDaemon) -> Done:
    """Tell the simulated plant to bring clouds, a load step, a trip, a stuck drive or a lost link."""
    site, device = daemon.site, trouble.device
    targets: dict[str, Iterable[Metered]] = {
        "cloud": [unit for unit in site.generators if unit.kind == "pv"],
        "load": [],
        "trip": site.generators,
        "stuck": site.stepped(),
        "link": (*site.stepped(), *site.generators),
    }
    if device is not None and device not in [spec.id for spec in targets[trouble.kind]]:
        raise Refused(f"{trouble.kind} cannot strike {device}")
    if daemon.session.fault:
        raise Refused(daemon.session.fault)
    await daemon.session.publish(f"{site.topic_prefix}/plant/disturb", trouble.model_dump_json())
    summary = f"simulating {_WORDS[trouble.kind]} for {trouble.duration_s / 60:.3g} min of the plant's time"
    daemon.station.note(Event("demo", device, summary, user))
    return Done(summary=summary)
