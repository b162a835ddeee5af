"""The probe and the daemon against Mosquitto, set up as other people's brokers are."""

import asyncio
import contextlib
import json

import pytest

from support import sites
from support.field import on_gateway, running
from support.live import until
from support.modbus_mock import Drive, Gateway
from voltvar.field.mqtt import Session
from voltvar.field.probe import probe
from voltvar.site.schema import Mqtt


@contextlib.asynccontextmanager
async def publishing(bench, messages):
    """Publish what `messages` gives, by topic, twenty times a second."""
    session = Session(Mqtt(port=bench.mqtt_port), lambda *_: None)

    async def repeat():
        while True:
            for topic, message in messages().items():
                await session.publish(topic, json.dumps(message))
            await asyncio.sleep(0.05)

    tasks = [asyncio.create_task(work) for work in (session.run([]), repeat())]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


def metered(bench, mqtt=None, **measurements):
    meter = {"id": "m", "nominal_kv": 13.8, "stale_after_s": 3, "measurements": {"topic": "m"} | measurements}
    return {"format": 1, "name": "n", "mqtt": {"port": bench.mqtt_port} | (mqtt or {}), "meters": [meter]}


@pytest.mark.parametrize(
    ("broker", "setting", "told"),
    [("retain_available false", {"retain": False}, "retain: false"), ("max_qos 0", {"qos": 0}, "qos: 0")],
)
async def test_the_probe_fails_where_the_daemon_would_and_names_the_setting(bench, broker, setting, told):
    bench.mosquitto(f"allow_anonymous true\n{broker}")
    async with publishing(bench, lambda: {"m": {"v_kv": 13.8}}):
        refused = (await probe(sites.validated(metered(bench))))[0]
        assert not refused.ok and f"it connects with {told} under mqtt" in refused.found
        data = metered(bench, setting | {"client_id": "substation-7"})
        async with running(bench.folder, data) as daemon:
            await until(lambda: daemon.station.controller.points["m"].reading)
            assert all(each.ok for each in await probe(sites.validated(data)))
            assert daemon.session.connections == 1
    assert "as substation-7 " in bench.log("mosquitto")


async def test_the_probe_fails_on_a_misspelt_path_and_says_when_no_time_is_read(bench):
    bench.mosquitto()
    async with publishing(bench, lambda: {"m": {"v_kv": 13.8, "head": {"timestamp": 5}}}):
        (unread,) = await probe(sites.validated(metered(bench)))
        (misspelt,) = await probe(sites.validated(metered(bench, time_path="head.timestmap")))
    assert (
        unread.ok and "no time is read on m" in unread.found and "time_path: head.timestamp" in unread.found
    )
    assert not misspelt.ok and misspelt.found.startswith("it has no time at head.timestmap")


async def test_a_position_and_a_current_by_mqtt_join_a_voltage_and_pulses_by_modbus(bench):
    bench.mosquitto()
    drive = Drive("edge", supply_pct=98.75)
    points = {
        "position": {"topic": "t", "path": "tap", "offset": -17},
        "current": {"topic": "t", "path": "A"},
    }
    async with (
        Gateway({1: drive}) as gateway,
        publishing(bench, lambda: {"t": {"tap": drive.position + 17, "A": 7}}),
    ):
        data = on_gateway(gateway, **points) | {"mqtt": {"port": bench.mqtt_port}}
        found = {each.point: each for each in await probe(sites.validated(data))}
        assert all(each.ok for each in found.values())
        assert (found["position"].raw, found["position"].value) == (17, 0)
        async with running(bench.folder, data) as daemon:
            tap = daemon.station.controller.devices["t1"]
            await until(lambda: tap.position == 1 and "inside the inner band" in tap.reason)
            assert (tap.reading.i_a, drive.steps) == (7, 1)
