"""The plant on the wire: each point on its own link, in real time or in step with a daemon."""

import asyncio
import contextlib
import ipaddress
import json
import logging
import math
import signal
import sys
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, TextIO

from pydantic import ValidationError

from voltvar.errors import InputError
from voltvar.field.mqtt import Session
from voltvar.grid.shapes import DayChoice
from voltvar.site.measurements import Source
from voltvar.site.point_names import MEASURED
from voltvar.site.schema import Site
from voltvar.site.wiring import needs_broker, sources_of
from voltvar_sim._messages import compose
from voltvar_sim._stations import PROTOCOLS, endpoints, serving
from voltvar_sim.broker import embedded_broker
from voltvar_sim.disturbances import Disturbance, Disturbances
from voltvar_sim.engine import DAY_S
from voltvar_sim.meters import SimulatedMeter
from voltvar_sim.plant import Plant
from voltvar_sim.stepped import Action
from voltvar_sim.units import Received

log = logging.getLogger("voltvar.plant")

_REPEAT_TICK_S = 0.5
_DAEMON_GONE_S = 5.0
_MOST_NAMED = 8


@dataclass(frozen=True)
class Options:
    broker: bool = False
    wait_for_daemon: bool = False
    until_eof: bool = False
    """Stop when standard input closes, as it does when a parent process dies."""
    duration_s: float = math.inf
    """In the plant's own time."""
    record: TextIO | None = None
    """Takes one JSON object a line: each command received, and each change made to the circuit."""
    choice: DayChoice | None = None
    """Which of the circuit's days it runs."""


def midnight_s() -> float:
    """The start of today in UTC, where a plant with a clock of its own begins."""
    return time.time() // DAY_S * DAY_S


def require_loopback(site: Site) -> None:
    """Made-up readings must never reach a real broker, where a real controller might act on them."""
    for host in {site.mqtt.host, *(host for _, host, _ in endpoints(site))} - {"localhost"}:
        with contextlib.suppress(ValueError):
            if ipaddress.ip_address(host).is_loopback:
                continue
        raise InputError(f"the simulator runs on loopback only, and the site names {host}")


class Service:
    def __init__(self, site: Site, options: Options) -> None:
        require_loopback(site)
        self._options = options
        self._prefix = f"{site.topic_prefix}/plant"
        start_s = 3600 * site.plant.start_hour if site.plant else 0.0
        self.plant = Plant(site, midnight_s() + start_s, self._write_record, options.choice)
        self.disturbances = Disturbances(self.plant)
        self._session = Session(site.mqtt, self._receive)
        self._keeps_own_time = self.plant.settings.speed != 1 or options.wait_for_daemon
        self._needs_broker = needs_broker(site) or self._keeps_own_time
        # Disturbances come by MQTT, so a broker that the site names is tried even where no reading needs it.
        self._tries_broker = self._needs_broker or options.broker or "mqtt" in site.model_fields_set
        self._sources = {spec.id: sources_of(spec) for spec in (*site.metered(), *site.bellwethers)}
        self._answered = asyncio.Event()
        self._daemon_heard_s = -math.inf

    async def run(self) -> None:
        """Until the duration is over, or SIGTERM or SIGINT."""
        mqtt, loop = self.plant.site.mqtt, asyncio.get_running_loop()
        async with contextlib.AsyncExitStack() as stack:
            if self._options.broker:
                await stack.enter_async_context(embedded_broker(mqtt.host, mqtt.port))
            await stack.enter_async_context(
                serving(self.plant, self.disturbances.unplugged, self._write_record)
            )
            topics = [f"{self._prefix}/answer", f"{self._prefix}/disturb"]
            session = asyncio.create_task(
                self._session.run(topics) if self._tries_broker else asyncio.Event().wait()
            )
            stepping = asyncio.create_task(self._keep_stepping())
            for number in (signal.SIGTERM, signal.SIGINT):
                loop.add_signal_handler(number, stepping.cancel)
            if self._options.until_eof:
                loop.add_reader(sys.stdin, stepping.cancel)
            else:
                self._announce()
            done, running = await asyncio.wait([session, stepping], return_when=asyncio.FIRST_COMPLETED)
            for task in running:
                task.cancel()
            await asyncio.gather(*running, return_exceptions=True)
            for task in done:
                if not task.cancelled():
                    task.result()

    def _announce(self) -> None:
        site, settings = self.plant.site, self.plant.settings
        for (protocol, host, port), names in endpoints(site).items():
            listed = ", ".join(names) if len(names) <= _MOST_NAMED else f"{len(names)} devices"
            log.info("listening for %s on %s:%d: %s", PROTOCOLS[protocol], host, port, listed)
        if self._options.broker:
            log.info("an MQTT broker is listening on %s:%d", site.mqtt.host, site.mqtt.port)
        pace = "in real time" if settings.speed == 1 else f"at {settings.speed:g} times real time"
        log.info(
            "the simulated %s is running, %s. Start `voltvar run` on the same site; Ctrl-C ends this",
            site.name,
            pace,
        )

    async def _keep_stepping(self) -> None:
        plant, told = self.plant, None
        period_s = plant.settings.step_s / plant.settings.speed
        due_s = time.monotonic()
        while plant.engine.elapsed_s < self._options.duration_s:
            self.disturbances.advance()
            plant.advance()
            await (self._tick() if self._keeps_own_time else self._publish(time.time()))
            if (fault := self._session.fault) != told and self._session.attempts and self._needs_broker:
                log.warning("%s", f"{fault} (--broker starts one)" if fault else "connected to the broker")
                told = fault
            # After a stall it goes on from where it is, rather than racing to catch up.
            due_s = max(due_s + period_s, time.monotonic())
            await asyncio.sleep(due_s - time.monotonic())

    async def _publish(self, wall_s: float) -> None:
        for topic, message in compose(self._on_the_broker(), wall_s).items():
            await self._session.publish(topic, json.dumps(message))

    def _on_the_broker(self) -> Iterator[tuple[Source, Any, SimulatedMeter | None]]:
        plant = self.plant
        for meter in plant.meters.sending:
            name = meter.spec.id
            for source in () if meter.silent else self._sources[name]:
                yield source, meter.value(source.name), meter
        for name, equipment in (*plant.drives.items(), *plant.inverters.items()):
            for source in self._sources[name]:
                # `q_kvar` names both a setpoint and a measurement, and only the meter gives the latter.
                if source.name not in MEASURED.values():
                    yield source, equipment.shown(source.name), None

    async def _tick(self) -> None:
        """Publish the step, and again until the daemon is done with it, for as long as one is there."""
        self._answered.clear()
        while True:
            await self._publish(self.plant.wall_s)
            await self._session.publish(f"{self._prefix}/tick", json.dumps({"time_s": self.plant.wall_s}))
            present = time.monotonic() - self._daemon_heard_s < _DAEMON_GONE_S
            if not (present or self._options.wait_for_daemon):
                return
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_REPEAT_TICK_S):
                    await self._answered.wait()
                return

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if retained:
            return
        try:
            if topic.endswith("/answer"):
                self._daemon_heard_s = time.monotonic()
                if json.loads(payload[:200])["done_s"] == self.plant.wall_s:
                    self._answered.set()
            else:
                self.disturbances.begin(Disturbance.model_validate_json(payload))
        except (ValueError, TypeError, KeyError, ValidationError, InputError) as error:
            log.warning("a message on %s was ignored: %s", topic, " ".join(str(error).split())[:300])

    def _write_record(self, entry: Action | Received) -> None:
        if record := self._options.record:
            kind = "action" if isinstance(entry, Action) else "command"
            times = {"time_s": self.plant.engine.elapsed_s, "wall_s": time.time()}
            fields = {key: None if value != value else value for key, value in asdict(entry).items()}
            print(json.dumps({"kind": kind, **times, **fields}), file=record, flush=True)
