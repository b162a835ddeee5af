"""The plant on the wire: meters over MQTT, devices over Modbus, in real time or in step with a daemon."""

import asyncio
import contextlib
import ipaddress
import json
import logging
import math
import signal
import sys
import time
from dataclasses import asdict, dataclass
from typing import TextIO

from pydantic import ValidationError

from voltvar.errors import InputError
from voltvar.field.mqtt import Session
from voltvar.site.schema import Site
from voltvar_sim.broker import embedded_broker
from voltvar_sim.disturbances import Disturbance, Disturbances
from voltvar_sim.engine import DAY_S
from voltvar_sim.modbus import serve_devices
from voltvar_sim.plant import Plant
from voltvar_sim.stepped import Action
from voltvar_sim.units import Received

log = logging.getLogger("voltvar.plant")

_REPEAT_TICK_S = 0.5
_DAEMON_GONE_S = 5.0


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


def midnight_s() -> float:
    """The start of today in UTC, where a plant with a clock of its own begins."""
    return time.time() // DAY_S * DAY_S


def require_loopback(site: Site) -> None:
    """Made-up readings must never reach a real broker, where a real controller might act on them."""
    units = [*(spec.modbus for spec in site.stepped()), *(spec.modbus for spec in site.generators)]
    for host in {site.mqtt.host, *(unit.host for unit in units if unit)} - {"localhost"}:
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
        self.plant = Plant(site, midnight_s() + start_s, self._write_record)
        self.disturbances = Disturbances(self.plant)
        self._session = Session(site.mqtt, self._receive)
        self._keeps_own_time = self.plant.settings.speed != 1 or options.wait_for_daemon
        self._answered = asyncio.Event()
        self._daemon_heard_s = -math.inf

    async def run(self) -> None:
        """Until the duration is over, or SIGTERM or SIGINT."""
        mqtt, loop = self.plant.site.mqtt, asyncio.get_running_loop()
        async with contextlib.AsyncExitStack() as stack:
            if self._options.broker:
                await stack.enter_async_context(embedded_broker(mqtt.host, mqtt.port))
            for server in await serve_devices(self.plant, self.disturbances.unplugged, self._write_record):
                stack.push_async_callback(server.shutdown)
            session = asyncio.create_task(
                self._session.run([f"{self._prefix}/answer", f"{self._prefix}/disturb"])
            )
            stepping = asyncio.create_task(self._keep_stepping())
            for number in (signal.SIGTERM, signal.SIGINT):
                loop.add_signal_handler(number, stepping.cancel)
            if self._options.until_eof:
                loop.add_reader(sys.stdin, stepping.cancel)
            done, running = await asyncio.wait([session, stepping], return_when=asyncio.FIRST_COMPLETED)
            for task in running:
                task.cancel()
            await asyncio.gather(*running, return_exceptions=True)
            for task in done:
                if not task.cancelled():
                    task.result()

    async def _keep_stepping(self) -> None:
        plant, told = self.plant, None
        period_s = plant.settings.step_s / plant.settings.speed
        due_s = time.monotonic()
        while plant.engine.elapsed_s < self._options.duration_s:
            self.disturbances.advance()
            plant.advance()
            await (self._tick() if self._keeps_own_time else self._publish(time.time()))
            if (fault := self._session.fault) != told and self._session.attempts:
                log.warning("%s", f"{fault} (--broker starts one)" if fault else "connected to the broker")
                told = fault
            # After a stall it goes on from where it is, rather than racing to catch up.
            due_s = max(due_s + period_s, time.monotonic())
            await asyncio.sleep(due_s - time.monotonic())

    async def _publish(self, wall_s: float) -> None:
        for topic, message in self.plant.messages(wall_s):
            await self._session.publish(topic, json.dumps(message))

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
