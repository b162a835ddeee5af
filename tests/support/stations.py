"""Stations of DNP3 and IEC 104 that are made with other libraries than our masters: dnp3py and c104.

Each is one tap changer: a voltage in V, a current, a position, a local switch and a band centre. A step takes
effect at once and moves the voltage by 1.25% of 13.8 kV.
"""

import asyncio
import contextlib
import time

import c104
from dnp3.core.enums import CommandStatus
from dnp3.core.flags import AnalogQuality
from dnp3.database import AnalogInputConfig, Database, EventClass
from dnp3.outstation import (
    CommandResult,
    DefaultCommandHandler,
    Outstation,
    OutstationConfig,
    OutstationTcpRunner,
)

from support import sites
from support.live import until
from voltvar.field.links import LinkContext, open_link
from voltvar.site.wiring import points_of
from voltvar_sim.demo import free_ports

STEP_V = 172.5


class Station(contextlib.AsyncExitStack):
    def __init__(self):
        super().__init__()
        (self.port,) = free_ports(1)
        self.position, self.volts = 0, 13_800.0
        self.operated, self.selected = [], []
        self.refuses = False

    def step(self, way):
        self.operated.append(way)
        self.position += way
        self.set_volts(self.volts + way * STEP_V)

    def site(self, port=None, points=(), **link):
        """The smallest site, with its tap changer on this station."""
        data = sites.north()
        tap = data["tap_changers"][0]
        del data["mqtt"], tap["modbus"], tap["measurements"]
        changes = dict(points)
        wanted = {name: point | changes.pop(name, {}) for name, point in self.POINTS.items()} | changes
        tap["points"] = {name: {"link": "rtu"} | point for name, point in wanted.items()}
        return data | {"links": {"rtu": self.LINK | {"port": port or self.port} | link}}

    def master(self, port=None, points=(), **link):
        site = sites.validated(self.site(port, points, **{"timeout_s": 10, "poll_s": 0.02} | link))
        master = Master(site)
        self.callback(master.link.close)
        return master


class Master:
    """Our link to a site's one tap changer, by the names of its points."""

    def __init__(self, site):
        self.news = []
        self.points = points_of(site, site.tap_changers[0])
        self.link = open_link(site.links["rtu"], LinkContext(time.monotonic, time.time, self.news.append))
        self.link.attach(list(self.points.values()))

    async def read(self, name):
        await asyncio.sleep(0.011)
        return (await self.link.read([self.points[name]]))[0]

    async def write(self, name, raw=1, allowed=lambda: True):
        await self.link.write(self.points[name], raw, allowed)


class Dnp3Station(Station, DefaultCommandHandler):
    LINK = {"protocol": "dnp3", "master": 1, "outstation": 10}  # noqa: RUF012
    POINTS = {  # noqa: RUF012
        "voltage": {"index": 0, "unit": "V"},
        "current": {"index": 1},
        "position": {"index": 2},
        "raise": {"index": 0},
        "lower": {"index": 1},
    }

    async def __aenter__(self):
        self.codes, self.status = [], CommandStatus.SUCCESS
        self.database = database = Database()
        for index in range(3):
            # The current is in no class of events, so only an integrity poll tells it.
            event_class = EventClass.NONE if index == 1 else EventClass.CLASS_1
            database.add_analog_input(index, AnalogInputConfig(event_class=event_class))
        database.add_analog_output(5, value=1000, quality=AnalogQuality.ONLINE)
        self.set_amps(400)
        self.set_volts(self.volts)
        await self.start()
        self.push_async_callback(self.stop)
        return self

    async def start(self):
        outstation = Outstation(OutstationConfig(address=10), database=self.database, handler=self)
        self._runner = OutstationTcpRunner(outstation, "127.0.0.1", self.port)
        self._running = asyncio.create_task(self._runner.run())
        await until(lambda: self._runner.is_running)

    async def stop(self):
        self._running.cancel()
        await asyncio.wait([self._running])

    def set_volts(self, volts, *, good=True):
        self.volts = volts
        self.database.update_analog_input(
            0, volts, AnalogQuality.ONLINE | (0 if good else AnalogQuality.COMM_LOST)
        )
        self.database.update_analog_input(2, self.position)

    def set_amps(self, amps):
        self.database.update_analog_input(1, amps)

    def select_binary_output(self, index, code, count, on_time, off_time):
        self.selected.append(index)
        return CommandResult.local() if self.refuses else CommandResult.success()

    def operate_binary_output(self, index, code, count, on_time, off_time, select_sequence=None):
        if self.refuses:
            return CommandResult.local()
        self.codes.append((index, int(code), count, on_time))
        self.step(-1 if index else 1)
        return CommandResult(self.status)

    direct_operate_binary_output = operate_binary_output

    def select_analog_output(self, index, value):
        return CommandResult.success()

    def operate_analog_output(self, index, value, select_sequence=None):
        self.database.update_analog_output(index, value)
        return CommandResult.success()


class Iec104Station(Station):
    LINK = {"protocol": "iec104", "common_address": 1}  # noqa: RUF012
    POINTS = {  # noqa: RUF012
        "voltage": {"ioa": 100, "unit": "V"},
        "current": {"ioa": 101},
        "position": {"ioa": 200},
        "raise": {"ioa": 300},
        "lower": {"ioa": 300},
    }

    def __init__(self, select=True, command_type=c104.Type.C_RC_NA_1):
        super().__init__()
        self._mode = c104.CommandMode.SELECT_AND_EXECUTE if select else c104.CommandMode.DIRECT
        self._command_type = command_type

    async def __aenter__(self):
        self._server = c104.Server(ip="127.0.0.1", port=self.port)
        self.station = station = self._server.add_station(common_address=1)
        self.voltage = station.add_point(100, c104.Type.M_ME_TF_1)
        self.current = station.add_point(101, c104.Type.M_ME_NB_1)
        self.tap = station.add_point(200, c104.Type.M_ST_NA_1)
        centre = station.add_point(110, c104.Type.M_ME_NC_1)

        def stepped(
            point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage
        ) -> c104.ResponseState:
            if self.refuses:
                return c104.ResponseState.FAILURE
            self.step(1 if point.value == c104.Step.HIGHER else -1)
            self.tap.transmit(c104.Cot.SPONTANEOUS)
            return c104.ResponseState.SUCCESS

        def centred(
            point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage
        ) -> c104.ResponseState:
            centre.value = point.value
            return c104.ResponseState.SUCCESS

        station.add_point(300, self._command_type, command_mode=self._mode).on_receive(stepped)
        station.add_point(310, c104.Type.C_SE_NC_1, command_mode=self._mode).on_receive(centred)
        self.set_amps(400)
        self.set_volts(self.volts)
        await self.start()
        self.push_async_callback(self.stop)
        return self

    async def start(self):
        await asyncio.to_thread(self._server.start)

    async def stop(self):
        await asyncio.to_thread(self._server.stop)

    def set_volts(self, volts, *, good=True):
        self.volts = volts
        self.voltage.info = c104.ShortInfo(float(volts), c104.Quality() if good else c104.Quality.Invalid)
        self.tap.info = c104.StepInfo(c104.Int7(self.position))

    def set_amps(self, amps):
        self.current.value = c104.Int16(amps)
