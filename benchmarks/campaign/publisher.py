"""The meters' side of MQTT 3.1.1, at QoS 0. A client library would cost more CPU than the daemon."""

import asyncio
import contextlib

# A clean session with no name and no keep-alive.
_CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00"
_PUBLISH = 0x30


class Publisher:
    def __init__(self, port):
        self._port = port
        self._writer = None

    async def run(self):
        while True:
            with contextlib.suppress(OSError):
                reader, writer = await asyncio.open_connection("127.0.0.1", self._port)
                with contextlib.closing(writer):
                    writer.write(_CONNECT)
                    self._writer = writer
                    await reader.read()
            self._writer = None
            await asyncio.sleep(0.1)

    def publish(self, topic, payload, *, retain=False):
        """Returns whether there was a connection to send it on."""
        if self._writer is None or self._writer.is_closing():
            return False
        body = len(topic).to_bytes(2) + topic.encode() + payload.encode()
        header, left = bytearray([_PUBLISH | retain]), len(body)
        while left:
            left, digit = divmod(left, 128)
            header.append(digit | 128 * bool(left))
        self._writer.write(header + body)
        return True
