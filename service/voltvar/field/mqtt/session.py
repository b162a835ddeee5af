"""An MQTT session that reconnects by itself and hands each message over as it arrives, with no queue."""

import asyncio
import contextlib
import os
import secrets
import socket
import ssl
from collections.abc import Callable, Iterable
from typing import Any

import aiomqtt

from voltvar.errors import InputError
from voltvar.field.mqtt._cancellation import raise_if_cancelled
from voltvar.field.mqtt._client import Client
from voltvar.site.schema import Mqtt, MqttTls
from voltvar.tables.text import read_text

# A silent connection is found out within twice the keep-alive.
_KEEPALIVE_S = 3
_TIMEOUT_S = 3.0
# aiomqtt goes on waiting for a message to leave, even when its connection has ended.
_PUBLISH_WAIT_S = 0.25
_RECONNECT_AFTER_S = 0.5
_TOPICS_PER_REQUEST = 100
_REFUSED_SUBSCRIPTION = 0x80

Handler = Callable[[str, bytes, bool], None]


class Session:
    """`status_topic`, if given, holds `online` while we are connected, and `offline` as our last will."""

    def __init__(
        self, settings: Mqtt, handler: Handler, status_topic: str | None = None, *, on_trial: bool = False
    ) -> None:
        """A session `on_trial` does all the same with empty messages, which leave nothing at the broker."""
        self._online, self._offline = ("", "") if on_trial else ("online", "offline")
        self._status_options: dict[str, Any] = {"qos": settings.qos, "retain": settings.retain}
        self.fault: str | None = f"not yet connected to the broker at {settings.host}:{settings.port}"
        self.connections = 0
        self.attempts = 0
        """Those that have ended in a connection or a failure."""
        self.on_loss: Callable[[], None] = lambda: None
        self._settings = settings
        self._handler = handler
        self._status_topic = status_topic
        self._password = _password(settings)
        self._tls = _tls_context(settings.tls) if settings.tls else None
        # One identifier for every reconnection, so that the broker drops a half-open session at once.
        self._identifier = settings.client_id or f"voltvar-{secrets.token_hex(6)}"
        self._topics: set[str] = set()
        self._client: aiomqtt.Client | None = None
        self._bug: Exception | None = None

    async def run(self, topics: Iterable[str]) -> None:
        """Stay connected until cancelled."""
        self._topics = set(topics)
        while True:
            try:
                async with self._new_client() as client:
                    await self._converse(client)
            except (aiomqtt.MqttError, UnicodeError) as error:
                self.fault = f"no link to the broker at {self._settings.host}:{self._settings.port}: {error}"
            if self._bug:
                raise self._bug
            raise_if_cancelled()
            self.attempts += 1
            await asyncio.sleep(_RECONNECT_AFTER_S)

    async def resubscribe(self, topics: Iterable[str]) -> None:
        old, self._topics = self._topics, set(topics)
        if client := self._client:
            with contextlib.suppress(aiomqtt.MqttError):
                await _subscribe(client, self._topics - old)
                for topic in old - self._topics:
                    await client.unsubscribe(topic)

    async def publish(self, topic: str, payload: str, *, retain: bool = False) -> None:
        """Publish if connected; otherwise the message is dropped, since a newer one will follow."""
        if client := self._client:
            with contextlib.suppress(aiomqtt.MqttError):
                await client.publish(
                    topic, payload, retain=retain and self._settings.retain, timeout=_PUBLISH_WAIT_S
                )
            raise_if_cancelled()

    async def _converse(self, client: aiomqtt.Client) -> None:
        try:
            self._client = client
            await _subscribe(client, self._topics)
            if self._status_topic:
                await client.publish(self._status_topic, self._online, **self._status_options)
            raise_if_cancelled()
            self.fault = None
            self.connections += 1
            self.attempts += 1
            # Nothing is ever queued, so this only waits for the connection to end.
            await anext(aiter(client.messages))
        except asyncio.CancelledError:
            if self._status_topic:
                with contextlib.suppress(aiomqtt.MqttError):
                    await client.publish(
                        self._status_topic, self._offline, timeout=0.5, **self._status_options
                    )
            raise
        finally:
            self._client = None
            self.on_loss()

    def _hand_over(self, message: aiomqtt.Message) -> None:
        try:
            self._handler(message.topic.value, message.payload, message.retain)
        except Exception as error:
            # aiomqtt would pass it off as a lost connection, and we would go on from a half-made decision.
            self._bug = error
            raise

    def _new_client(self) -> aiomqtt.Client:
        hand_over, settings = self._hand_over, self._settings

        class HandOver(asyncio.Queue[aiomqtt.Message]):
            # aiomqtt's own queue grows without bound, or when bounded drops the newest.
            def put_nowait(self, item: aiomqtt.Message) -> None:
                hand_over(item)

        topic = self._status_topic
        will = aiomqtt.Will(topic, self._offline, **self._status_options) if topic else None
        return Client(
            settings.host,
            settings.port,
            username=settings.username,
            password=self._password,
            identifier=self._identifier,
            tls_context=self._tls,
            will=will,
            keepalive=_KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            queue_type=HandOver,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )


async def _subscribe(client: aiomqtt.Client, topics: set[str]) -> None:
    ordered = sorted(topics)
    for start in range(0, len(ordered), _TOPICS_PER_REQUEST):
        batch = ordered[start : start + _TOPICS_PER_REQUEST]
        codes = await client.subscribe([(topic, 0) for topic in batch])
        for topic, code in zip(batch, list[Any](codes), strict=False):
            if (code if isinstance(code, int) else code.value) >= _REFUSED_SUBSCRIPTION:
                raise aiomqtt.MqttError(f"it refuses a subscription to {topic}")


def _password(settings: Mqtt) -> str | None:
    if settings.password_file:
        return read_text(settings.password_file).rstrip("\r\n")
    if settings.password_env and settings.password_env not in os.environ:
        raise InputError("that environment variable is not set", place="mqtt.password_env")
    return os.environ[settings.password_env] if settings.password_env else None


def _tls_context(tls: MqttTls) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
        if tls.cert_file:
            context.load_cert_chain(tls.cert_file, tls.key_file)
    except OSError as error:
        names = ", ".join(str(path) for _, path in tls if path)
        raise InputError(f"cannot load the certificates: {error}", file=names, place="mqtt.tls") from None
    return context
