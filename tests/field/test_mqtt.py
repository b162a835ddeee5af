"""The MQTT session against Mosquitto."""

import asyncio
import socket

import pytest

from support.live import until
from voltvar.field.mqtt import Session
from voltvar.field.mqtt._client import Client
from voltvar.site.schema import Mqtt


async def test_a_session_subscribes_again_after_the_broker_restarts(bench):
    heard, broker = [], bench.mosquitto()
    session = Session(Mqtt(port=bench.mqtt_port), lambda *message: heard.append(message))
    running = asyncio.create_task(session.run(["a"]))
    await until(lambda: session.connections)
    broker.kill()
    await until(lambda: session.fault)
    bench.mosquitto()
    bench.publish("a", "kept", retain=True)
    assert await until(lambda: heard) == [("a", b"kept", True)]
    running.cancel()
    await asyncio.wait([running], timeout=30)
    assert running.cancelled()


async def test_an_error_in_the_handler_is_not_passed_off_as_a_lost_connection(bench):
    bench.mosquitto()
    bench.publish("a", "kept", retain=True)
    with pytest.raises(ZeroDivisionError):
        await asyncio.wait_for(Session(Mqtt(port=bench.mqtt_port), lambda *_: 1 / 0).run(["a"]), 30)


async def test_a_connection_that_ends_with_a_write_waiting_logs_no_error():
    errors, paho = [], Client("127.0.0.1")._client
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
    with socket.socket() as link:
        paho.on_socket_register_write(paho, None, link)
    await asyncio.sleep(0)
    assert errors == []
