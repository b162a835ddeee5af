"""The daemon: the station, wired to the broker, the devices and the supervisor."""

import asyncio
import contextlib
import gc
import json
import time
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

from voltvar import __version__
from voltvar.control.orders import Order
from voltvar.control.signals import Command, Event, Outcome, Refused, Setpoint
from voltvar.daemon._site_file import check_not_stranded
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
from voltvar.errors import InputError, VoltvarError
from voltvar.field.mqtt import Session
from voltvar.site.load import load_site
from voltvar.site.schema import Site
from voltvar.site.wiring import needs_broker

_SWEEP_S = 0.25
# A large site is swept less often. Each device still acts on its own readings and polls as they come.
_SWEEP_S_PER_POINT = 0.001
_STATE_EVERY_S = 2.0
_STALLED_S = 10.0
_LAST_WRITES_S = 5.0
_WORKER_RETRY_S = (2.0, 60.0)
_NEED_A_RESTART = ("name", "state_dir", "mqtt", "http", "plant")


class InDoubt(VoltvarError):
    """An order was sent, and no reply says whether the device took it."""


class Daemon:
    """Make it, then await `run`. Its methods must be called from the event loop that runs it."""

    def __init__(self, site_path: Path) -> None:
        self.site_path = site_path
        site = load_site(site_path)
        self.clock = Clock()
        self.session = Session(site.mqtt, self._receive, f"{site.topic_prefix}/status")
        self.station = Station(site, Journal(site.state_dir), self.clock)
        self.inbox = Inbox(self.station, self._react)
        self.session.on_loss = self.inbox.intake.forget_held
        self.metrics = Metrics(self.station, self.inbox.intake, self.session)
        self.worker = Worker(site)
        self._devices = Devices(self.station, self._spawn, self._sent, self.inbox.intake)
        self._needs_broker = needs_broker(site)
        self._listening = False
        self._ordered: list[Command] = []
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
        """Why it cannot regulate: no broker where one is needed, no journal, or no device that can act."""
        return [why for why in (self.unhealthy(), self._broker_fault) if why] + self.station.not_ready()

    async def run(self, stop: asyncio.Event) -> None:
        """Run until `stop` is set. A fault in any task ends the whole daemon, rather than one part of it."""
        self.station.note(
            Event("daemon", None, f"voltvar {__version__} started, in {self.station.controller.context.mode}")
        )
        finished = False
        try:
            async with asyncio.TaskGroup() as self._tasks:
                self._listen()
                self._spawn(self._keep_sweeping())
                self._spawn(self._keep_publishing())
                self._spawn(self._keep_supervising())
                if self._ticks:
                    self._spawn(self._ticks.run(self.session))
                self._devices.connect()
                # A full collection would otherwise walk every module, and hold up the relays for 100 ms.
                gc.freeze()
                await stop.wait()
                finishing = self._spawn(self._devices.finish(self.station.hand_back()))
                await asyncio.wait([finishing], timeout=_LAST_WRITES_S)
                finished = True
                self._tasks = None
                raise _Stopped
        except* _Stopped:
            self.station.note(Event("daemon", None, "stopped"))
        finally:
            self._tasks = None
            gc.unfreeze()
            if not finished:
                # Whatever went wrong, no motor may be left running.
                with contextlib.suppress(Exception):
                    await asyncio.wait_for(self._devices.finish(), _LAST_WRITES_S)
            self._devices.close()
            await self.worker.stop()
            self.station.flush()
            self.station.journal.close()

    def order(self, order: Order) -> str:
        """Carry out an operator's order and say what it did, or raise Refused."""
        if self._tasks is None:
            raise Refused("the daemon is not running")
        summary, self._ordered = self.station.order(order)
        self._send(self._ordered)
        return summary

    async def see_through(self, give_order: Callable[[], str]) -> str:
        """Call a function that gives an order, and wait until the device has answered.

        Raises Refused if its command was not sent or was refused, and InDoubt if no answer came.
        """
        self._ordered = []
        summary, deliveries = give_order(), self._devices.deliveries
        commands = [command for command in self._ordered if command.user is not None]
        deliveries |= {command.id: asyncio.get_running_loop().create_future() for command in commands}
        try:
            for command in commands:
                outcome, detail = await deliveries[command.id]
                again = ". It is tried again while the device is in manual" * isinstance(
                    command.action, Setpoint
                )
                if outcome is Outcome.IN_DOUBT:
                    raise InDoubt(
                        f"{summary}: it is not known whether {command.device} took it: {detail}{again}"
                    )
                if outcome is not Outcome.ACCEPTED:
                    how = "was refused by the device" if outcome is Outcome.REFUSED else "was not sent"
                    raise Refused(f"{summary}: it {how}: {detail}{again}")
        finally:
            for command in commands:
                del deliveries[command.id]
        return summary

    def reload(self, user: str | None = None) -> None:
        """Take the site file anew, or raise InputError and go on with the old one."""
        if self._tasks is None:
            raise InputError("cannot be reloaded while the daemon is not running", file=self.site_path)
        try:
            site = load_site(self.site_path)
            if fixed := [key for key in _NEED_A_RESTART if getattr(site, key) != getattr(self.site, key)]:
                raise InputError("changes only with a restart", file=self.site_path, place=fixed[0])
            check_not_stranded(self.site_path, changed=site != self.site)
            if cause := self.station.why_not_reconfigure(site):
                raise InputError(cause, file=self.site_path)
            self._devices.check(site)
        except InputError as error:
            self.station.troubles["reload_refused"] = str(error)
            raise
        self.station.troubles.pop("reload_refused", None)
        if changed := site != self.site:
            self.station.reconfigure(site)
            self.inbox.intake.reconfigure(site)
            self._devices.connect()
            self._needs_broker = needs_broker(site)
            self._listen()
        told = "the site file was reloaded" + ("" if changed else ", and had not changed")
        self.station.note(Event("daemon", None, told, user))

    def _listen(self) -> None:
        """With no reading by MQTT, a broker is used only if the file names one, and is then not missed."""
        if self._listening:
            self._spawn(self.session.resubscribe(self._topics()))
        elif self._needs_broker or self._ticks or "mqtt" in self.site.model_fields_set:
            self._listening = True
            self._spawn(self.session.run(self._topics()))

    @property
    def _broker_fault(self) -> str | None:
        return self.session.fault if self._needs_broker else None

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
        if fault := self._broker_fault:
            self.station.troubles["broker_lost"] = fault
        else:
            self.station.troubles.pop("broker_lost", None)
        self._send(self.station.sweep())

    async def _keep_sweeping(self) -> None:
        while True:
            if not self.clock.following:
                self.inbox.release()
                self._sweep()
            self._swept_s = time.monotonic()
            await asyncio.sleep(max(_SWEEP_S, _SWEEP_S_PER_POINT * len(self.station.controller.points)))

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
            if self.session.fault is None:
                state = json.dumps(site_status(self.station))
                await self.session.publish(f"{self.site.topic_prefix}/state", state)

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
