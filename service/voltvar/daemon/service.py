"""The daemon: the station, wired to the broker, the devices and the supervisor."""

import asyncio
import contextlib
import gc
import json
import time
from collections.abc import Coroutine
from pathlib import Path
from typing import Any

from voltvar import __version__
from voltvar.control.orders import Order
from voltvar.control.signals import Command, Event, Refused
from voltvar.daemon.clock import Clock
from voltvar.daemon.devices import Devices
from voltvar.daemon.inbox import Inbox
from voltvar.daemon.journal import Journal
from voltvar.daemon.metrics import Metrics
from voltvar.daemon.station import Station
from voltvar.daemon.status import site_status
from voltvar.daemon.supervision import WORKER_TIMEOUT_S
from voltvar.daemon.ticks import Ticks
from voltvar.daemon.worker import Worker, WorkerError
from voltvar.errors import InputError
from voltvar.field.mqtt import Session
from voltvar.site.load import load_site
from voltvar.site.schema import Site

_SWEEP_S = 0.25
_STATE_EVERY_S = 2.0
_STALLED_S = 10.0
_LAST_WRITES_S = 2.0
_WORKER_RETRY_S = (2.0, 60.0)
_NEED_A_RESTART = ("name", "state_dir", "mqtt", "http", "plant")


class Daemon:
    """Make it, then await `run`. Its methods must be called from the event loop that runs it."""

    def __init__(self, site_path: Path) -> None:
        self.site_path = site_path
        site = load_site(site_path)
        self.clock = Clock()
        self.session = Session(site.mqtt, self._receive, f"{site.topic_prefix}/status")
        self.station = Station(site, Journal(site.state_dir), self.clock)
        self.inbox = Inbox(self.station, self._react)
        self.metrics = Metrics(self.station, self.inbox.intake, self.session)
        self.worker = Worker(site)
        self._devices = Devices(self.station, self._spawn, self._sent)
        self._ticks = Ticks(site.topic_prefix, self.clock, self._cycle) if site.plant else None
        self._tasks: asyncio.TaskGroup | None = None
        self._decided_s: dict[int, float] = {}
        self._swept_s = time.monotonic()
        self._worker_rests_until_s = 0.0
        self._worker_retry_s = _WORKER_RETRY_S[0]
        self._worker_site = site
        self._advising = asyncio.Lock()

    @property
    def site(self) -> Site:
        return self.station.site

    def unhealthy(self) -> str | None:
        """Why the process should be restarted."""
        return "the control loop has stalled" if time.monotonic() - self._swept_s > _STALLED_S else None

    def not_ready(self) -> list[str]:
        """Why it cannot regulate: no broker, no journal, or no device that it can both measure and read."""
        controller, now_s = self.station.controller, self.clock.now_s()
        hold = controller.context.hold
        reasons = [why for why in (self.unhealthy(), self.session.fault, hold and hold.reason) if why]
        devices = (controller.tap_changers or controller.devices).values()
        if devices and not any(d.fresh_status(now_s) and d.fresh_reading(now_s) for d in devices):
            reasons.append("no device has both a fresh reading and a known position")
        return [str(reason) for reason in reasons]

    async def run(self, stop: asyncio.Event) -> None:
        """Run until `stop` is set. A fault in any task ends the whole daemon, rather than one part of it."""
        self.station.note(
            Event("daemon", None, f"voltvar {__version__} started, in {self.station.controller.context.mode}")
        )
        # A full collection would otherwise walk every imported module, and hold up the relays for 100 ms.
        gc.freeze()
        try:
            async with asyncio.TaskGroup() as self._tasks:
                self._spawn(self.session.run(self._topics()))
                self._spawn(self._keep_sweeping())
                self._spawn(self._keep_publishing())
                self._spawn(self._keep_supervising())
                if self._ticks:
                    self._spawn(self._ticks.run(self.session))
                self._devices.connect()
                await stop.wait()
                await asyncio.wait([self._spawn(self._devices.finish())], timeout=_LAST_WRITES_S)
                self._tasks = None
                raise _Stopped
        except* _Stopped:
            self.station.note(Event("daemon", None, "stopped"))
        finally:
            self._tasks = None
            gc.unfreeze()
            await self.worker.stop()
            self.station.flush()
            self.station.journal.close()

    def order(self, order: Order) -> str:
        """Carry out an operator's order and say what it did, or raise Refused."""
        if self._tasks is None:
            raise Refused("the daemon is not running")
        summary, commands = self.station.order(order)
        self._send(commands)
        return summary

    def reload(self, user: str | None = None) -> None:
        """Take the site file anew, or raise InputError and go on with the old one."""
        if self._tasks is None:
            raise InputError("cannot be reloaded while the daemon is not running", file=self.site_path)
        try:
            site = load_site(self.site_path)
            if fixed := [key for key in _NEED_A_RESTART if getattr(site, key) != getattr(self.site, key)]:
                raise InputError("changes only with a restart", file=self.site_path, place=fixed[0])
        except InputError as error:
            self.station.troubles["reload_refused"] = str(error)
            raise
        self.station.troubles.pop("reload_refused", None)
        if site != self.site:
            self.station.reconfigure(site)
            self.inbox.intake.reconfigure(site)
            self._devices.connect()
            self._spawn(self.session.resubscribe(self._topics()))
        self.station.note(Event("daemon", None, "the site file was reloaded", user))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        assert self._tasks is not None
        return self._tasks.create_task(work)

    def _topics(self) -> set[str]:
        return self.inbox.intake.topics | ({self._ticks.topic} if self._ticks else set())

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._ticks and topic == self._ticks.topic:
            self._ticks.receive(payload, retained)
        elif self._tasks:
            self.inbox.receive(topic, payload, retained)

    def _react(self, names: list[str]) -> None:
        arrived_s = time.perf_counter()
        self._send(self.station.step(names), arrived_s)

    def _send(self, commands: list[Command], decided_s: float | None = None) -> None:
        for command in commands:
            self._decided_s[command.id] = decided_s or time.perf_counter()
        self._devices.send(commands)

    def _sent(self, command: Command) -> None:
        if decided_s := self._decided_s.pop(command.id, None):
            self.metrics.command_latency.observe(time.perf_counter() - decided_s)

    def _sweep(self) -> None:
        if self.session.fault:
            self.station.troubles["broker_lost"] = self.session.fault
        else:
            self.station.troubles.pop("broker_lost", None)
        self._send(self.station.sweep())

    async def _keep_sweeping(self) -> None:
        while True:
            if not self.clock.following:
                self.inbox.release()
                self._sweep()
            self._swept_s = time.monotonic()
            await asyncio.sleep(_SWEEP_S)

    async def _cycle(self) -> None:
        """One step under a plant's clock, in the order that `simulate` keeps."""
        self.inbox.release()
        await self._devices.poll_all()
        self._sweep()
        await self._devices.all_sent()
        latest = self.station.supervision.latest
        await self._supervise()
        if self.station.supervision.latest is not latest:
            self._sweep()
            await self._devices.all_sent()

    async def _keep_publishing(self) -> None:
        while True:
            await asyncio.sleep(_STATE_EVERY_S)
            await self.session.publish(
                f"{self.site.topic_prefix}/state", json.dumps(site_status(self.station))
            )

    async def _keep_supervising(self) -> None:
        if self.site.supervisor:
            # A process that cannot be started is told of when it is first asked for a plan.
            with contextlib.suppress(OSError):
                await self.worker.start()
        while True:
            if not self.clock.following:
                await self._supervise()
            await asyncio.sleep(_SWEEP_S)

    async def _supervise(self) -> None:
        async with self._advising:
            if self._worker_site is not self.site:
                await self.worker.stop()
                self.worker, self._worker_site = Worker(self.site), self.site
            if self.worker.died:
                await self.worker.stop()
                self._rest_worker("the supervisor's process ended")
            if time.monotonic() < self._worker_rests_until_s:
                return
            if (request := self.station.supervisor_request(picture=True)) is None:
                return
            started_s = time.perf_counter()
            try:
                advice = await self.worker.advise(request, WORKER_TIMEOUT_S)
            except WorkerError as error:
                self._rest_worker(str(error))
                return
            self._worker_retry_s = _WORKER_RETRY_S[0]
            self.metrics.solver_time.observe(time.perf_counter() - started_s)
            if self._worker_site is self.site:
                self.station.supervision.take(advice, self.clock.now_s())

    def _rest_worker(self, reason: str) -> None:
        self.station.supervision.fail(reason)
        self._worker_rests_until_s = time.monotonic() + self._worker_retry_s
        self._worker_retry_s = min(2 * self._worker_retry_s, _WORKER_RETRY_S[1])


class _Stopped(Exception):
    """Ends the task group."""
