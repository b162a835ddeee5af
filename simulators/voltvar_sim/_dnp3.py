"""DNP3 outstations for the plant's devices. Analogs are served as whole numbers of 32 bits."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from dnp3.core.enums import CommandStatus, ControlCode
from dnp3.core.flags import AnalogQuality, BinaryQuality
from dnp3.database import Database, DatabaseConfig, EventClass
from dnp3.outstation import (
    CommandResult,
    DefaultCommandHandler,
    Outstation,
    OutstationConfig,
    OutstationTcpRunner,
)

from voltvar.errors import InputError
from voltvar.site.dnp3 import Dnp3Link, Dnp3Point
from voltvar.site.point_names import MEASURED, PULSES, WRITTEN
from voltvar_sim._terminals import Refusal, Terminal, round_trip_s

_EVERY_INDEX = 0x10000
_INT32 = 2**31
_TABLES = {
    "analog": "analog_input",
    "binary": "binary_input",
    "analog_output": "analog_output",
    "binary_output": "binary_output",
}
_CODES = {
    ControlCode.PULSE_ON: "pulse_on",
    ControlCode.CLOSE_PULSE_ON: "close",
    ControlCode.TRIP_PULSE_ON: "trip",
    ControlCode.LATCH_ON: "latch_on",
    ControlCode.LATCH_OFF: "latch_off",
}
_STATUS = {
    None: CommandStatus.SUCCESS,
    "busy": CommandStatus.ALREADY_ACTIVE,
    "local": CommandStatus.LOCAL,
    "refused": CommandStatus.BLOCKED,
}


def _address(terminal: Terminal) -> Dnp3Point:
    assert isinstance(terminal.point.address, Dnp3Point)
    return terminal.point.address


def _type(terminal: Terminal) -> str:
    return _address(terminal).type_as(terminal.point.name)


class _Controls(DefaultCommandHandler):  # type: ignore[misc]
    def __init__(self, terminals: Iterable[Terminal]) -> None:
        self._by_key: dict[tuple[int, str | None], Terminal] = {}
        for terminal in (each for each in terminals if each.point.name in WRITTEN):
            address = _address(terminal)
            bit_codes = [address.code] if terminal.point.name in PULSES else ["latch_on", "latch_off"]
            for code in bit_codes if _type(terminal) == "binary_output" else [None]:
                self._by_key[address.index, code] = terminal

    def select_binary_output(self, index: int, code: Any, *_: Any, **__: Any) -> Any:
        return self._answer(index, _CODES.get(code, ""), Terminal.select)

    def operate_binary_output(self, index: int, code: Any, *_: Any, **__: Any) -> Any:
        def operate(terminal: Terminal) -> Refusal | None:
            if terminal.point.name in PULSES:
                return terminal.pulse_once()
            return terminal.operate(float(code == ControlCode.LATCH_ON))

        return self._answer(index, _CODES.get(code, ""), operate)

    def select_analog_output(self, index: int, value: float) -> Any:
        return self._answer(index, None, Terminal.select)

    def operate_analog_output(self, index: int, value: float, *_: Any, **__: Any) -> Any:
        return self._answer(index, None, lambda terminal: terminal.operate(value))

    direct_operate_binary_output = operate_binary_output
    direct_operate_analog_output = operate_analog_output

    def _answer(self, index: int, code: str | None, act: Callable[[Terminal], Refusal | None]) -> Any:
        terminal = self._by_key.get((index, code))
        return CommandResult(_STATUS[act(terminal)] if terminal else CommandStatus.NOT_SUPPORTED)


class Dnp3Outstation(OutstationTcpRunner):  # type: ignore[misc]
    def __init__(self, terminals: list[Terminal]) -> None:
        link = terminals[0].point.link
        assert isinstance(link, Dnp3Link)
        self._terminals = terminals
        self._shown = {(_type(t), _address(t).index): t for t in terminals if t.point.name not in PULSES}
        self._database = Database(DatabaseConfig(*[_EVERY_INDEX] * 4))
        for (kind, index), terminal in self._shown.items():
            if kind not in _TABLES:
                raise InputError(f"the simulator serves no {kind}, as {terminal.point.device} has")
            point = getattr(self._database, f"add_{_TABLES[kind]}")(index)
            # Only a master that counts on events is sent those of the measured values.
            if terminal.point.name in MEASURED and not link.integrity_s:
                point.config = replace(point.config, event_class=EventClass.NONE)
        config = OutstationConfig(
            link.outstation, link.master, time_sync_required=False, analog_output_static_variation=1
        )
        outstation = Outstation(config, database=self._database, handler=_Controls(terminals))
        super().__init__(outstation, link.host, link.port)

    async def listen(self) -> bool:
        self._running = asyncio.create_task(self.run())
        while not (self.is_running or self._running.done()):
            await asyncio.wait([self._running], timeout=0.005)
        return not (self._running.done() and self._running.exception())

    async def shutdown(self) -> None:
        self._running.cancel()
        await asyncio.wait([self._running])

    async def _handle_connection(self, channel: Any) -> None:
        """The library has no hook ahead of a request, which is when the plant must be looked at."""
        read = channel.read

        async def read_then_refresh(size: int) -> bytes:
            data: bytes = await read(size)
            if wait_s := round_trip_s(self._terminals):
                await asyncio.sleep(wait_s)
            self._refresh()
            return data

        channel.read = read_then_refresh
        await super()._handle_connection(channel)

    def _refresh(self) -> None:
        for (kind, index), terminal in self._shown.items():
            raw, update = terminal.raw(), getattr(self._database, f"update_{_TABLES[kind]}")
            quality = BinaryQuality if kind.startswith("binary") else AnalogQuality
            if raw is None:
                update(index, 0, quality.COMM_LOST)
            elif quality is BinaryQuality:
                update(index, bool(raw), quality.ONLINE)
            elif abs(raw) < _INT32 - 1:
                update(index, round(raw), quality.ONLINE)
            else:
                update(index, 0, quality.ONLINE | quality.OVER_RANGE)
