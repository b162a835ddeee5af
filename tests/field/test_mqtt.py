"""The MQTT session against Mosquitto."""

import asyncio

import pytest

from support.live import until
from voltvar.field.mqtt import Session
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
