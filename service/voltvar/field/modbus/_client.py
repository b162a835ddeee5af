"""Reading and writing the tables of one unit."""

from collections.abc import Callable, Sequence

from pymodbus.pdu import ModbusPDU, bit_message, register_message

from voltvar.control.signals import Outcome
from voltvar.field._turns import Rank
from voltvar.field.links import Allowed, LinkError
from voltvar.field.modbus._channel import Channel, Rejection
from voltvar.site.modbus import Table

MOST_AT_ONCE = 125

_READS: dict[str, Callable[..., ModbusPDU]] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}
_WRITES: dict[int, Callable[..., ModbusPDU]] = {
    5: bit_message.WriteSingleCoilRequest,
    15: bit_message.WriteMultipleCoilsRequest,
    6: register_message.WriteSingleRegisterRequest,
    16: register_message.WriteMultipleRegistersRequest,
}


class UnitClient:
    def __init__(self, channel: Channel, unit_id: int, timeout_s: float) -> None:
        self.channel = channel
        self._unit_id = unit_id
        self._timeout_s = timeout_s

    async def read(self, table: Table, address: int, count: int, rank: Rank = Rank.POLL) -> list[int]:
        request = _READS[table](dev_id=self._unit_id, address=address, count=count)
        reply = await self.channel.ask(request, rank, self._timeout_s)
        in_bits = table in ("coil", "discrete")
        words = [int(bit) for bit in reply.bits[:count]] if in_bits else list(reply.registers)
        if len(words) != count:
            raise self._doubt(f"it answered with {len(words)} values for {count}")
        return words

    async def write(
        self,
        table: Table,
        address: int,
        words: Sequence[int],
        allowed: Allowed = lambda: True,
        rank: Rank = Rank.SETPOINT,
        function: int | None = None,
    ) -> None:
        single, multiple = (5, 15) if table == "coil" else (6, 16)
        function = function or (
            multiple if len(words) > 1 or self.channel.settings.write_multiple else single
        )
        bits = [bool(word) for word in words]
        values = {"bits": bits} if table == "coil" else {"registers": list(words), "count": len(words)}
        request = _WRITES[function](dev_id=self._unit_id, address=address, **values)
        try:
            reply = await self.channel.ask(request, rank, self._timeout_s, allowed)
        except Rejection as error:
            if error.code == 1 and function == single:
                hint = f"{error}; if it takes only function {multiple}, set write_multiple or function"
                raise Rejection(hint, error.outcome, error.code) from None
            raise
        # The value echoed is not compared: some devices echo a pulse after they have cleared it.
        if reply.address != address:
            raise self._doubt("it answered for another address")

    def _doubt(self, reason: str) -> LinkError:
        self.channel.close()
        return LinkError(reason, Outcome.IN_DOUBT)
