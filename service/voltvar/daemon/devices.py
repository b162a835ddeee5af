"""The links to all the devices: polling each, and sending what the station has journalled."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from voltvar.control.signals import Command, Move
from voltvar.control.stepped import SteppedDevice
from voltvar.daemon.station import Station
from voltvar.field.link import Link
from voltvar.site.devices import Generator, Stepped

_POLL_WHILE_MOVING_S = 0.1
_LONGEST_STAGGER_S = 1.0

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


class Devices:
    def __init__(self, station: Station, spawn: Spawn, on_sent: Callable[[Command], None]) -> None:
        self._station = station
        self._spawn = spawn
        self._on_sent = on_sent
        self._links: dict[str, tuple[Link, asyncio.Task[None], asyncio.Event]] = {}
        self._sending: set[asyncio.Task[None]] = set()
        self._stopping = False

    def connect(self) -> None:
        """Make the links match the site. One whose settings are the same is left as it is."""
        site = self._station.site
        every: list[Stepped | Generator] = [*site.stepped(), *site.generators]
        specs = {spec.id: spec for spec in every if spec.modbus}
        for name, (link, task, _) in list(self._links.items()):
            if name not in specs or _link_settings(specs[name]) != _link_settings(link.spec):
                task.cancel()
                del self._links[name]
        for index, (name, spec) in enumerate(specs.items()):
            if name not in self._links:
                self._station.controller.devices[name].forget_status()
                link, wake = Link(spec, self._station.clock.now_s), asyncio.Event()
                self._links[name] = (link, self._start_polling(link, wake, index / len(specs)), wake)

    def send(self, commands: list[Command]) -> None:
        for command in commands:
            link, _, wake = self._links[command.device]
            task = self._spawn(self._send(command, link, wake))
            self._sending.add(task)
            task.add_done_callback(self._sending.discard)

    async def all_sent(self) -> None:
        if self._sending:
            await asyncio.wait(self._sending)

    async def finish(self) -> None:
        """Let the writes that are on the wire end, and begin no more."""
        self._stopping = True
        await self.all_sent()

    async def poll_all(self) -> None:
        await asyncio.gather(*(self._poll(link) for link, _, _ in self._links.values()))

    def _start_polling(self, link: Link, wake: asyncio.Event, stagger: float) -> asyncio.Task[None]:
        task = self._spawn(self._keep_polling(link, wake, stagger))
        task.add_done_callback(lambda _: link.close())
        return task

    def _is_current(self, link: Link) -> bool:
        return link.spec.id in self._links and self._links[link.spec.id][0] is link

    async def _poll(self, link: Link) -> None:
        station, name = self._station, link.spec.id
        device = station.controller.devices.get(name)
        beats = isinstance(device, SteppedDevice) and device.wants_heartbeat(station.clock.now_s())
        status = await link.poll(heartbeat=beats)
        if self._is_current(link):
            station.see_status(name, status)

    async def _keep_polling(self, link: Link, wake: asyncio.Event, stagger: float) -> None:
        station, name = self._station, link.spec.id
        # Spreading the polls over their period keeps a burst of them from delaying a command.
        await asyncio.sleep(stagger * min(link.unit.poll_s, _LONGEST_STAGGER_S))
        while True:
            if not station.clock.following:
                await self._poll(link)
            if not station.clock.following:
                self.send(station.step([name]))
            device, pause_s = station.controller.devices[name], link.unit.poll_s
            if isinstance(device, SteppedDevice) and device.moving and not device.link_fault:
                pause_s = min(pause_s, _POLL_WHILE_MOVING_S)
            timer = asyncio.get_running_loop().call_later(pause_s, wake.set)
            await wake.wait()
            timer.cancel()
            wake.clear()

    async def _send(self, command: Command, link: Link, wake: asyncio.Event) -> None:
        outcome, detail = await link.send(command, lambda: self._still_allowed(command, link))
        self._station.report(command, outcome, detail)
        self._on_sent(command)
        if isinstance(command.action, Move):
            wake.set()

    def _still_allowed(self, command: Command, link: Link) -> bool:
        if self._stopping or not self._is_current(link):
            return False
        station = self._station
        return station.controller.devices[command.device].clear_to_send(command, station.clock.now_s())


def _link_settings(spec: Stepped | Generator) -> object:
    if isinstance(spec, Stepped):
        return type(spec), spec.modbus
    return spec.modbus, spec.kind, spec.kva
