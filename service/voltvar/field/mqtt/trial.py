"""The probe's side of MQTT: connecting just as the daemon does, and hearing each meter once."""

import asyncio
import contextlib
import re
import time
from collections.abc import AsyncIterator, Iterator
from typing import Any

from voltvar.control.signals import Fault, Reading
from voltvar.field.mqtt.intake import Intake
from voltvar.field.mqtt.session import Handler, Session
from voltvar.site.schema import Site
from voltvar.site.wiring import needs_broker

_POLL_S = 0.05
# A broker that cannot take a message hangs up on it, without a word.
_HANGS_UP_WITHIN_S = 0.25
_LONGEST_WAIT_S = 60.0
_PLAINER: tuple[dict[str, Any], ...] = ({"retain": False}, {"qos": 0}, {"retain": False, "qos": 0})
_TIME_KEY = re.compile(r"time|stamp|date|^ts$|^t$|_ts$", re.IGNORECASE)

Heard = dict[str, Reading | Fault | str]
"""By meter. Text is a remark on one whose silence is no fault."""


@contextlib.asynccontextmanager
async def listen(site: Site, intake: Intake) -> AsyncIterator[tuple[str | None, Heard]]:
    """Gives what is wrong with the broker, and what was heard. The intake is fed until the block ends."""
    if not needs_broker(site):
        yield None, {}
        return
    heard: Heard = {}

    def hear(topic: str, payload: bytes, retained: bool) -> None:
        for name, result in intake.accept(topic, payload, retained, time.monotonic(), time.time()):
            if not isinstance(heard.get(name), Reading):
                heard[name] = result

    specs = [spec for spec in site.metered() if intake.feeds(spec.id)]
    longest_s = min(max((spec.stale_after_s for spec in specs), default=0.0), _LONGEST_WAIT_S)
    async with _connected(site, {}, hear, intake.topics) as session:
        trouble, until_s = session.fault, time.monotonic() + longest_s
        while not trouble and time.monotonic() < until_s:
            now_s = time.monotonic()
            if not any(
                isinstance(heard.get(spec.id), Fault)
                or any(feed.problem(now_s, spec.stale_after_s) for feed in intake.feeds(spec.id))
                for spec in specs
            ):
                break
            await asyncio.sleep(_POLL_S)
        silence = Fault(trouble or f"nothing came within {longest_s:g} s")
        found = {spec.id: heard.get(spec.id, silence) for spec in specs if intake.makes_readings(spec.id)}
        found |= {each.id: heard.get(each.id, "none yet; it reports slowly") for each in site.bellwethers}
        yield trouble and trouble + await _advice(site), found


def remarks_on(intake: Intake, device: str) -> list[str]:
    """What works now, and may mislead later."""
    remarks = []
    for feed in intake.feeds(device):
        if feed.last_message is not None and not feed.stamped:
            keys = [key for key in _keys(feed.last_message) if _TIME_KEY.search(key.rpartition(".")[2])]
            advice = f" (try time_path: {keys[0]})" if keys else ""
            remarks.append(f"no time is read on {feed.topic}, so an old message would pass for new{advice}")
        remarks += [
            f"{name} is taken by its place in a list; choose it with [{label}]"
            for name, label in feed.labels.items()
        ]
    return list(dict.fromkeys(remarks))


@contextlib.asynccontextmanager
async def _connected(
    site: Site, changes: dict[str, Any], handler: Handler, topics: set[str]
) -> AsyncIterator[Session]:
    """Under another id and topic than the daemon's, so that a running one is not disturbed."""
    client_id = site.mqtt.client_id and f"{site.mqtt.client_id}-probe"
    settings = site.mqtt.model_copy(update=changes | {"client_id": client_id})
    session = Session(settings, handler, f"{site.topic_prefix}/probe", on_trial=True)
    running = asyncio.create_task(session.run(topics))
    try:
        while not (session.attempts or running.done()):  # noqa: ASYNC110
            await asyncio.sleep(_POLL_S)
        await asyncio.sleep(0 if session.fault else _HANGS_UP_WITHIN_S)
        yield session
    finally:
        running.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await running


async def _advice(site: Site) -> str:
    for changes in _PLAINER:
        if any(getattr(site.mqtt, key) != value for key, value in changes.items()):
            async with _connected(site, changes, lambda *_: None, set()) as session:
                if session.fault is None:
                    keys = " and ".join(f"{key}: {str(value).lower()}" for key, value in changes.items())
                    return f"; it connects with {keys} under mqtt"
    return ""


def _keys(message: Any, prefix: str = "", depth: int = 3) -> Iterator[str]:
    for key, value in message.items() if isinstance(message, dict) and depth else ():
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.", depth - 1)
        else:
            yield f"{prefix}{key}"
