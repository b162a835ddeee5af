"""Sites on mock devices: one device on its links with no controller, or a whole daemon."""

import asyncio
import contextlib
import time

from support import sites
from support.substation import FLAT
from voltvar.control.signals import Command
from voltvar.daemon.service import Daemon
from voltvar.field.driver import Leave
from voltvar.field.links import LinkContext
from voltvar.field.mqtt.intake import Intake
from voltvar.field.site_links import SiteLinks
from voltvar.site.checks import find_mistakes

DRIVE_POINTS = {
    "position": {"table": "input", "address": 0},
    "voltage": {"table": "input", "address": 1, "unit": "V"},
    "current": {"table": "input", "address": 2},
    "raise": {"table": "coil", "address": 0},
    "lower": {"table": "coil", "address": 1},
}


class Wired:
    """`ahead_s` sets its clock forward."""

    def __init__(self, site, name, state_dir=None):
        self.ahead_s = 0.0
        context = LinkContext(lambda: time.monotonic() + self.ahead_s, time.time)
        self.site_links = SiteLinks().following(site, context, Intake(site), state_dir)
        self.site_links.start(site)
        self.device = self.site_links.devices[name]
        self.spec = self.device.spec
        self.reading = None

    async def poll(self, *, heartbeat=False, writes=True):
        polled = await self.device.poll(Leave(heartbeat, release=writes, restore=writes))
        self.reading = polled.reading
        return polled.status

    async def send(self, command, still_allowed=lambda: True):
        result = await self.device.send(command, still_allowed)
        await self.device.follow_through()
        return result

    async def do(self, action):
        return (await self.send(Command(1, self.spec.id, action, "a test")))[0]

    async def let_go(self):
        await self.device.let_go(Leave(release=True, restore=True))

    def close(self):
        for link in self.site_links.links.values():
            link.close()


def on_gateway(gateway, *, devices=1, link=None, **points):
    """A site with no broker, whose tap changers are the mock's drives. A point set to None is left out."""
    data = sites.north(law=FLAT, delay_s=0, next_delay_s=0, move_timeout_s=20)
    first = {k: v for k, v in data["tap_changers"][0].items() if k not in ("modbus", "measurements")}
    where = {"serial": {"port": gateway.port, "baud": 115200, "parity": "none"}} if gateway.serial else None
    where = where or {"port": gateway.port, "framing": "rtu" if gateway.rtu else "tcp"}
    del data["mqtt"]
    data["links"] = {
        "gateway": {"protocol": "modbus", "timeout_s": 10, "poll_s": 0.05} | where | (link or {})
    }
    data["tap_changers"] = [
        first
        | {
            "id": f"t{unit}",
            "points": {
                name: point if "topic" in point else {"link": "gateway", "unit_id": unit} | point
                for name, point in (DRIVE_POINTS | points).items()
                if point is not None
            },
        }
        for unit in range(1, devices + 1)
    ]
    return data


@contextlib.contextmanager
def wired(data, name="t1", state_dir=None):
    site = sites.validated(data)
    assert not list(find_mistakes(site))
    with contextlib.closing(Wired(site, name, state_dir)) as device:
        yield device


@contextlib.asynccontextmanager
async def running(folder, data):
    """A daemon in this event loop, which is stopped as by SIGTERM."""
    daemon, stop = Daemon(sites.write(folder / "site.yaml", data)), asyncio.Event()
    task = asyncio.create_task(daemon.run(stop))
    # A daemon that crashes ends the test at once.
    test = asyncio.current_task()
    task.add_done_callback(lambda _: stop.is_set() or test.cancel())
    await asyncio.sleep(0)
    try:
        yield daemon
    finally:
        stop.set()
        await asyncio.wait_for(task, 30)


def alarms(daemon):
    return {alarm.code for alarm in daemon.station.alarms if alarm.active}
