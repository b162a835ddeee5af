"""The released Modbus classes, which had a connection for each device, on today's links."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from voltvar.control.signals import Command, Fault, Move, Outcome, Setpoint, Status
from voltvar.field.device import FieldDevice
from voltvar.field.driver import Leave
from voltvar.field.links import LinkContext, LinkError, PointSet
from voltvar.field.modbus import ModbusMaster
from voltvar.field.modbus._client import UnitClient
from voltvar.field.modbus.registers import decode, encode
from voltvar.site.devices import Generator, Stepped
from voltvar.site.modbus import GeneratorUnit, ModbusLink, Register, SteppedUnit, Table, Unit
from voltvar.site.wiring import points_of


class Connection:
    def __init__(self, unit: Unit) -> None:
        self.writes = 0
        self._unit = unit
        self._link = ModbusMaster(
            ModbusLink(host=unit.host, port=unit.port), LinkContext(time.monotonic, time.time)
        )
        self._client = UnitClient(self._link.channel, unit.unit, unit.timeout_s)

    @property
    def openings(self) -> int:
        return self._link.channel.openings

    @property
    def is_open(self) -> bool:
        return self._link.channel.is_open

    async def open(self) -> None:
        await self._link.channel.open(self._unit.timeout_s)

    def close(self) -> None:
        self._link.channel.close()

    async def read(self, table: Table, address: int, count: int) -> list[int]:
        self._check_open()
        return await self._client.read(table, address, count)

    async def write(self, table: Table, address: int, words: Sequence[int]) -> None:
        self._check_open()
        await self._client.write(table, address, words)
        self.writes += 1

    def _check_open(self) -> None:
        if not self.is_open:
            raise LinkError("the connection is closed", Outcome.NOT_SENT)


def _device_on(connection: Connection, spec: Stepped | Generator, now_s: Callable[[], float]) -> FieldDevice:
    points = points_of(None, spec)
    connection._link.context = LinkContext(now_s, time.time)
    return FieldDevice(
        spec, PointSet(points, {p.link_name: connection._link for p in points.values()}), now_s
    )


class Link:
    def __init__(self, spec: Stepped | Generator, now_s: Callable[[], float]) -> None:
        assert spec.modbus is not None
        self.spec = spec
        self.unit = spec.modbus
        self._connection = Connection(spec.modbus)
        self._device = _device_on(self._connection, spec, now_s)

    async def poll(self, *, heartbeat: bool) -> Status | Fault:
        status = (await self._device.poll(Leave(heartbeat, release=heartbeat, restore=heartbeat))).status
        assert status is not None
        return status

    async def send(self, command: Command, still_allowed: Callable[[], bool]) -> tuple[Outcome, str]:
        result = await self._device.send(command, still_allowed)
        await self._device.follow_through()
        return result

    def close(self) -> None:
        self._connection.close()


class Driver(Protocol):
    async def status(self, connection: Connection, at_s: float) -> Status: ...
    async def carry_out(self, connection: Connection, action: Move | Setpoint) -> None: ...


class _Driver:
    def __init__(self, spec: Stepped | Generator) -> None:
        self._spec = spec
        self._at_s = 0.0
        self._devices: dict[Connection, FieldDevice] = {}

    async def status(self, connection: Connection, at_s: float) -> Status:
        self._at_s = at_s
        status = (await self._on(connection).poll(Leave())).status
        if not isinstance(status, Status):
            raise LinkError(status.reason if status else "", Outcome.NOT_SENT)
        return status

    async def carry_out(self, connection: Connection, action: Move | Setpoint) -> None:
        device = self._on(connection)
        outcome, detail = await device.send(Command(0, self._spec.id, action, ""), lambda: True)
        await device.follow_through()
        if outcome is not Outcome.ACCEPTED:
            raise LinkError(detail, outcome)
        connection.writes += 1

    def _on(self, connection: Connection) -> FieldDevice:
        if connection not in self._devices:
            self._devices = {connection: _device_on(connection, self._spec, lambda: self._at_s)}
        return self._devices[connection]


class SteppedDriver(_Driver):
    def __init__(self, unit: SteppedUnit) -> None:
        super().__init__(Stepped(id="device", nominal_kv=1, move_timeout_s=1e-9, modbus=unit))


class PlainGeneratorDriver(_Driver):
    def __init__(self, unit: GeneratorUnit) -> None:
        super().__init__(
            Generator(id="device", nominal_kv=1, kva=1, rated_kw=1, kind="dispatchable", modbus=unit)
        )


class SunSpecDriver(_Driver):
    def __init__(self, spec: Generator, unit: GeneratorUnit) -> None:
        super().__init__(spec.model_copy(update={"modbus": unit}))


def driver_for(spec: Stepped | Generator) -> Driver:
    return _Driver(spec)


async def read_points(connection: Connection, points: Mapping[str, Register | None]) -> dict[str, float]:
    return {
        name: decode(point, await connection.read(point.table, point.address, point.count))
        for name, point in points.items()
        if point is not None
    }


async def write_point(connection: Connection, point: Register, value: float) -> None:
    try:
        words = encode(point, value)
    except ValueError as error:
        raise LinkError(str(error), Outcome.REFUSED) from None
    await connection.write(point.table, point.address, words)
