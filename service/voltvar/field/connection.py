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
from voltvar.site.modbus import Table, Unit

_EXCEPTIONS = {
    1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 5: "acknowledge",
    6: "device busy", 10: "gateway path unavailable", 11: "no answer behind the gateway",
}  # fmt: skip
# With any other exception the device may have acted, or may yet.
_SURELY_NOT_DONE = {1, 2, 3, 6, 10}


class LinkError(Exception):
    """A request failed. `outcome` says what is known of its effect, had it been a write."""

    def __init__(self, reason: str, outcome: Outcome) -> None:
        super().__init__(reason)
        self.outcome = outcome


class Connection:
    """Not for concurrent use. After any doubt it hangs up, so that a late reply cannot meet a new request."""

    def __init__(self, unit: Unit) -> None:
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
        self._client = AsyncModbusTcpClient(
            unit.host,
            port=unit.port,
            timeout=unit.timeout_s,
            retries=0,
            reconnect_delay=0,
            trace_pdu=self._once_only,
        )
        if not await self._client.connect():
            self.close()
            raise LinkError(f"cannot connect to {unit.host}:{unit.port}", Outcome.NOT_SENT)

    def close(self) -> None:
        client, self._client = self._client, None
        if client is None:
            return
        if transport := client.ctx.transport:
            # A plain close would let the kernel deliver a stranded write long after we gave it up.
            with contextlib.suppress(OSError):
                linger = struct.pack("ii", 1, 0)
                transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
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

        if (await self._ask(request)).address != address:
            raise self._doubt("it answered for another address")

    async def _ask(self, request: Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]]) -> ModbusPDU:
        if self._client is None or not self._client.connected:
            raise LinkError("the connection is closed", Outcome.NOT_SENT)
        try:
            reply = await request(self._client)
        except (ModbusException, OSError):
            raise self._doubt(f"no valid reply within {self._unit.timeout_s:g} s") from None
        except asyncio.CancelledError:
            self.close()
            raise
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
