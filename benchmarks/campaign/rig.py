"""The plant, Mosquitto and the daemon, with a proxy on each of the daemon's links."""

import asyncio
import contextlib
import json
import os
import shutil
import signal
import socket
import struct
import sys
import time
from collections import defaultdict, deque
from pathlib import Path

from campaign.judge import Judge
from voltvar.field.mqtt import Session
from voltvar.site.schema import Mqtt, Site
from voltvar_sim.demo import free_ports
from voltvar_sim.disturbances import Disturbance, Disturbances
from voltvar_sim.modbus import serve_devices
from voltvar_sim.plant import Plant
from voltvar_sim.proxies import ModbusProxy, Proxy

STEP_S = 0.2
STEP_PCT = 1.25
TIMEOUT_S = 0.5
STALE_AFTER_S = 3.0


def _tap_changer(index, port):
    """Every other one has no busy bit, so that only its position tells of a step."""
    points = {
        "position": {"table": "input", "address": 0},
        "raise": {"table": "coil", "address": 0},
        "lower": {"table": "coil", "address": 1},
        "local": {"table": "input", "address": 1, "bit": 1},
    }
    if index % 2:
        points["busy"] = {"table": "input", "address": 1, "bit": 0}
    return {
        "id": f"t{index}",
        "element": f"d{index}",
        "nominal_kv": 13.8,
        "rated_a": 1000,
        "taps": {"min": -16, "max": 16, "step_pct": STEP_PCT},
        "law": {"no_load_pct": 100, "rated_load_pct": 100},
        "inner_width_pct": 1.6,
        "outer_width_pct": 2,
        "delay_s": 0.4,
        "next_delay_s": 0,
        "stale_after_s": STALE_AFTER_S,
        "move_timeout_s": 3,
        "max_operations_per_hour": 10_000,
        "max_operations_per_day": 10_000,
        "interlocks": {"hunting_window_s": 0.1},
        "measurements": {"topic": f"campaign/t{index}"},
        "modbus": {"port": port, "unit": index + 1, "timeout_s": TIMEOUT_S, "poll_s": 0.4, **points},
    }


def _site(mqtt_port, http_port, modbus_ports):
    return {
        "format": 1,
        "name": "campaign",
        "mode": "auto",
        "mqtt": {"port": mqtt_port},
        "http": {"port": http_port},
        "tap_changers": [_tap_changer(index, port) for index, port in enumerate(modbus_ports)],
    }


class Rig(contextlib.AsyncExitStack):
    def __init__(self, folder, devices, seed):
        super().__init__()
        self.folder = folder
        self._broker_port, proxy_port, http_port, modbus_port, *ports = free_ports(4 + devices)
        # The daemon's site has no `plant`, so it runs as it does in a substation.
        self.site = _site(proxy_port, http_port, ports)
        simulated = _site(self._broker_port, http_port, [modbus_port] * devices)
        simulated["plant"] = {"step_s": STEP_S, "motor_s": 1.4, "seed": seed, "start_hour": 2}
        self.plant = Plant(Site.model_validate(simulated), 0.0)
        self.names = list(self.plant.drives)
        self.judge = Judge(self.plant, folder / "state" / "journal.sqlite")
        self.mqtt_proxy = Proxy(proxy_port, self._broker_port)
        self.proxies = {
            name: ModbusProxy(port, modbus_port, seed + index)
            for index, (name, port) in enumerate(zip(self.names, ports, strict=True))
        }
        self.tamper = {}
        """By device, what turns its meter's message into the payloads that are published."""
        self.history = defaultdict(lambda: deque(maxlen=12))
        self.meters_offset_s = 0.0
        self.session = Session(Mqtt(port=self._broker_port), lambda *_: None)
        self.pid = None
        self.starting = None
        """The task that starts a daemon after a kill."""
        self.mend = None
        """What ends a fault that lasts while the daemon is seen to resume."""
        self._disturbances = Disturbances(self.plant)
        self._supply = dict.fromkeys(self.names, 1.0)
        self._orders, self._their_orders = socket.socketpair(type=socket.SOCK_DGRAM)
        self._broker = self._launcher = self._exit = None

    async def start(self):
        self._log = self.enter_context((self.folder / "log").open("ab"))
        self._calendar = self.enter_context((self.folder / "calendar").open("wb", buffering=0))
        self.set_daemons_calendar(0.0)
        self.write_site(self.site)
        self.push_async_callback(self.kill_broker)
        await self.start_broker()
        for server in await serve_devices(self.plant, (), self.judge.heard):
            self.push_async_callback(server.shutdown)
        for proxy in (self.mqtt_proxy, *self.proxies.values()):
            await proxy.start()
            self.callback(proxy.stop)
        self.tasks = [asyncio.create_task(work) for work in (self.session.run([]), self._keep_stepping())]
        for task in self.tasks:
            self.callback(task.cancel)
        self.push_async_callback(self.kill_daemon, cold=True)
        await self.start_daemon()

    def write_site(self, site):
        draft = self.folder / "draft.yaml"
        draft.write_text(json.dumps(site))
        draft.rename(self.folder / "site.yaml")

    def set_daemons_calendar(self, offset_s):
        os.pwrite(self._calendar.fileno(), struct.pack("d", offset_s), 0)

    def order(self, **fields):
        self._orders.send(json.dumps({"user": "campaign", **fields}).encode())

    def disturb(self, kind, name, value=None, *, on=True):
        self._disturbances.begin(
            Disturbance(kind=kind, device=name, value=value, duration_s=None if on else 0)
        )
        self._disturbances.advance()

    def put_voltage(self, name, error_pct):
        """Change one transformer's supply so that its bus stands this far from the law."""
        self._supply[name] *= (100 + error_pct) / self.plant.meters.by_id[name].true_pct
        self.disturb("supply", name, self._supply[name])

    async def start_broker(self):
        config = self.folder / "mosquitto.conf"
        config.write_text(
            f"user root\nallow_anonymous true\nset_tcp_nodelay true\nlistener {self._broker_port} 127.0.0.1\n"
        )
        program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
        if program is None:
            raise SystemExit("the campaign needs Mosquitto")
        self._broker = await asyncio.create_subprocess_exec(
            program, "-c", config, stderr=asyncio.subprocess.DEVNULL
        )

    async def kill_broker(self):
        broker, self._broker = self._broker, None
        if broker:
            broker.kill()
            await broker.wait()

    async def start_daemon(self):
        if self._launcher is None:
            descriptor = self._their_orders.fileno()
            self._launcher = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", Path(__file__).with_name("launcher.py")),
                *(self.folder / "site.yaml", str(descriptor)),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=self._log,
                pass_fds=[descriptor],
            )
        self._launcher.stdin.write(b"\n")
        self.pid = int(await self._launcher.stdout.readline())
        self._exit = asyncio.create_task(self._launcher.stdout.readline())

    @property
    def daemon_ended(self):
        return self._exit is not None and self._exit.done()

    async def kill_daemon(self, *, cold):
        """After a `cold` kill the next daemon starts from a new interpreter."""
        if self._exit:
            if not self._exit.done():
                os.kill(self.pid, signal.SIGKILL)
            status, self._exit = int(await self._exit), None
            if status != -signal.SIGKILL:
                self.judge.violate("crash", f"the daemon ended by itself, with status {status}")
        if cold and self._launcher:
            launcher, self._launcher = self._launcher, None
            launcher.stdin.close()
            await launcher.wait()

    async def _keep_stepping(self):
        due_s = time.monotonic()
        while True:
            self.plant.advance()
            self.judge.sample()
            publishing = []
            for topic, message in self.plant.messages(time.time() + self.meters_offset_s):
                name = topic.rpartition("/")[2]
                payloads = self.tamper[name](message) if name in self.tamper else [json.dumps(message)]
                self.history[name].append(message)
                publishing += [self.session.publish(topic, payload) for payload in payloads]
            await asyncio.gather(*publishing)
            due_s = max(due_s + STEP_S, time.monotonic())
            await asyncio.sleep(due_s - time.monotonic())
