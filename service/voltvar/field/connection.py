"""One Modbus TCP connection, on which a request goes out once or not at all."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import Awaitable, Callable, Sequence

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from voltvar.control.signals import Outcome
from voltvar.field.cancellation import raise_if_cancelled
from voltvar.field.links import LinkError
from voltvar.site.modbus import Table, Unit

_EXCEPTIONS = {
    1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 5: "acknowledge",
    6: "device busy", 10: "gateway path unavailable", 11: "no answer behind the gateway",
}  # fmt: skip
# With any other exception the device may have acted, or may yet.
_SURELY_NOT_DONE = {1, 2, 3, 6, 10}


def _dropping_garbage(parse: Callable[..., int]) -> Callable[..., int]:
    """pymodbus lets a reply that it cannot decode escape into the event loop, which logs a traceback."""

    def parse_or_drop(data: bytes, addr: object = None) -> int:
        try:
            return parse(data, addr)
        except ModbusException:
            return len(data)

    return parse_or_drop


class Connection:
    """Not for concurrent use. After any doubt it hangs up, so that a late reply cannot meet a new request."""

    def __init__(self, unit: Unit) -> None:
        self.openings = 0
        self.writes = 0
        """Those that the device has accepted."""
        self._unit = unit
        self._client: AsyncModbusTcpClient | None = None
        self._last_request: ModbusPDU | None = None

    @property
    def is_open(self) -> bool:
        return self._client is not None and self._client.connected

    async def open(self) -> None:
        self.close()
        unit = self._unit
        # By default pymodbus sends a timed-out write three more times, and reconnects ever more slowly.
        client = self._client = AsyncModbusTcpClient(
            unit.host,
            port=unit.port,
            timeout=unit.timeout_s,
            retries=0,
            reconnect_delay=0,
            trace_pdu=self._once_only,
        )
        client.ctx.callback_data = _dropping_garbage(client.ctx.callback_data)  # type: ignore[method-assign]
        # A host name with an empty part cannot even be encoded.
        with contextlib.suppress(UnicodeError):
            await client.connect()
        raise_if_cancelled()
        if not client.connected or self._client is not client:
            client.close()
            raise LinkError(f"cannot connect to {unit.host}:{unit.port}", Outcome.NOT_SENT)
        self.openings += 1
        # After a plain close, or a kill, the kernel would go on trying to deliver a stranded write.
        with contextlib.suppress(OSError):
            link = client.ctx.transport.get_extra_info("socket")
            link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            client.close()

    async def read(self, table: Table, address: int, count: int) -> list[int]:
        def request(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            method = {
                "coil": client.read_coils,
                "discrete": client.read_discrete_inputs,
                "input": client.read_input_registers,
                "holding": client.read_holding_registers,
            }[table]
            return method(address, count=count, device_id=self._unit.unit)

        reply = await self._ask(request)
        in_bits = table in ("coil", "discrete")
        words = [int(bit) for bit in reply.bits[:count]] if in_bits else list(reply.registers)
        if len(words) != count:
            raise self._doubt(f"it answered with {len(words)} values for {count}")
        return words

    async def write(self, table: Table, address: int, words: Sequence[int]) -> None:
        def request(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            if table == "coil":
                return client.write_coil(address, bool(words[0]), device_id=self._unit.unit)
            if len(words) == 1:
                return client.write_register(address, words[0], device_id=self._unit.unit)
            return client.write_registers(address, list(words), device_id=self._unit.unit)

        # The value echoed is not compared: some devices echo a pulse after they have cleared it.
        if (await self._ask(request)).address != address:
            raise self._doubt("it answered for another address")
        self.writes += 1

    async def _ask(self, request: Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]]) -> ModbusPDU:
        if self._client is None or not self._client.connected:
            raise LinkError("the connection is closed", Outcome.NOT_SENT)
        try:
            reply = await request(self._client)
            raise_if_cancelled()
        except (ModbusException, OSError):
            raise_if_cancelled()
            raise self._doubt(f"no valid reply within {self._unit.timeout_s:g} s") from None
        except asyncio.CancelledError:
            self.close()
            raise
        # pymodbus takes a reply with the transaction number 0 for an answer to any request.
        if self._last_request and reply.transaction_id != self._last_request.transaction_id:
            raise self._doubt("it answered another request")
        if reply.isError():
            code = reply.exception_code
            outcome = Outcome.REFUSED if code in _SURELY_NOT_DONE else Outcome.IN_DOUBT
            raise LinkError(f"Modbus exception {code} ({_EXCEPTIONS.get(code, 'unknown')})", outcome)
        return reply

    def _doubt(self, reason: str) -> LinkError:
        self.close()
        return LinkError(reason, Outcome.IN_DOUBT)

    def _once_only(self, sending: bool, pdu: ModbusPDU) -> ModbusPDU:
        """Even with no retries, pymodbus loops back to its send after a reply that does not match."""
        if sending:
            if pdu is self._last_request:
                raise ModbusException("a request is never sent twice")
            self._last_request = pdu
        return pdu
