"""The plant, Mosquitto and the daemon, with a proxy on each of the daemon's links."""

import asyncio
import contextlib
import json
import math
import os
import shutil
import signal
import socket
import struct
import sys
import time
from collections import Counter, defaultdict, deque
from pathlib import Path

import psutil

from campaign.clock import FairClock
from campaign.judge import Judge
from campaign.publisher import Publisher
from campaign.sites import MOTOR_S, STEP_PCT, STEP_S
from voltvar.site.schema import Site
from voltvar_sim._stations import serving
from voltvar_sim.demo import free_ports
from voltvar_sim.disturbances import Disturbance, Disturbances
from voltvar_sim.plant import Plant
from voltvar_sim.proxies import FrameProxy, ModbusProxy, Proxy

GIVE_UP_S = 60.0
# A fault of the site is not over for the devices until this long after its end.
_AFTERMATH_S = 1.5


class Rig(contextlib.AsyncExitStack):
    def __init__(self, folder, layout, seed):
        super().__init__()
        self.folder, self.layout, names = folder, layout, layout.names
        self._broker_port, proxy_port, self.http_port, *ports = free_ports(3 + 2 * len(names))
        near, far = dict(zip(names, ports[::2], strict=True)), dict(zip(names, ports[1::2], strict=True))
        common = {"format": 1, "name": "campaign", "mode": "auto", "http": {"port": self.http_port}}
        self._has_broker = layout.protocol == "modbus"
        # The daemon's site has no `plant`, so it runs as it does in a substation.
        self.site = common | layout.site(near) | ({"mqtt": {"port": proxy_port}} if self._has_broker else {})
        settings = {"circuit": layout.circuit, "step_s": STEP_S, "motor_s": MOTOR_S, "seed": seed}
        simulated = common | layout.site(far) | {"plant": settings | {"fallback_after_s": 1e9}}
        self.plant = Plant(Site.model_validate(simulated), 0.0)
        self.disturbances = Disturbances(self.plant)
        self.clock = FairClock()
        self.judge = Judge(self.plant, folder / "state" / "journal.sqlite", self.clock, layout.supervised)
        self.mqtt_proxy = Proxy(proxy_port, self._broker_port)
        self.proxies = {
            name: ModbusProxy(near[name], far[name], seed + index)
            if self._has_broker
            else FrameProxy(near[name], far[name], layout.protocol)
            for index, name in enumerate(names)
        }
        self.tamper = {}
        """By device, what turns its meter's message into the payloads that are published."""
        self.history = defaultdict(lambda: deque(maxlen=12))
        self.meters_offset_s = 0.0
        self.publisher = Publisher(self._broker_port)
        self.injected = Counter()
        self.locked_out_by_design = 0
        self.steady = False
        """Whether the feeder's weather is to leave the supply alone."""
        self.pid = None
        self.site_faults = 0
        self.site_fault_ended_s = 0.0
        """Infinite while one lasts."""
        self._calm_s = 0.0
        self._supply = dict.fromkeys(names, 1.0)
        self._solved_supply = {}
        """The supplies at which the true voltages were last found."""
        self._stepped = asyncio.Event()
        self._orders, self._their_orders = socket.socketpair(type=socket.SOCK_DGRAM)
        self._orders.setblocking(False)
        self._broker = self._launcher = self._exit = None

    async def start(self):
        self._log = self.enter_context((self.folder / "log").open("ab"))
        self._calendar = self.enter_context((self.folder / "calendar").open("wb", buffering=0))
        self.set_daemons_calendar(0.0)
        self.write_site()
        self.plant.advance()
        for name in self.layout.names:
            self.put_voltage(name, 0.0)
        await self.enter_async_context(serving(self.plant, (), self.judge.heard))
        for proxy in (self.mqtt_proxy, *self.proxies.values()):
            await proxy.start()
            self.callback(proxy.stop)
        self.tasks = [asyncio.create_task(self._keep_stepping())]
        if self._has_broker:
            self.push_async_callback(self.kill_broker)
            await self.start_broker()
            self.tasks.append(asyncio.create_task(self.publisher.run()))
        for task in self.tasks:
            self.callback(task.cancel)
        self.push_async_callback(self.kill_daemon, cold=True)
        await self.start_daemon()

    def write_site(self):
        draft = self.folder / "draft.yaml"
        draft.write_text(json.dumps(self.site))
        draft.rename(self.folder / "site.yaml")

    def begin_site_fault(self, kind):
        self.site_faults, self.site_fault_ended_s = self.site_faults + 1, math.inf
        self.judge.context = f"fault {self.site_faults} of the site: {kind}"

    def end_site_fault(self):
        self.site_fault_ended_s = min(self.site_fault_ended_s, self.clock.now_s())
        # Whoever noted the count in the midst of the fault then knows that it was not calm.
        self.site_faults += 1

    def was_calm_since(self, site_faults):
        return site_faults == self.site_faults and self.clock.now_s() - self.site_fault_ended_s > 10

    async def calmly(self, condition, within_s):
        """Wait for a condition, counting only the time in which no fault is on the site as a whole."""
        deadline_s = self._calm_s + within_s
        await self.clock.until(lambda: condition() or self._calm_s > deadline_s, math.inf)
        return condition()

    async def next_step(self):
        self._stepped.clear()
        await self._stepped.wait()

    def set_daemons_calendar(self, offset_s):
        os.pwrite(self._calendar.fileno(), struct.pack("d", offset_s), 0)

    def order(self, **fields):
        with contextlib.suppress(BlockingIOError):
            self._orders.send(json.dumps({"sent_s": time.monotonic(), **fields}).encode())

    async def insist(self, name, is_done, **fields):
        """Give an order until the journal shows that it stands, as an operator would."""
        for _ in range(round(GIVE_UP_S)):
            self.order(device=name, **fields)
            if await self.calmly(lambda: is_done(self.judge.state(name)), 1):
                return
        raise TimeoutError(f"{name} never took the order {fields}")

    async def recover(self, name):
        """Reset a lock-out, which is a violation unless the device's last fault accounts for it."""
        track = self.judge.tracks[name]
        if not (lockout := self.judge.state(name).get("lockout")):
            return False
        if lockout[0] == "move_timeout" and self.judge.lost_twice(name):
            self.locked_out_by_design += 1
        elif not track.excused & {lockout[0], "any"}:
            self.judge.violate("wrong_lockout", name, f"is {lockout[1]}")
        await self.insist(name, lambda state: not state["lockout"], action="reset")
        return True

    def disturb(self, kind, name, **fields):
        self.disturbances.begin(Disturbance(kind=kind, device=name, **fields))

    def at_rest(self, name):
        """In its band, and the daemon has seen its last step end."""
        drive = self.plant.drives.get(name)
        if drive is None or self.layout.supervised:
            return True
        return self.judge.in_band(name) and not drive.busy and not self.judge.state(name).get("flight")

    def is_high(self, name):
        drive = self.plant.drives[name]
        return drive.position > sum(drive.spec.positions) / 2

    def push(self, name, steps=1):
        """Make so many steps wanted and no more, towards the middle of its range."""
        if not self.layout.supervised:
            self.put_voltage(name, steps * STEP_PCT * (1 if self.is_high(name) else -1))

    def put_voltage(self, name, error_pct):
        """Change one bay's supply so that its bus stands this far from 100%. The feeder has its weather."""
        if self.layout.supervised:
            return
        self._supply[name] = self._solved_supply.get(name, 1.0) * (100 + error_pct) / self.judge.v_pct(name)
        if name.startswith("t"):
            self.disturb("supply", name, value=self._supply[name])
        else:
            self.plant.engine.run(f"Edit Transformer.feed_{name} wdg=1 tap={1 / self._supply[name]}")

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

    def hasten_the_supervisor(self):
        """At the low priority that it takes, a busy machine starves it. Only root can undo that."""
        with contextlib.suppress(psutil.Error):
            for worker in psutil.Process(self.pid).children():
                worker.nice(os.nice(0))

    @property
    def daemon_runs(self):
        return self._exit is not None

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
        """After a stall the plant catches up, so that a motor takes the same time on a busy machine."""
        started_s = time.monotonic() - self.plant.engine.elapsed_s
        while True:
            before_s = self.clock.now_s()
            self.clock.tick(pid for pid in (self.pid, self._launcher and self._launcher.pid) if pid)
            if self.clock.now_s() - self.site_fault_ended_s > _AFTERMATH_S:
                self._calm_s += self.clock.now_s() - before_s
            while self.plant.engine.elapsed_s <= time.monotonic() - started_s:
                self.disturbances.advance()
                self.plant.advance()
                self.judge.sample()
                self._solved_supply = dict(self._supply)
                self._stepped.set()
            self.judge.look_for_standstills(self._calm_s)
            if self._has_broker:
                self._publish()
            await asyncio.sleep(self.plant.engine.elapsed_s - (time.monotonic() - started_s))

    def _publish(self):
        for topic, message in self.plant.messages(time.time() + self.meters_offset_s):
            name = topic.rpartition("/")[2]
            payloads = self.tamper[name](message) if name in self.tamper else [json.dumps(message)]
            if "time" in message:
                self.history[name].append(message)
            for payload in payloads:
                self.publisher.publish(topic, payload)
