"""Reading and commanding a device through the points that its site file maps."""

import math
from collections.abc import Mapping
from typing import Protocol

from voltvar.control.signals import Move, Outcome, Setpoint, Status
from voltvar.field.connection import Connection, LinkError
from voltvar.field.registers import decode, encode
from voltvar.site.modbus import GeneratorUnit, Point, SteppedUnit

_POSITION_TOLERANCE = 0.3


class Driver(Protocol):
    async def status(self, connection: Connection, at_s: float) -> Status: ...
    async def carry_out(self, connection: Connection, action: Move | Setpoint) -> None: ...


async def read_points(connection: Connection, points: Mapping[str, Point | None]) -> dict[str, float]:
    """Read in the order given, neighbours in one request. A gap is never read: devices refuse those."""
    runs: list[list[tuple[str, Point]]] = []
    for name, point in points.items():
        if point is None:
            continue
        last = runs[-1][-1][1] if runs else None
        if last and last.table == point.table and last.address <= point.address <= last.address + last.count:
            runs[-1].append((name, point))
        else:
            runs.append([(name, point)])
    values = {}
    for run in runs:
        first, end = run[0][1], max(point.address + point.count for _, point in run)
        words = await connection.read(first.table, first.address, end - first.address)
        for name, point in run:
            values[name] = decode(point, words[point.address - first.address :][: point.count])
    return values


async def write_point(connection: Connection, point: Point, value: float) -> None:
    try:
        words = encode(point, value)
    except ValueError as error:
        raise LinkError(str(error), Outcome.REFUSED) from None
    await connection.write(point.table, point.address, words)


class SteppedDriver:
    def __init__(self, unit: SteppedUnit) -> None:
        self._unit = unit

    async def status(self, connection: Connection, at_s: float) -> Status:
        unit = self._unit
        # Busy is read first: a position that is read after "not busy" is a final one.
        values = await read_points(
            connection, {"busy": unit.busy, "local": unit.local, "position": unit.position}
        )
        position = values["position"]
        if not math.isfinite(position) or abs(position - round(position)) > _POSITION_TOLERANCE:
            raise LinkError(f"it reports {position:g}, which is no position", Outcome.NOT_SENT)
        return Status(at_s, round(position), bool(values.get("busy")), bool(values.get("local")))

    async def carry_out(self, connection: Connection, action: Move | Setpoint) -> None:
        assert isinstance(action, Move)
        if self._unit.target is not None:
            await write_point(connection, self._unit.target, action.to_position)
            return
        pulse = self._unit.raise_ if action.to_position > action.from_position else self._unit.lower
        assert pulse is not None
        await write_point(connection, pulse, pulse.value)


class PlainGeneratorDriver:
    """A generator with setpoint registers of its own design."""

    def __init__(self, unit: GeneratorUnit) -> None:
        self._unit = unit

    async def status(self, connection: Connection, at_s: float) -> Status:
        unit = self._unit
        # With no `connected` point, reading the setpoint back shows that the device is there.
        points = {
            "local": unit.local,
            "connected": unit.connected,
            "q": None if unit.connected else unit.q_kvar,
        }
        values = await read_points(connection, points)
        return Status(at_s, int(bool(values.get("connected", 1))), local=bool(values.get("local")))

    async def carry_out(self, connection: Connection, action: Move | Setpoint) -> None:
        assert isinstance(action, Setpoint) and self._unit.q_kvar is not None
        if self._unit.p_pct is not None:
            await write_point(connection, self._unit.p_pct, action.p_pct)
        await write_point(connection, self._unit.q_kvar, action.q_kvar)
