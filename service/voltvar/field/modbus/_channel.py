"""One Modbus connection or serial line, shared by its units, on which a write goes out once or not at all.

pymodbus encodes and decodes. Its client is not used, since that resends writes and has no priorities.
"""

import asyncio
import math
import time
from collections import deque

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

from voltvar.control.signals import Outcome
from voltvar.field._turns import Rank, Turns
from voltvar.field.links import OVERTAKEN, Allowed, LinkError
from voltvar.field.modbus._silent import SilentUnits
from voltvar.field.modbus._wire import SerialWire, TcpWire, Wire, frame_gap_s
from voltvar.site.modbus import ModbusLink

_EXCEPTIONS = {
    1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 5: "acknowledge",
    6: "device busy", 10: "gateway path unavailable", 11: "no answer behind the gateway",
}  # fmt: skip
# With any other exception the device may have acted, or may yet.
_SURELY_NOT_DONE = {1, 2, 3, 6, 10}
_FROM_THE_GATEWAY = {10, 11}
_EXCEPTION_BIT = 0x80
_SHORT_CONNECTIONS_TO_BELIEVE = 2


class Rejection(LinkError):
    """The unit itself answered with an exception."""

    def __init__(self, reason: str, outcome: Outcome, code: int) -> None:
        super().__init__(reason, outcome)
        self.code = code

    @property
    def answered(self) -> bool:
        return True

    @property
    def lasting(self) -> bool:
        """Whether it will never take this request."""
        return self.code in (1, 2, 3)


class _Unanswered(Exception):
    """No usable reply came. `silent` is true if nothing at all did, on a connection that still stands."""

    def __init__(self, reason: str, *, silent: bool = False) -> None:
        super().__init__(reason)
        self.silent = silent


class Channel:
    """It learns by itself of a peer that always answers as transaction 0, or hangs up after each reply."""

    def __init__(self, settings: ModbusLink) -> None:
        self.settings = settings
        self.openings = 0
        self.pulses_held = 0
        """While a pulse waits for its release, a silent unit must not take the link for a whole timeout."""
        self._rtu = settings.serial is not None or settings.framing == "rtu"
        self._framer = (FramerRTU if self._rtu else FramerSocket)(DecodePDU(is_server=False))
        self._gap_s = max(settings.request_pause_s, frame_gap_s(settings.serial) if settings.serial else 0.0)
        self._turns = Turns()
        self._silent = SilentUnits()
        self._wire: Wire | None = None
        self._replies = 0
        """On the present connection."""
        self._past: deque[int] = deque(maxlen=16)
        self._number = 0
        self._numbers_replies: bool | None = False if self._rtu else None
        self._short_connections = 0
        self._missed_last = False
        self._quiet_until_s = -math.inf
        self._late_until_s: dict[int, float] = {}
        self._refused = (-math.inf, "")
        self._retired = False

    @property
    def is_open(self) -> bool:
        return self._wire is not None and self._wire.is_open

    def close(self) -> None:
        wire, self._wire = self._wire, None
        if wire:
            wire.close()

    def close_for_good(self) -> None:
        """A request that is still waiting would open it again, and keep its successor off the port."""
        self._retired = True
        self.close()

    async def open(self, timeout_s: float) -> None:
        self.close()
        self._check_in_use()
        settings = self.settings
        try:
            if settings.serial:
                self._wire = SerialWire(settings.serial)
            else:
                async with asyncio.timeout(timeout_s):
                    connect = asyncio.get_running_loop().create_connection
                    _, self._wire = await connect(TcpWire, settings.host, settings.port)
        # A host name with an empty part cannot even be encoded.
        except (OSError, UnicodeError) as error:
            reason = f"cannot connect to {settings.host}:{settings.port}"
            if settings.serial:
                reason = f"cannot open {settings.serial.port}: {getattr(error, 'strerror', None) or error}"
            self._refused = (time.monotonic(), reason)
            raise LinkError(reason, Outcome.NOT_SENT) from None
        self._check_in_use()
        self.openings += 1
        self._replies, self._missed_last = 0, False
        self._quiet_until_s = max(self._quiet_until_s, time.monotonic() + settings.connect_pause_s)

    async def ask(
        self, request: ModbusPDU, rank: Rank, timeout_s: float, allowed: Allowed | None = None
    ) -> ModbusPDU:
        """`allowed` is given with a write, and only then."""
        asked_s, unit = time.monotonic(), request.dev_id
        async with self._turns.turn(rank):
            reason = self._silent.resting(unit, link_is_needed=self.pulses_held > 0)
            if reason and rank is Rank.POLL:
                raise LinkError(reason, Outcome.NOT_SENT)
            # All who waited through one failure to connect share it, rather than each wait for its own.
            if self._refused[0] > asked_s:
                raise LinkError(self._refused[1], Outcome.NOT_SENT)
            started_s = time.monotonic()
            reply = await self._exchange(request, timeout_s, allowed)
        code = reply.exception_code if reply.isError() else None
        if code not in _FROM_THE_GATEWAY:
            self._silent.answered(unit)
        if code is None:
            return reply
        reason = f"Modbus exception {code} ({_EXCEPTIONS.get(code, 'unknown')})"
        outcome = Outcome.REFUSED if code in _SURELY_NOT_DONE else Outcome.IN_DOUBT
        if code in _FROM_THE_GATEWAY:
            self._silent.missed(unit, reason, time.monotonic() - started_s)
            raise LinkError(reason, outcome)
        raise Rejection(reason, outcome, code)

    def _check_in_use(self) -> None:
        if self._retired:
            self.close()
            raise LinkError("the link is closed", Outcome.NOT_SENT)

    async def _exchange(self, request: ModbusPDU, timeout_s: float, allowed: Allowed | None) -> ModbusPDU:
        writes = allowed is not None
        while True:
            wire = await self._ready_wire(request.dev_id, timeout_s, writes=writes)
            if allowed and not allowed():
                raise LinkError(OVERTAKEN, Outcome.NOT_SENT)
            self._number = request.transaction_id = self._framer.next_transaction_id(self._number)
            if not self._numbers_replies:
                wire.received = b""
            wire.send(self._framer.buildFrame(request))
            try:
                reply = await self._reply_to(request, wire, timeout_s, writes=writes)
            except asyncio.CancelledError:
                self.close()
                raise
            except _Unanswered as failure:
                # A read may have crossed the peer's hanging up on a used connection.
                if not writes and not wire.is_open and self._replies and wire is self._wire:
                    continue
                self._give_up_on(request.dev_id, failure, timeout_s, writes=writes)
                raise LinkError(str(failure), Outcome.IN_DOUBT) from None
            finally:
                self._past.append(request.transaction_id)
                self._quiet_until_s = time.monotonic() + self._gap_s
            self._replies, self._missed_last = self._replies + 1, False
            if self._replies > 1:
                self._short_connections = 0
            elif self._short_connections >= _SHORT_CONNECTIONS_TO_BELIEVE:
                self.close()
            return reply

    async def _ready_wire(self, unit: int, timeout_s: float, *, writes: bool) -> Wire:
        wire = self._wire
        if wire and not wire.is_open and self._replies == 1 and not self.settings.serial:
            self._short_connections += 1
        # A write must not go where the peer may be hanging up, or may still be busy with a lost request.
        doubtful = (self._short_connections and self._replies) or (self._missed_last and not self._rtu)
        if wire is None or not wire.is_open or (writes and doubtful):
            await self.open(timeout_s)
        if (wait_s := max(self._quiet_until_s, self._late_until_s.pop(unit, 0.0)) - time.monotonic()) > 0:
            await asyncio.sleep(wait_s)
        if self._wire is None or not self._wire.is_open:
            raise LinkError("it hung up before it was asked", Outcome.NOT_SENT)
        return self._wire

    async def _reply_to(self, request: ModbusPDU, wire: Wire, timeout_s: float, *, writes: bool) -> ModbusPDU:
        loop = asyncio.get_running_loop()
        until_s = loop.time() + timeout_s
        while True:
            used, unit, number, body = self._framer.decode(wire.received) if wire.received else (0, 0, 0, b"")
            wire.received = wire.received[used:]
            if not used:
                if not wire.is_open:
                    raise _Unanswered("it hung up without a reply")
                if loop.time() >= until_s:
                    raise _Unanswered(f"no valid reply within {timeout_s:g} s", silent=not wire.received)
                await wire.more(until_s)
            elif not body:
                raise _Unanswered("its reply was garbled")
            elif not (unit != request.dev_id if self._rtu else number and number in self._past):
                self._check_number(number, request, writes=writes)
                return self._decoded(request, unit, body)

    def _check_number(self, number: int, request: ModbusPDU, *, writes: bool) -> None:
        if self._rtu:
            return
        if number == request.transaction_id:
            self._numbers_replies = True
            return
        # That a peer always says 0 is learnt only from a read which nothing else could be answering.
        learnable = self._numbers_replies is None and not writes
        if number == 0 and learnable:
            self._numbers_replies = False
        elif number == 0 and self._numbers_replies:
            # Either this reply is spoilt, or the peer was replaced: the next connection will tell.
            self._numbers_replies = None
        if number != 0 or self._numbers_replies is not False or self._missed_last:
            raise _Unanswered("it answered another request")

    def _decoded(self, request: ModbusPDU, unit: int, body: bytes) -> ModbusPDU:
        if (request.dev_id and unit != request.dev_id) or body[0] & ~_EXCEPTION_BIT != request.function_code:
            raise _Unanswered("it answered another request")
        try:
            return self._framer.decoder.decode(body)
        except ModbusException:
            raise _Unanswered("its reply was garbled") from None

    def _give_up_on(self, unit: int, failure: _Unanswered, timeout_s: float, *, writes: bool) -> None:
        """Hang up, so that a late reply cannot meet a new request, unless its number will tell it apart."""
        if failure.silent:
            self._silent.missed(unit, str(failure), timeout_s)
        if self._rtu:
            self._late_until_s[unit] = time.monotonic() + timeout_s
        # One unit's silence is no reason to drop the others, and some peers are deaf at first.
        worth_keeping = self._silent.link_is_shared or not self._replies
        told_apart = failure.silent and not writes and self._numbers_replies is not False
        if self.settings.serial or (told_apart and worth_keeping and not self._missed_last):
            self._missed_last = True
        else:
            self.close()
