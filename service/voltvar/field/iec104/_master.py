"""One IEC 104 station: interrogations and spontaneous reports in, selected commands out."""

import asyncio
import logging
import socket
import struct
from collections.abc import Callable, Hashable
from typing import Any

from hat.drivers import iec104, net

from voltvar.control.signals import Outcome
from voltvar.field._reporting import ReportingLink, check_allowed, check_fits
from voltvar.field.iec104._objects import command_for, sample_of, stamp_s, time_tag
from voltvar.field.links import Allowed, LinkContext, LinkError
from voltvar.site.iec104 import SWITCHING, Iec104Link, Iec104Point
from voltvar.site.wiring import DevicePoint

_WHOLE_STATION = 20
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_TEST_EVERY_S = 20.0
_ACKNOWLEDGE_WITHIN_TIMEOUTS = 0.25
# An interrogation goes on for as long as its answers keep coming, up to this.
_TIMEOUTS_PER_INTERROGATION = 8
_UNKNOWN = {44: "type", 45: "cause of transmission", 46: "common address", 47: "information object address"}

# Each failure is told once, as the link's fault, and not also as the library's traceback.
logging.getLogger("hat").setLevel(logging.CRITICAL)


class Iec104Master(ReportingLink):
    settings: Iec104Link

    def __init__(self, settings: Iec104Link, context: LinkContext) -> None:
        super().__init__(settings, context)
        self._connection: Any = None
        self._receiving: asyncio.Task[None] | None = None
        self._awaited: tuple[Callable[[Any], bool], asyncio.Future[Any]] | None = None
        self._interrogated = 0
        """How many values have come in answer to the last interrogation."""

    @property
    def _is_connected(self) -> bool:
        return self._connection is not None and bool(self._connection.is_open)

    def _key(self, point: DevicePoint) -> Hashable:
        assert isinstance(point.address, Iec104Point)
        return _key(point.address.ioa)

    async def _connect(self, family: socket.AddressFamily, address: Any) -> None:
        settings, ours = self.settings, socket.socket(family)
        try:
            ours.setblocking(False)
            ours.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # Hanging up then discards a command that the system has not yet got across.
            ours.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            async with asyncio.timeout(settings.timeout_s):
                await asyncio.get_running_loop().sock_connect(ours, address)
        except BaseException:
            ours.close()
            raise
        try:
            self._connection = await iec104.connect(
                net.TcpAddress(None, None),
                sock=ours,
                response_timeout=settings.timeout_s,
                supervisory_timeout=_ACKNOWLEDGE_WITHIN_TIMEOUTS * settings.timeout_s,
                # Between interrogations only the test frames show that a silent station is still there.
                test_timeout=settings.poll_s if settings.integrity_s else _TEST_EVERY_S,
            )
        except OSError:
            raise
        except Exception as error:  # The library raises plain exceptions for frames that it cannot read.
            raise LinkError(f"it does not speak IEC 104: {error}", Outcome.NOT_SENT) from None
        self._receiving = asyncio.create_task(self._keep_receiving(self._connection))

    async def _ask(self, *, integrity: bool) -> None:
        if not integrity:
            return
        self._interrogated = seen = 0
        request = iec104.InterrogationMsg(
            False, 0, self.settings.common_address, _WHOLE_STATION, False, iec104.CommandReqCause.ACTIVATION
        )
        answer = await self._send(request, _ends_an_interrogation)
        for _ in range(_TIMEOUTS_PER_INTERROGATION):
            await asyncio.wait([answer], timeout=self.settings.timeout_s)
            if answer.done() or seen == self._interrogated:
                break
            seen = self._interrogated
        if not answer.done():
            # Some stations answer, and never say that they have finished.
            if not (seen and self._is_connected):
                raise TimeoutError
        elif refusal := _refusal(_arrived(answer.result())):
            told = f"it refuses an interrogation of common address {self.settings.common_address}"
            raise LinkError(f"{told}: {refusal}", Outcome.NOT_SENT)

    async def _command(self, point: DevicePoint, raw: float, allowed: Allowed) -> None:
        address = point.address
        assert isinstance(address, Iec104Point)
        if address.command_as(point.name) not in SWITCHING:
            check_fits(point, raw)
        if address.select:
            selection = command_for(address, point.name, raw, select=True)
            await self._activate(address.ioa, selection, Outcome.NOT_SENT)
            try:
                check_allowed(allowed)
            except LinkError:
                if self._is_connected:
                    deselection = self._message(address.ioa, selection, iec104.CommandReqCause.DEACTIVATION)
                    await self._connection.send([deselection])
                raise
        await self._activate(
            address.ioa, command_for(address, point.name, raw, select=False), Outcome.IN_DOUBT
        )

    def _hang_up(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()
        if self._receiving:
            self._receiving.cancel()
        self._answer(None)

    def _message(self, ioa: int, command: Any, cause: Any) -> Any:
        tag = time_tag(self.context.wall_s()) if self.settings.time_tags else None
        return iec104.CommandMsg(False, 0, self.settings.common_address, ioa, command, False, tag, cause)

    async def _activate(self, ioa: int, command: Any, unanswered: Outcome) -> None:
        def confirms(message: Any) -> bool:
            mirrored = isinstance(message, iec104.CommandMsg) and message.io_address == ioa
            if not mirrored or message.command.select != command.select:
                return False
            return message.cause is iec104.CommandResCause.ACTIVATION_CONFIRMATION or _is_unknown(message)

        if not self._is_connected:
            raise LinkError(self._fault, Outcome.NOT_SENT)
        try:
            async with asyncio.timeout(self.settings.timeout_s):
                request = self._message(ioa, command, iec104.CommandReqCause.ACTIVATION)
                confirmation = _arrived(await (await self._send(request, confirms)))
        except OSError:
            self._drop(reason := f"it did not confirm a {'selection' if command.select else 'command'}")
            raise LinkError(reason, unanswered) from None
        if refusal := _refusal(confirmation):
            raise LinkError(f"the station answered: {refusal}", Outcome.REFUSED)

    async def _send(self, request: Any, is_answer: Callable[[Any], bool]) -> asyncio.Future[Any]:
        """Returns the answer to come, which is None if the connection ends first."""
        answer = asyncio.get_running_loop().create_future()
        self._awaited = (is_answer, answer)
        await self._connection.send([request])
        return answer

    def _answer(self, message: Any) -> None:
        awaited, self._awaited = self._awaited, None
        if awaited and not awaited[1].done():
            awaited[1].set_result(message)

    async def _keep_receiving(self, connection: Any) -> None:
        while True:
            try:
                messages = await connection.receive()
            except ConnectionError:
                self._drop(f"the connection to {self.settings.host}:{self.settings.port} was lost")
                return
            except Exception:
                # A type that the library cannot decode, such as a file transfer, is none of our points.
                continue
            for message in messages:
                if message.asdu_address == self.settings.common_address and not message.is_test:
                    self._take(message)

    def _take(self, message: Any) -> None:
        if isinstance(message, iec104.DataMsg):
            key = _key(message.io_address)
            if message.cause is iec104.DataResCause.INTERROGATED_STATION:
                self._interrogated += 1
                self._take_static(key, sample_of(message.data))
            else:
                self._take_event(key, sample_of(message.data), stamp_s(message.time), asked=False)
        elif isinstance(message, iec104.InitializationMsg):
            self._table.clear()
            self._demand_integrity()
        elif self._awaited and self._awaited[0](message):
            self._answer(message)


def _key(ioa: int) -> str:
    return f"object {ioa}"


def _arrived(answer: Any) -> Any:
    if answer is None:
        raise ConnectionError
    return answer


def _is_unknown(message: Any) -> bool:
    return getattr(message.cause, "value", message.cause) in _UNKNOWN


def _refusal(message: Any) -> str | None:
    if _is_unknown(message):
        return f"unknown {_UNKNOWN[message.cause.value]}"
    return "a negative confirmation" if message.is_negative_confirm else None


def _ends_an_interrogation(message: Any) -> bool:
    if not isinstance(message, iec104.InterrogationMsg):
        return False
    return message.cause is iec104.CommandResCause.ACTIVATION_TERMINATION or _refusal(message) is not None
