"""The conversation with one device. Each has a connection of its own, so a dead one delays no other."""

import asyncio
import math
import time
from collections.abc import Callable

from voltvar.control.signals import Command, Fault, Outcome, Status
from voltvar.field.connection import Connection, LinkError
from voltvar.field.drivers import Driver, PlainGeneratorDriver, SteppedDriver, write_point
from voltvar.field.sunspec import SunSpecDriver
from voltvar.site.devices import Generator, Stepped

HEARTBEAT_EVERY_S = 2.0
# A command that had to wait longer than this was decided on facts that may no longer hold.
_COMMAND_KEEPS_S = 0.5


def driver_for(spec: Stepped | Generator) -> Driver:
    if isinstance(spec, Stepped):
        return SteppedDriver(spec.modbus)
    assert spec.modbus is not None
    return PlainGeneratorDriver(spec.modbus) if spec.modbus.q_kvar else SunSpecDriver(spec, spec.modbus)


class Link:
    def __init__(self, spec: Stepped | Generator, now_s: Callable[[], float]) -> None:
        assert spec.modbus is not None
        self.spec = spec
        self.unit = spec.modbus
        self._now_s = now_s
        self._connection = Connection(spec.modbus)
        self._driver = driver_for(spec)
        self._turn = asyncio.Lock()
        self._heartbeat = spec.modbus.heartbeat if isinstance(spec, Stepped) else None
        self._beats = 0
        self._beat_s = -math.inf

    async def poll(self, *, heartbeat: bool) -> Status | Fault:
        """Read the device, connecting if need be. The heartbeat goes first, to end any fallback."""
        async with self._turn:
            try:
                if not self._connection.is_open:
                    await self._connection.open()
                if heartbeat:
                    await self._beat()
                return await self._driver.status(self._connection, self._now_s())
            except LinkError as error:
                return Fault(str(error))

    async def send(self, command: Command, still_allowed: Callable[[], bool]) -> tuple[Outcome, str]:
        """Send a command once, at once or not at all."""
        asked_s = time.monotonic()
        async with self._turn:
            connection, writes = self._connection, self._connection.writes
            try:
                # Some devices hang up on a connection that is idle between polls.
                if not connection.is_open and still_allowed():
                    await connection.open()
                if time.monotonic() - asked_s > _COMMAND_KEEPS_S or not still_allowed():
                    return Outcome.NOT_SENT, "it was overtaken while it waited for the link"
                await self._driver.carry_out(connection, command.action)
            except LinkError as error:
                cut_short = error.outcome is Outcome.NOT_SENT and connection.writes > writes
                return Outcome.IN_DOUBT if cut_short else error.outcome, str(error)
            return Outcome.ACCEPTED, ""

    def close(self) -> None:
        self._connection.close()

    async def _beat(self) -> None:
        point = self._heartbeat
        if point is None or self._now_s() - self._beat_s < HEARTBEAT_EVERY_S:
            return
        self._beats, self._beat_s = (self._beats + 1) % 0x8000, self._now_s()
        try:
            await write_point(self._connection, point, self._beats % 2 if point.in_bit_table else self._beats)
        except LinkError:
            self._beat_s = -math.inf
            raise
