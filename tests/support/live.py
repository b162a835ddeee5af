"""The simulator's devices on real sockets, in the test's own event loop, with a fault proxy before each."""

import asyncio
import contextlib
import copy
import json
import time

from support import sites
from support.field import Wired
from voltvar.daemon.service import Daemon
from voltvar.field.mqtt import Session
from voltvar_sim.demo import free_ports
from voltvar_sim.modbus import serve_devices
from voltvar_sim.plant import Plant
from voltvar_sim.proxies import ModbusProxy


async def until(condition, timeout_s=60):
    """Return the condition's first true value."""
    async with asyncio.timeout(timeout_s):
        while True:
            if found := condition():
                return found
            await asyncio.sleep(0.02)


class Live(contextlib.AsyncExitStack):
    """`data` is the site as a daemon sees it, through the proxies. `port` bypasses them."""

    def __init__(self, data):
        super().__init__()
        self.port, self.mqtt_port, http_port = free_ports(3)
        data = sites.on_ports(copy.deepcopy(data), mqtt=self.mqtt_port, modbus=self.port, http=http_port)
        timing = {"step_s": 0.1, "motor_s": 0.2, "start_hour": 12}
        self.plant = Plant(sites.validated(data | {"plant": timing}), 0.0)
        self.plant.advance()
        self.data, self.received, self.proxies = data, [], {}

    async def __aenter__(self):
        for server in await serve_devices(self.plant, (), self.received.append):
            self.push_async_callback(server.shutdown)
        for key in ("tap_changers", "capacitors", "generators"):
            for device in self.data.get(key, ()):
                (device["modbus"]["port"],) = free_ports(1)
                proxy = self.proxies[device["id"]] = ModbusProxy(device["modbus"]["port"], self.port)
                await proxy.start()
                self.callback(proxy.stop)
        return self

    def link(self, name):
        link = Wired(sites.validated(self.data), name)
        self.callback(link.close)
        return link

    def advance(self, seconds):
        for _ in range(round(10 * seconds)):
            self.plant.advance()

    def put_voltage(self, name, v_pct):
        drive = self.plant.drives[name]
        drive.scale_supply(drive.supply * v_pct / self.plant.meters.by_id[name].true_pct)

    async def start_daemon(self, bench):
        """Also start Mosquitto, and the plant's clock with every bus at 100%."""
        for spec in self.plant.site.tap_changers:
            self.put_voltage(spec.id, 100)
        bench.mqtt_port = self.mqtt_port
        self.broker = bench.mosquitto()
        daemon, stop = Daemon(sites.write(bench.site, self.data)), asyncio.Event()
        session = Session(self.plant.site.mqtt, lambda *_: None)
        for work in (session.run([]), self._keep_stepping(session)):
            self.push_async_callback(_cancel, asyncio.create_task(work))
        running = asyncio.create_task(daemon.run(stop))
        self.push_async_callback(asyncio.wait_for, running, 30)
        self.callback(stop.set)
        devices = daemon.station.controller.devices.values()
        await until(lambda: all(device.status and device.reading for device in devices))
        return daemon

    async def _keep_stepping(self, session):
        while True:
            self.plant.advance()
            for topic, message in self.plant.messages(time.time()):
                await session.publish(topic, json.dumps(message))
            await asyncio.sleep(0.1)


async def _cancel(task):
    task.cancel()
    await asyncio.wait([task])
