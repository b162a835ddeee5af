"""The links to all the devices: polling each, and sending what the station has journalled."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from typing import Any

from voltvar.control.signals import Command, Move
from voltvar.control.stepped import SteppedDevice
from voltvar.daemon.station import Station
from voltvar.field.link import Link
from voltvar.site.devices import Generator, Stepped

_POLL_WHILE_MOVING_S = 0.1

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


class Devices:
    def __init__(self, station: Station, spawn: Spawn, on_sent: Callable[[Command], None]) -> None:
        self._station = station
        self._spawn = spawn
        self._on_sent = on_sent
        self._links: dict[str, tuple[Link, asyncio.Task[None], asyncio.Event]] = {}
        self._sending: set[asyncio.Task[None]] = set()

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
                link, wake = Link(spec, self._station.clock.now_s), asyncio.Event()
                task = self._spawn(self._keep_polling(link, wake, index / len(specs)))
                self._links[name] = (link, task, wake)

    def send(self, commands: list[Command]) -> None:
        for command in commands:
            task = self._spawn(self._send(command))
            self._sending.add(task)
            task.add_done_callback(self._sending.discard)

    async def all_sent(self) -> None:
        if self._sending:
            await asyncio.wait(self._sending)

    async def poll_all(self) -> None:
        await asyncio.gather(*(self._poll(link) for link, _, _ in self._links.values()))

    async def _poll(self, link: Link) -> None:
        station, name = self._station, link.spec.id
        device = station.controller.devices[name]
        beats = isinstance(device, SteppedDevice) and device.wants_heartbeat(station.clock.now_s())
        status = await link.poll(heartbeat=beats)
        if name in station.controller.devices:
            station.see_status(name, status)

    async def _keep_polling(self, link: Link, wake: asyncio.Event, stagger: float) -> None:
        station, name = self._station, link.spec.id
        try:
            # Spreading the polls over their period keeps a burst of them from delaying a command.
            await asyncio.sleep(stagger * min(link.unit.poll_s, 1.0))
            while True:
                if not station.clock.following:
                    await self._poll(link)
                if not station.clock.following:
                    self.send(station.step([name]))
                device = station.controller.devices[name]
                hurried = isinstance(device, SteppedDevice) and device.moving and not device.link_fault
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(
                        min(link.unit.poll_s, _POLL_WHILE_MOVING_S if hurried else 60)
                    ):
                        await wake.wait()
                wake.clear()
        finally:
            link.close()

    async def _send(self, command: Command) -> None:
        link, _, wake = self._links[command.device]
        outcome, detail = await link.send(command, lambda: self._still_allowed(command))
        self._station.report(command, outcome, detail)
        self._on_sent(command)
        if isinstance(command.action, Move):
            wake.set()

    def _still_allowed(self, command: Command) -> bool:
        device = self._station.controller.devices.get(command.device)
        if device is None or device.mode == "advisory":
            return False
        direction = 0
        if isinstance(device, SteppedDevice) and isinstance(move := command.action, Move):
            direction = (move.to_position - move.from_position) * device.sign
        return device.clear_to_send(direction, self._station.clock.now_s())


def _link_settings(spec: Stepped | Generator) -> object:
    return (type(spec), spec.modbus) if isinstance(spec, Stepped) else spec
