"""IEC 60870-5-104 stations for the plant's devices. States are sent when they change."""

import asyncio
import contextlib
import logging
from typing import Any

from hat.drivers import iec104, net

from voltvar.site.iec104 import SWITCHING, Iec104Link, Iec104Point
from voltvar.site.point_names import BITS, MEASURED, PULSES, WRITTEN
from voltvar_sim._terminals import Terminal, round_trip_s

_LOOK_EVERY_S = 0.1
_STEP_POSITIONS = range(-64, 64)
_COMMANDS = {
    iec104.RegulatingCommand: "regulating",
    iec104.SingleCommand: "single",
    iec104.DoubleCommand: "double",
    iec104.FloatingCommand: "float",
    iec104.ScaledCommand: "scaled",
    iec104.NormalizedCommand: "normalized",
}
_Cause = iec104.CommandResCause

# A master that hangs up abruptly is nothing to report.
logging.getLogger("hat").setLevel(logging.CRITICAL)


def _place(terminal: Terminal) -> tuple[int, int]:
    link, address = terminal.point.link, terminal.point.address
    assert isinstance(link, Iec104Link) and isinstance(address, Iec104Point)
    return link.common_address, address.ioa


class Iec104Station:
    """All the common addresses at one host and port."""

    def __init__(self, terminals: list[Terminal]) -> None:
        link = terminals[0].point.link
        assert isinstance(link, Iec104Link)
        self._link, self._terminals = link, terminals
        self._shown = {_place(each): each for each in terminals if each.point.name not in WRITTEN}
        self._server: Any = None

    async def listen(self) -> bool:
        try:
            self._server = await iec104.listen(self._serve, net.TcpAddress(self._link.host, self._link.port))
        except OSError:
            return False
        return True

    async def shutdown(self) -> None:
        await self._server.async_close()

    async def _serve(self, connection: Any) -> None:
        connection.async_group.spawn(self._keep_answering, connection)
        connection.async_group.spawn(self._keep_reporting, connection)

    async def _keep_answering(self, connection: Any) -> None:
        selected: list[Any] = []
        with contextlib.suppress(ConnectionError), contextlib.closing(connection):
            while True:
                for request in await connection.receive():
                    if wait_s := round_trip_s(self._terminals):
                        await asyncio.sleep(wait_s)
                    await connection.send(self._answer(request, selected))

    async def _keep_reporting(self, connection: Any) -> None:
        """Measured values too, where the site file counts on that."""
        watched = {
            place: terminal
            for place, terminal in self._shown.items()
            if terminal.point.name not in MEASURED or dict(terminal.point.link)["integrity_s"]
        }
        last = {place: _data(terminal) for place, terminal in watched.items()}
        with contextlib.suppress(ConnectionError):
            while True:
                await asyncio.sleep(_LOOK_EVERY_S)
                now = {place: _data(terminal) for place, terminal in watched.items()}
                changed = [(place, data) for place, data in now.items() if data != last[place]]
                last = now
                await connection.send([_report(*each, iec104.DataResCause.SPONTANEOUS) for each in changed])

    def _answer(self, request: Any, selected: list[Any]) -> list[Any]:
        if not isinstance(request, iec104.InterrogationMsg | iec104.CommandMsg):
            return []
        if all(_place(each)[0] != request.asdu_address for each in self._terminals):
            return [_mirror(request, _Cause.UNKNOWN_ASDU_ADDRESS, negative=True)]
        if isinstance(request, iec104.CommandMsg):
            return self._command(request, selected)
        values = [
            _report(place, _data(terminal), iec104.DataResCause.INTERROGATED_STATION)
            for place, terminal in self._shown.items()
            if place[0] == request.asdu_address
        ]
        ends = (
            _mirror(request, _Cause.ACTIVATION_CONFIRMATION),
            _mirror(request, _Cause.ACTIVATION_TERMINATION),
        )
        return [ends[0], *values, ends[1]]

    def _command(self, request: Any, selected: list[Any]) -> list[Any]:
        """`selected` holds the one selection that a connection may have."""
        before, selected[:] = selected[:], []
        if request.cause is iec104.CommandReqCause.DEACTIVATION:
            return [_mirror(request, _Cause.DEACTIVATION_CONFIRMATION)]
        if (found := self._find(request)) is None:
            return [_mirror(request, _Cause.UNKNOWN_IO_ADDRESS, negative=True)]
        terminal, raw = found
        if request.command.select:
            refused = terminal.select() is not None
            selected += [] if refused else [found]
            return [_mirror(request, _Cause.ACTIVATION_CONFIRMATION, negative=refused)]
        unselected = getattr(terminal.point.address, "select", False) and before != [found]
        if unselected or (terminal.pulse_once() if terminal.point.name in PULSES else terminal.operate(raw)):
            return [_mirror(request, _Cause.ACTIVATION_CONFIRMATION, negative=True)]
        return [
            _mirror(request, _Cause.ACTIVATION_CONFIRMATION),
            _mirror(request, _Cause.ACTIVATION_TERMINATION),
        ]

    def _find(self, request: Any) -> tuple[Terminal, float] | None:
        kind, value = _COMMANDS.get(type(request.command)), request.command.value
        raw = float(value.name in ("ON", "HIGHER")) if kind in SWITCHING else value.value
        for terminal in self._terminals:
            name, address = terminal.point.name, terminal.point.address
            assert isinstance(address, Iec104Point)
            here = name in WRITTEN and _place(terminal) == (request.asdu_address, request.io_address)
            if (
                here
                and address.command_as(name) == kind
                and (name not in PULSES or address.pulse_as(name) == raw)
            ):
                return terminal, raw
        return None


def _data(terminal: Terminal) -> Any:
    raw, name = terminal.raw(), terminal.point.name
    flags = (raw is None, False, False, False)
    if name in BITS:
        return iec104.SingleData(iec104.SingleValue(int(bool(raw))), iec104.IndicationQuality(*flags))
    raw, quality = raw or 0.0, iec104.MeasurementQuality(*flags, False)
    if name == "position" and raw in _STEP_POSITIONS:
        return iec104.StepPositionData(iec104.StepPositionValue(int(raw), terminal.is_moving), quality)
    return iec104.FloatingData(iec104.FloatingValue(raw), quality)


def _report(place: tuple[int, int], data: Any, cause: Any) -> Any:
    return iec104.DataMsg(False, 0, *place, data, None, cause)


def _mirror(request: Any, cause: Any, *, negative: bool = False) -> Any:
    return request._replace(cause=cause, is_negative_confirm=negative)
