"""Modbus TCP servers for the plant's devices: one for each address in the site file."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Sequence

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import SimData, SimDevice

from voltvar.errors import InputError
from voltvar.site.modbus import ModbusLink, SunSpecPoint
from voltvar_sim._terminals import Terminal, terminals
from voltvar_sim.plant import Plant
from voltvar_sim.sunspec import SunSpecRegisters
from voltvar_sim.units import PointRegisters, Received, Registers

_TABLES = {1: "coil", 5: "coil", 15: "coil", 2: "discrete", 4: "input"}
_SINGLE_WRITES = (5, 6)


class _Units:
    """The units behind one address, in the shape of a pymodbus server's context."""

    def __init__(self, unplugged: Container[str]) -> None:
        self.registers: dict[int, list[Registers]] = defaultdict(list)
        self._unplugged = unplugged

    def device_ids(self) -> list[int]:
        return list(self.registers)

    async def async_getValues(
        self, unit: int, function: int, address: int, count: int = 1
    ) -> list[int] | ExcCodes:
        if function not in _SINGLE_WRITES and await self._is_busy(unit):
            return ExcCodes.DEVICE_BUSY
        words: dict[tuple[str, int], int] = {}
        for registers in self._reach(unit):
            # The reply to a single write is read back from here, and must echo the request.
            if function not in _SINGLE_WRITES:
                registers.refresh()
            words |= registers.words
        keys = [(_TABLES.get(function, "holding"), address + offset) for offset in range(count)]
        if any(registers.failed.intersection(keys) for registers in self._reach(unit)):
            return ExcCodes.DEVICE_FAILURE
        return [words[key] for key in keys] if all(key in words for key in keys) else ExcCodes.ILLEGAL_ADDRESS

    async def async_setValues(
        self, unit: int, function: int, address: int, values: Sequence[int]
    ) -> ExcCodes | None:
        if await self._is_busy(unit):
            return ExcCodes.DEVICE_BUSY
        table = _TABLES.get(function, "holding")
        new = {(table, address + offset): int(value) for offset, value in enumerate(values)}
        for registers in self._reach(unit):
            if new.keys() <= registers.words.keys():
                registers.refresh()
                old = {key: registers.words[key] for key in new}
                registers.words |= new
                if verdict := registers.written(table, address, len(values)):
                    registers.words |= old
                return verdict
        return ExcCodes.ILLEGAL_ADDRESS

    async def _is_busy(self, unit: int) -> bool:
        """Take as long over a request as the unit does, and say whether it turns the request away."""
        devices = [each.equipment for each in self._reach(unit) if each.equipment]
        if wait_s := max((device.round_trip_s for device in devices), default=0.0):
            await asyncio.sleep(wait_s)
        return any(device.overloaded for device in devices)

    def _reach(self, unit: int) -> list[Registers]:
        found = [each for each in self.registers.get(unit, ()) if each.device not in self._unplugged]
        if not found:
            raise NoSuchIdException(str(unit))
        return found


def _by_unit(reached: Iterable[Terminal]) -> Iterator[list[Terminal]]:
    """The points that one device has in one unit."""
    grouped: dict[object, list[Terminal]] = defaultdict(list)
    for terminal in reached:
        point = terminal.point
        grouped[point.device, point.link_name, dict(point.address)["unit_id"]].append(terminal)
    return iter(grouped.values())


async def serve_devices(
    plant: Plant, unplugged: Container[str], heard: Callable[[Received], None]
) -> list[ModbusTcpServer]:
    """Start listening. A unit that is unknown or unplugged does not answer."""
    contexts: dict[tuple[str, int, str], _Units] = defaultdict(lambda: _Units(unplugged))
    for own in _by_unit(terminals(plant, "modbus", unplugged, heard)):
        device, link = own[0].point.device, own[0].point.link
        assert isinstance(link, ModbusLink)
        unit = contexts[link.host, link.port, link.framing].registers[dict(own[0].point.address)["unit_id"]]
        unit.append(PointRegisters(own))
        for models in (each.point.address for each in own):
            if isinstance(models, SunSpecPoint):
                unit.append(SunSpecRegisters(plant.inverters[device], models, plant, heard))
    servers = []
    for (host, port, framing), context in contexts.items():
        server = ModbusTcpServer(
            SimDevice(0, SimData(0)),
            framer=FramerType.RTU if framing == "rtu" else FramerType.SOCKET,
            address=(host, port),
            ignore_missing_devices=True,
        )
        server.context = context  # type: ignore[assignment]
        if not await server.listen():
            raise InputError(f"cannot listen for Modbus on {host}:{port}: is the port in use?")
        servers.append(server)
    return servers
