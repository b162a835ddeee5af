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


FrameKind = Literal["lost_request", "late_request", "lost_reply", "late_reply", "cut_reply", "garbled_reply"]
FRAME_KINDS: tuple[FrameKind, ...] = get_args(FrameKind)


@dataclass(frozen=True)
class FrameFault:
    kind: FrameKind
    only: Literal["select", "operate"] | None = None
    """The requests that it strikes, or whose replies it does."""
    delay_s: float = 0.0


class FrameProxy(Proxy):
    """Does `fault`, while one is set, to the frames of any of the three protocols. Frames stay in order."""

    def __init__(self, port: int, target_port: int, protocol: Literal["modbus", "dnp3", "iec104"]) -> None:
        super().__init__(port, target_port)
        self.fault: FrameFault | None = None
        self.frames: list[tuple[bool, bytes]] | None = None
        """Set to a list, it takes each frame that passes, and whether that is a request."""
        self._read, self._purpose = _FRAMINGS[protocol]

    async def _carry(
        self, pair: _Pair, requests: asyncio.StreamReader, replies: asyncio.StreamReader
    ) -> None:
        on_reply: list[FrameFault] = []

        async def pass_replies() -> None:
            with contextlib.suppress(OSError, asyncio.IncompleteReadError):
                while True:
                    frame = await self._read(replies)
                    fault = on_reply.pop() if on_reply else None
                    await self._pass(frame, fault, pair, is_request=False)

        back = asyncio.create_task(pass_replies())
        back.add_done_callback(lambda _: None if pair.dead else pair.abort())
        try:
            while True:
                frame = await self._read(requests)
                purpose = self._purpose(frame)
                fault = self.fault if purpose and self.fault and self.fault.only in (None, purpose) else None
                self.struck += fault is not None
                if fault and fault.kind.endswith("reply"):
                    on_reply[:], fault = [fault], None
                await self._pass(frame, fault, pair, is_request=True)
        finally:
            back.cancel()

    async def _pass(self, frame: bytes, fault: FrameFault | None, pair: _Pair, *, is_request: bool) -> None:
        sink, harm = pair.server if is_request else pair.client, fault.kind.partition("_")[0] if fault else ""
        if fault and harm == "late":
            await asyncio.sleep(fault.delay_s)
        if harm == "lost":
            # TCP loses nothing from the middle of a stream: what comes after a loss does not arrive either.
            pair.dead = True
        spoilt = {"cut": frame[: len(frame) // 2], "garbled": bytes([frame[0] ^ 0xFF]) + frame[1:]}
        if not (pair.dead or sink.is_closing()):
            sink.write(spoilt.get(harm, frame))
            if self.frames is not None:
                self.frames.append((is_request, frame))
        pair.dead |= harm == "cut"


def _modbus_purpose(frame: bytes) -> str | None:
    return "operate" if frame[_HEADER.size] in _WRITES else "other"


async def _dnp3_frame(stream: asyncio.StreamReader) -> bytes:
    """A header of 10 bytes, then blocks of 16, each with a check of 2."""
    header = await stream.readexactly(10)
    size = max(header[2] - 5, 0)
    return header + await stream.readexactly(size + 2 * -(-size // 16))


def _dnp3_purpose(frame: bytes) -> str | None:
    """None for a frame that has no answer of its own."""
    function = frame[12] if len(frame) > 12 else 0
    return {0: None, 3: "select", 4: "operate", 5: "operate"}.get(function, "other")


async def _iec104_frame(stream: asyncio.StreamReader) -> bytes:
    header = await stream.readexactly(2)
    return header + await stream.readexactly(header[1])


def _iec104_purpose(frame: bytes) -> str | None:
    if frame[2] & 1:
        return None
    if not (45 <= frame[6] <= 50 or 58 <= frame[6] <= 63):
        return "other"
    # The qualifier ends the command, before any time tag of 7 bytes.
    return "select" if frame[-8 if frame[6] >= 58 else -1] & 0x80 else "operate"


_FRAMINGS = {
    "modbus": (_frame, _modbus_purpose),
    "dnp3": (_dnp3_frame, _dnp3_purpose),
    "iec104": (_iec104_frame, _iec104_purpose),
}
