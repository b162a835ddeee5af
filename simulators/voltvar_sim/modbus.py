"""Modbus TCP servers for the plant's devices: one for each address in the site file."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import SimData, SimDevice

from voltvar.errors import InputError
from voltvar.site.modbus import Unit
from voltvar_sim.plant import Plant
from voltvar_sim.sunspec import SunSpecRegisters
from voltvar_sim.units import DriveRegisters, PlainInverterRegisters, Received, Registers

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
        devices = [each.equipment for each in self._reach(unit)]
        if wait_s := max(device.round_trip_s for device in devices):
            await asyncio.sleep(wait_s)
        return any(device.overloaded for device in devices)

    def _reach(self, unit: int) -> list[Registers]:
        found = [each for each in self.registers.get(unit, ()) if each.device not in self._unplugged]
        if not found:
            raise NoSuchIdException(str(unit))
        return found


def _devices(plant: Plant, heard: Callable[[Received], None]) -> Iterator[tuple[Unit, Registers]]:
    for drive in plant.drives.values():
        yield drive.spec.modbus, DriveRegisters(drive, plant, heard)
    for inverter in plant.inverters.values():
        if (unit := inverter.spec.modbus) and unit.q_kvar:
            yield unit, PlainInverterRegisters(inverter, unit, heard)
        elif unit:
            yield unit, SunSpecRegisters(inverter, unit, plant, heard)


async def serve_devices(
    plant: Plant, unplugged: Container[str], heard: Callable[[Received], None]
) -> list[ModbusTcpServer]:
    """Start listening. A unit that is unknown or unplugged does not answer."""
    contexts: dict[tuple[str, int], _Units] = defaultdict(lambda: _Units(unplugged))
    for unit, registers in _devices(plant, heard):
        contexts[unit.host, unit.port].registers[unit.unit].append(registers)
    servers = []
    for address, context in contexts.items():
        server = ModbusTcpServer(SimDevice(0, SimData(0)), address=address, ignore_missing_devices=True)
        server.context = context  # type: ignore[assignment]
        if not await server.listen():
            raise InputError(f"cannot listen for Modbus on {address[0]}:{address[1]}: is the port in use?")
        servers.append(server)
    return servers
