"""The bytes under Modbus: a TCP connection or a serial line."""

import asyncio
import contextlib
import os
import socket
import struct
import termios
from typing import cast

import serial

from voltvar.site.modbus import SerialPort

_MOST_BUFFERED = 4096
_BITS_PER_CHARACTER = 11
_FRAME_GAP_CHARACTERS = 3.5
_SHORTEST_GAP_S = 0.00175


class Wire:
    """What has come and was not yet used is in `received`."""

    def __init__(self) -> None:
        self.received = b""
        self.is_open = True
        self._waiter: asyncio.Future[None] | None = None

    def send(self, frame: bytes) -> None:
        raise NotImplementedError

    def close(self) -> None:
        self.is_open = False
        self._wake()

    async def more(self, until_s: float) -> None:
        """Wait for bytes, for the end of the connection, or for that time of the event loop."""
        loop = asyncio.get_running_loop()
        self._waiter, timer = loop.create_future(), loop.call_at(until_s, self._wake)
        try:
            await self._waiter
        finally:
            timer.cancel()

    def data_received(self, data: bytes) -> None:
        self.received = (self.received + data)[-_MOST_BUFFERED:]
        self._wake()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)


class TcpWire(Wire, asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        # After a plain close, or a kill, the kernel would go on trying to deliver a stranded write.
        with contextlib.suppress(OSError):
            link = transport.get_extra_info("socket")
            link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def eof_received(self) -> None:
        self.close()

    def connection_lost(self, exc: Exception | None) -> None:
        super().close()

    def send(self, frame: bytes) -> None:
        self._transport.write(frame)

    def close(self) -> None:
        self._transport.abort()
        super().close()


class SerialWire(Wire):
    """Raises OSError if the port cannot be opened. No other program may have it meanwhile."""

    def __init__(self, settings: SerialPort) -> None:
        super().__init__()
        try:
            self._port = serial.Serial(
                settings.port,
                settings.baud,
                parity=settings.parity[0].upper(),
                stopbits=settings.stop_bits,
                timeout=0,
                exclusive=True,
            )
        except (ValueError, termios.error) as error:
            raise OSError(f"it does not take these settings: {error}") from None
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._port.fileno(), self._read)

    def send(self, frame: bytes) -> None:
        try:
            os.write(self._port.fileno(), frame)
        except OSError:
            self.close()

    def close(self) -> None:
        if self.is_open:
            self._loop.remove_reader(self._port.fileno())
            with contextlib.suppress(OSError, termios.error):
                self._port.reset_output_buffer()
            self._port.close()
        super().close()

    def _read(self) -> None:
        try:
            self.data_received(self._port.read(_MOST_BUFFERED))
        except OSError:
            self.close()


def frame_gap_s(settings: SerialPort) -> float:
    """The silence that must part two frames on a serial line."""
    return max(_FRAME_GAP_CHARACTERS * _BITS_PER_CHARACTER / settings.baud, _SHORTEST_GAP_S)
