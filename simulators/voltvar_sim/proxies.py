"""TCP proxies on loopback that do to a link what networks, gateways and devices do."""

import asyncio
import contextlib
import random
import struct
from dataclasses import dataclass
from typing import Literal, get_args

ModbusKind = Literal[
    "lost_request", "late_request", "lost_reply", "late_reply", "mismatched_reply", "repeated_reply",
    "exception",
]  # fmt: skip
MODBUS_KINDS: tuple[ModbusKind, ...] = get_args(ModbusKind)

_LOOPBACK = "127.0.0.1"
_HEADER = struct.Struct(">HHHB")
_WRITES = (5, 6, 15, 16)
_REFUSALS = (1, 2, 3, 6, 10)
# With these the device may have acted: a failure part way, "acknowledge", and silence behind a gateway.
_DOUBTS = (4, 5, 11)


@dataclass(eq=False)
class _Pair:
    client: asyncio.StreamWriter
    server: asyncio.StreamWriter
    dead: bool = False

    def abort(self) -> None:
        self.client.transport.abort()
        self.server.transport.abort()


class Proxy:
    """Passes bytes from `port` to `target_port`. `struck` counts what a fault has touched."""

    def __init__(self, port: int, target_port: int) -> None:
        self.port = port
        self.struck = 0
        self._target_port = target_port
        self._silent = False
        self._pairs: set[_Pair] = set()
        self._server: asyncio.Server | None = None

    async def start(self) -> None:
        self._server = await asyncio.start_server(self._serve, _LOOPBACK, self.port)

    def stop(self) -> None:
        """Refuse connections and reset those that there are, as a device does that restarts."""
        if self._server:
            self._server.close()
        for pair in self._pairs:
            self.struck += 1
            pair.abort()

    def silence(self, silent: bool) -> None:
        """Connections that are open, or opened while it is silent, stay open and never carry a byte again."""
        self._silent = silent
        for pair in self._pairs if silent else ():
            self.struck += 1
            pair.dead = True

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            replies, server = await asyncio.open_connection(_LOOPBACK, self._target_port)
        except OSError:
            writer.transport.abort()
            return
        pair = _Pair(writer, server, self._silent)
        self._pairs.add(pair)
        try:
            with contextlib.suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
                await self._carry(pair, reader, replies)
        finally:
            self._pairs.discard(pair)
            pair.abort()

    async def _carry(
        self, pair: _Pair, requests: asyncio.StreamReader, replies: asyncio.StreamReader
    ) -> None:
        async def pump(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
            with contextlib.suppress(OSError):
                while data := await source.read(65536):
                    if not pair.dead:
                        sink.write(data)
                        await sink.drain()

        back = asyncio.create_task(pump(replies, pair.client))
        # On a dead connection the client does not even learn that the server has gone.
        back.add_done_callback(lambda _: None if pair.dead else pair.abort())
        try:
            await pump(requests, pair.server)
        finally:
            back.cancel()


@dataclass(frozen=True)
class ModbusFault:
    kind: ModbusKind
    writes_only: bool = False
    delay_s: float = 0.0
    """For the late ones."""


class ModbusProxy(Proxy):
    """Does `fault`, while one is set, to each exchange of Modbus TCP."""

    def __init__(self, port: int, target_port: int, seed: int = 0) -> None:
        super().__init__(port, target_port)
        self.fault: ModbusFault | None = None
        self._random = random.Random(seed)

    async def _carry(
        self, pair: _Pair, requests: asyncio.StreamReader, replies: asyncio.StreamReader
    ) -> None:
        while True:
            request = await _frame(requests)
            if pair.dead:
                continue
            fault = self.fault
            if fault and (request[_HEADER.size] in _WRITES or not fault.writes_only):
                self.struck += 1
                reply = await self._spoil(fault, request, pair, replies)
            else:
                pair.server.write(request)
                reply = await _frame(replies)
            if not (pair.dead or pair.client.is_closing()):
                pair.client.write(reply)

    async def _spoil(
        self, fault: ModbusFault, request: bytes, pair: _Pair, replies: asyncio.StreamReader
    ) -> bytes:
        kind, code = fault.kind, self._random.choice(_REFUSALS + _DOUBTS * 2)
        if kind == "lost_request":
            return b""
        if kind == "exception" and (code in _REFUSALS or self._random.random() < 0.5):
            return _exception(request, code)
        if kind == "late_request":
            await asyncio.sleep(fault.delay_s)
        pair.server.write(request)
        reply = await _frame(replies)
        if kind == "late_reply":
            await asyncio.sleep(fault.delay_s)
        spoilt = {
            "lost_reply": b"",
            "repeated_reply": reply * 2,
            "exception": _exception(request, code),
            "mismatched_reply": self._random.choice(mismatches(reply)),
        }
        return spoilt.get(kind, reply)


def mismatches(reply: bytes) -> list[bytes]:
    """Replies that answer something else, or nothing. Their data differ too, so that trusting one shows."""
    number, _, length, unit = _HEADER.unpack_from(reply)
    function, data = reply[_HEADER.size], reply[_HEADER.size + 1 : -1] + bytes([reply[-1] ^ 1])

    def frame(number: int = number, protocol: int = 0, unit: int = unit, function: int = function) -> bytes:
        return _HEADER.pack(number, protocol, length, unit) + bytes([function]) + data

    return [
        frame(number=(number + 7) % 0x10000),
        frame(number=0),
        frame(protocol=7),
        frame(unit=unit ^ 0x40),
        frame(function={1: 2, 2: 1, 3: 4, 4: 3, 5: 6}.get(function, 5)),
        frame(function=0x63),
        reply[:-1],
        _HEADER.pack(number, 0, 2, unit) + bytes([function]),
    ]


def _exception(request: bytes, code: int) -> bytes:
    number, _, _, unit = _HEADER.unpack_from(request)
    return _HEADER.pack(number, 0, 3, unit) + bytes([request[_HEADER.size] | 0x80, code])


async def _frame(stream: asyncio.StreamReader) -> bytes:
    header = await stream.readexactly(_HEADER.size)
    return header + await stream.readexactly(_HEADER.unpack(header)[2] - 1)
