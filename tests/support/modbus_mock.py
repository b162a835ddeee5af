"""Modbus servers written from the protocol's text, with the quirks of real ones. They use no pymodbus."""

import asyncio
import contextlib
import os
import struct
import time
import tty

TABLES = {
    1: "coil",
    2: "discrete",
    3: "holding",
    4: "input",
    5: "coil",
    6: "holding",
    15: "coil",
    16: "holding",
}


class Exception_(Exception):
    """Answer with this exception code."""


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return value.to_bytes(2, "little")


class Unit:
    """Memory that keeps what is written to it, as a plain relay module does."""

    def __init__(self, **tables):
        self.tables = {name: dict(tables.get(name, {})) for name in ("coil", "discrete", "holding", "input")}
        self.functions = set(TABLES)
        self.silent = False
        self.reads = []
        self.writes = []
        """(table, address, values), whether or not they were taken."""

    def read(self, table, address, count):
        if any(address + n not in self.tables[table] for n in range(count)):
            raise Exception_(2)
        return [self.tables[table][address + n] for n in range(count)]

    def write(self, table, address, values):
        Unit.read(self, table, address, len(values))
        self.tables[table].update(enumerate(values, address))

    def answer(self, pdu):
        function = pdu[0]
        try:
            if function not in self.functions:
                raise Exception_(1)
            return bytes([function]) + self._serve(function, TABLES[function], pdu)
        except Exception_ as error:
            return bytes([function | 0x80, error.args[0]])

    def _serve(self, function, table, pdu):
        address, count = struct.unpack(">HH", pdu[1:5])
        if function <= 4:
            if not 1 <= count <= (2000 if function <= 2 else 125):
                raise Exception_(3)
            self.reads.append((table, address, count))
            values = self.read(table, address, count)
            if function <= 2:
                data = sum(bit << n for n, bit in enumerate(values)).to_bytes((count + 7) // 8, "little")
            else:
                data = struct.pack(f">{count}H", *(value & 0xFFFF for value in values))
            return bytes([len(data)]) + data
        if function == 5:
            values = [{0xFF00: 1, 0: 0}[count]]
        elif function == 15:
            values = [int.from_bytes(pdu[6:], "little") >> n & 1 for n in range(count)]
        else:
            values = [count] if function == 6 else list(struct.unpack(f">{count}H", pdu[6:]))
        self.writes.append((table, address, values))
        self.write(table, address, values)
        return pdu[1:5]


class Drive(Unit):
    """A tap changer. Inputs 0 to 2 are its position, volts and amperes, and coils 0 and 1 raise and lower.

    Its coils clear by `themselves`, or stay set on a drive that goes by their `level` or their `edge`.
    """

    def __init__(self, clears="themselves", motor_s=0.05, position=0, supply_pct=100.0):
        super().__init__(coil={0: 0, 1: 0}, input={0: 0, 1: 0, 2: 400}, holding={9: 0})
        self.clears, self.motor_s, self.position, self.supply_pct = clears, motor_s, position, supply_pct
        self.steps = 0
        self.both_set = False
        self.pulses_s = []
        """How long each pulse was set."""
        self._set_s = {}
        self._running = False

    @property
    def coils(self):
        return [self.tables["coil"][0], self.tables["coil"][1]]

    def read(self, table, address, count):
        volts = 138 * (self.supply_pct + 1.25 * self.position) + len(self.reads) % 3
        self.tables["input"] |= {0: self.position, 1: round(volts)}
        return super().read(table, address, count)

    def write(self, table, address, values):
        was = self.tables[table].get(address)
        super().write(table, address, values)
        if table != "coil":
            return
        self.both_set |= all(self.coils)
        if values[0] and not was:
            self._set_s[address] = time.monotonic()
            self._start(address)
        elif was and not values[0] and address in self._set_s:
            self.pulses_s.append(time.monotonic() - self._set_s.pop(address))
        if self.clears == "themselves":
            self.tables["coil"][address] = 0

    def _start(self, coil):
        if not self._running:
            self._running = True
            asyncio.get_running_loop().call_later(self.motor_s, self._arrive, coil)

    def _arrive(self, coil):
        self._running, self.steps = False, self.steps + 1
        self.position = max(min(self.position + (-1 if coil else 1), 8), -8)
        if self.clears == "level" and self.coils[coil]:
            self._start(coil)


class Gateway(contextlib.AsyncExitStack):
    """Units behind one TCP port on loopback, or one pseudo-terminal. It serves one request at a time."""

    def __init__(self, units, *, rtu=False, serial=False, most_connections=99, **quirks):
        super().__init__()
        self.units, self.rtu, self.serial, self.most_connections = (
            units,
            rtu or serial,
            serial,
            most_connections,
        )
        self.delay_s = quirks.pop("delay_s", 0.0)
        self.deaf_s = quirks.pop("deaf_s", 0.0)
        self.transaction_zero = quirks.pop("transaction_zero", False)
        self.hangs_up = quirks.pop("hangs_up", False)
        assert not quirks
        self.loses_replies_to_writes = False
        self.spoils_crc = False
        self.connections = 0
        self.frames = []
        """(whether it was a request, its bytes)."""
        self._open = set()

    async def __aenter__(self):
        if self.serial:
            await self._open_terminal()
        else:
            server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
            self.port = server.sockets[0].getsockname()[1]
            self.callback(server.close)
            self.callback(self.drop)
        return self

    def drop(self):
        for writer in self._open:
            writer.transport.abort()

    async def _open_terminal(self):
        ours, theirs = os.openpty()
        tty.setraw(theirs)
        self.port, loop, reader = os.ttyname(theirs), asyncio.get_running_loop(), asyncio.StreamReader()
        self.callback(os.close, ours)
        self.callback(os.close, theirs)
        loop.add_reader(ours, lambda: reader.feed_data(os.read(ours, 512)))
        self.callback(loop.remove_reader, ours)

        def send_in_pieces(frame):
            os.write(ours, frame[:2])
            loop.call_later(0.002, os.write, ours, frame[2:])

        self.callback(asyncio.create_task(self._serve(reader, send_in_pieces)).cancel)

    async def _accept(self, reader, writer):
        self.connections += 1
        self._open.add(writer)
        with contextlib.suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            if len(self._open) <= self.most_connections:
                await self._serve(reader, writer.write)
        self._open.discard(writer)
        writer.close()

    async def _serve(self, reader, send):
        opened_s = time.monotonic()
        while True:
            frame, unit_id, pdu = await self._request(reader)
            self.frames.append((True, frame))
            unit = self.units.get(unit_id)
            if unit is None or unit.silent or time.monotonic() - opened_s < self.deaf_s:
                continue
            await asyncio.sleep(self.delay_s / 2)
            body = bytes([unit_id]) + unit.answer(pdu)
            await asyncio.sleep(self.delay_s / 2)
            if self.loses_replies_to_writes and pdu[0] > 4:
                continue
            number = b"\0\0" if self.transaction_zero else frame[:2]
            reply = (
                body + crc(body + b"x" * self.spoils_crc)
                if self.rtu
                else number + len(body).to_bytes(4) + body
            )
            self.frames.append((False, reply))
            send(reply)
            if self.hangs_up:
                return

    async def _request(self, reader):
        if not self.rtu:
            header = await reader.readexactly(7)
            pdu = await reader.readexactly(int.from_bytes(header[4:6]) - 1)
            return header + pdu, header[6], pdu
        frame = await reader.readexactly(7)
        frame += await reader.readexactly(frame[6] + 2 if frame[1] in (15, 16) else 1)
        assert crc(frame[:-2]) == frame[-2:]
        return frame, frame[0], frame[1:-2]
