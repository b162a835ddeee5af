"""All the devices on their links: polling each, and sending what the station has journalled."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass, field
from typing import Any

from voltvar.control.signals import Command, Event, Outcome, Reading, Setpoint
from voltvar.daemon.station import Station
from voltvar.field.device import FieldDevice
from voltvar.field.driver import Leave
from voltvar.field.links import LinkContext, LinkError, PointLink
from voltvar.field.mqtt.intake import Intake
from voltvar.field.site_links import SiteLinks
from voltvar.site.schema import Site

_POLL_WHILE_MOVING_S = 0.1
_LONGEST_STAGGER_S = 1.0
# However many events come, a device is not polled again sooner than this.
_SHORTEST_PAUSE_S = 0.01

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]
Delivery = asyncio.Future[tuple[Outcome, str]]


@dataclass
class _Polling:
    device: FieldDevice
    task: asyncio.Task[None] | None = None
    wake: asyncio.Event = field(default_factory=asyncio.Event)
    locked_out: bool = False
    leave: Leave = field(default_factory=Leave)
    """As of its last poll, for when the controller no longer knows it."""


class Devices:
    def __init__(
        self, station: Station, spawn: Spawn, on_sent: Callable[[Command], None], intake: Intake | None = None
    ) -> None:
        """Raises InputError if the site needs a protocol whose library is not installed."""
        self._station = station
        self._spawn = spawn
        self._on_sent = on_sent
        self._intake = intake or Intake(station.site)
        self._intake.on_news = self._wake
        self._context = LinkContext(station.clock.now_s, station.clock.wall_s, self._wake)
        self._wired = SiteLinks()
        self._polling: dict[str, _Polling] = {}
        self._running: dict[PointLink, asyncio.Task[None]] = {}
        self._sending: set[asyncio.Task[None]] = set()
        self._stopping = False
        self._last_ids: set[int] = set()
        self.deliveries: dict[int, Delivery] = {}
        """By command id, for whoever waits for the link's word on it."""
        self.check(station.site)

    def check(self, site: Site) -> SiteLinks:
        """Raises InputError if its links cannot be made."""
        return self._wired.following(site, self._context, self._intake, site.state_dir)

    def connect(self) -> None:
        """Make the links match the site. One whose settings are the same is left as it is."""
        site = self._station.site
        wired = self._wired = self.check(site)
        wired.start(site)
        gone = [
            self._polling.pop(n)
            for n, p in list(self._polling.items())
            if wired.devices.get(n) is not p.device
        ]
        unused = [link for link in self._running if link not in wired.links.values()]
        retiring = self._spawn(self._retire(gone, unused)) if gone or unused else None
        for link in wired.links.values():
            if link not in self._running:
                self._running[link] = self._spawn(link.run())
        for index, (name, device) in enumerate(wired.devices.items()):
            if name not in self._polling:
                if controlled := self._station.controller.devices.get(name):
                    controlled.forget_status()
                polling = self._polling[name] = _Polling(device)
                polling.task = self._spawn(self._keep_polling(polling, index / len(wired.devices), retiring))

    def send(self, commands: list[Command]) -> None:
        for command in commands:
            task = self._spawn(self._send(command, self._polling[command.device]))
            self._sending.add(task)
            task.add_done_callback(self._sending.discard)

    async def all_sent(self) -> None:
        if self._sending:
            await asyncio.wait(self._sending)

    async def finish(self, last_commands: Sequence[Command] = ()) -> None:
        """Begin no write but these, and let those on the wire end. Release pulses, and restore settings."""
        self._stopping, self._last_ids = True, {command.id for command in last_commands}
        self.send(list(last_commands))
        await asyncio.gather(self.all_sent(), *map(self._let_go, self._polling.values()))

    def close(self) -> None:
        for link in self._running:
            link.close()

    async def poll_all(self) -> None:
        await asyncio.gather(*map(self._poll, self._polling.values()))

    def _wake(self, name: str) -> None:
        if polling := self._polling.get(name):
            polling.wake.set()

    def _is_current(self, polling: _Polling) -> bool:
        return not self._stopping and self._polling.get(polling.device.spec.id) is polling

    def _leave(self, polling: _Polling) -> Leave:
        station = self._station
        if (device := station.controller.devices.get(polling.device.spec.id)) is None:
            return polling.leave
        writes = device.mode != "advisory"
        beats = polling.device.spec.has_heartbeat and device.wants_heartbeat(station.clock.now_s())
        return Leave(beats, release=writes, restore=writes and device.tag is None and not device.lockout)

    async def _poll(self, polling: _Polling) -> None:
        station, device = self._station, polling.device
        name = device.spec.id
        if (controlled := station.controller.devices.get(name)) and device.driver:
            if controlled.lockout and not polling.locked_out:
                device.driver.distrust()
            polling.locked_out = controlled.lockout is not None
        polling.leave = self._leave(polling)
        polled = await device.poll(polling.leave)
        if not self._is_current(polling):
            return
        point = station.controller.points[name]
        if polled.reading and (point.reading_fault or polled.reading != point.reading):
            station.see(name, polled.reading)
            if isinstance(polled.reading, Reading):
                self._intake.accepted += 1
            else:
                self._intake.rejected["invalid"] += 1
        if polled.status:
            station.see_status(name, polled.status)
            troubles = station.controller.devices[name].troubles
            if device.heartbeat_refusal:
                troubles["heartbeat_refused"] = device.heartbeat_refusal
            else:
                troubles.pop("heartbeat_refused", None)
        self._tell_of_restoring(device)

    async def _keep_polling(
        self, polling: _Polling, stagger: float, retiring: asyncio.Task[None] | None
    ) -> None:
        station, device, loop = self._station, polling.device, asyncio.get_running_loop()
        name = device.spec.id
        if retiring:
            # A gateway may allow one connection, and a serial port one user.
            await asyncio.wait([retiring])
        # Spreading the polls over their period keeps a burst of them from delaying a command.
        await asyncio.sleep(stagger * min(device.poll_s, _LONGEST_STAGGER_S))
        phase_s = loop.time()
        while self._is_current(polling):
            polling.wake.clear()
            if not station.clock.following:
                await self._poll(polling)
            if not self._is_current(polling):
                return
            if not station.clock.following:
                self.send(station.step([name]))
            controlled, pause_s = station.controller.devices.get(name), device.poll_s
            if controlled and controlled.moving and not controlled.link_fault:
                pause_s = min(pause_s, _POLL_WHILE_MOVING_S)
            # It keeps its place in the period, or polls that were once held up together would stay so.
            until_due_s = (phase_s - loop.time()) % pause_s
            timer = loop.call_later(until_due_s + pause_s * (until_due_s < pause_s / 4), polling.wake.set)
            if polling.wake.is_set():
                await asyncio.sleep(_SHORTEST_PAUSE_S)
            await polling.wake.wait()
            timer.cancel()

    async def _send(self, command: Command, polling: _Polling) -> None:
        outcome, detail = await polling.device.send(command, lambda: self._still_allowed(command, polling))
        self._station.report(command, outcome, detail)
        self._on_sent(command)
        if (delivery := self.deliveries.get(command.id)) and not delivery.done():
            delivery.set_result((outcome, detail))
        await polling.device.follow_through()
        if not isinstance(command.action, Setpoint):
            polling.wake.set()

    def _still_allowed(self, command: Command, polling: _Polling) -> bool:
        if not (self._is_current(polling) or command.id in self._last_ids):
            return False
        station = self._station
        return station.controller.devices[command.device].clear_to_send(command, station.clock.now_s())

    async def _retire(self, gone: list[_Polling], unused: list[PointLink]) -> None:
        await asyncio.gather(*map(self._let_go, gone))
        for link in unused:
            if task := self._running.pop(link, None):
                task.cancel()
                link.close()

    async def _let_go(self, polling: _Polling) -> None:
        """Its polling ends by itself, since cancelling a request would drop a link that others share."""
        device = polling.device
        polling.wake.set()
        try:
            await device.let_go(self._leave(polling))
        except LinkError as error:
            self._station.note(
                Event("daemon", device.spec.id, f"its settings could not be put back: {error}")
            )
        self._tell_of_restoring(device)

    def _tell_of_restoring(self, device: FieldDevice) -> None:
        if device.driver and device.driver.restored:
            told = f"put back as they were before we wrote them: {', '.join(device.driver.restored)}"
            device.driver.restored.clear()
            self._station.note(Event("settings", device.spec.id, told))
