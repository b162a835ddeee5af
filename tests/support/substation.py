"""A station in closed loop with the simulator, a second at a time, with a link that a test can spoil."""

from support import sites
from voltvar.control.orders import Order
from voltvar.control.signals import Fault, Outcome, Status
from voltvar.daemon.clock import Clock
from voltvar.daemon.journal import Journal
from voltvar.daemon.lockstep import carry_out
from voltvar.daemon.station import Station
from voltvar.field.mqtt.intake import Intake
from voltvar_sim.disturbances import Disturbance, Disturbances
from voltvar_sim.plant import Plant

EPOCH_S = 1_800_000_000.0
FLAT = {"no_load_pct": 100, "rated_load_pct": 100}
HEARTBEAT = {"table": "holding", "address": 0}


def flat_north(**changes):
    """The smallest site with a flat law, more taps, and busy and local points."""
    taps = {"min": -16, "max": 16, "step_pct": 1.25}
    return sites.north(**{"law": FLAT, "taps": taps, "modbus": sites.stepped_points(1)} | changes)


def capacitor(**changes):
    modbus = sites.stepped_points(7, "close", "open")
    return {"id": "c1", "nominal_kv": 13.8, "measurements": {"topic": "north/c1"}, "modbus": modbus} | changes


def generator(**changes):
    rating = {"nominal_kv": 13.8, "kva": 1100, "rated_kw": 1000}
    return {"id": "g1", **rating, "measurements": {"topic": "north/g1"}, "modbus": {"unit": 8}} | changes


class Substation:
    """It sees a busy bit or a local switch only if the site maps one, as over the wire."""

    def __init__(self, data, folder=None):
        self.site = sites.validated(data)
        self.plant = Plant(self.site, EPOCH_S)
        self.disturbances = Disturbances(self.plant)
        self.sent = []
        """Every command that reached a device."""
        self.loses = None
        """`request` or `reply`, of every command."""
        self.calendar_s = 0.0
        self.folder = folder
        self.start()

    def start(self):
        self.clock, self.intake = Clock(), Intake(self.site)
        self.clock.follow(self.plant.wall_s + self.calendar_s)
        self.station = Station(self.site, Journal(self.folder), self.clock)

    def crash(self):
        """End with nothing more written."""
        self.station.journal.close()
        self.station = None

    def restart(self):
        self.crash()
        self.start()

    def settle(self):
        """Regulate until all is quiet, and forget the commands that it took."""
        self.run(90)
        self.sent.clear()
        return self

    def run(self, seconds):
        for _ in range(seconds):
            if self.station:
                self.send(self.decide())
            else:
                self._advance()

    def run_until(self, condition, at_most_s=600):
        """Returns the seconds that it took."""
        for seconds in range(at_most_s):
            if condition():
                return seconds
            self.run(1)
        raise AssertionError(f"still waiting after {at_most_s} s")

    def decide(self):
        """Take one step as far as the journal, and return the commands unsent."""
        self._advance()
        self.clock.follow(wall_s := self.plant.wall_s + self.calendar_s)
        for topic, message in self.plant.messages(wall_s):
            self.hear(topic, message)
        for name, device in self.station.controller.devices.items():
            self.station.see_status(name, self._poll(name, device))
        return self.station.sweep()

    def hear(self, topic, message, *, retained=False):
        now_s, wall_s = self.clock.now_s(), self.clock.wall_s()
        for name, reading in self.intake.accept_decoded(topic, message, retained, now_s, wall_s):
            self.station.see(name, reading)

    def send(self, commands):
        for command in commands:
            taken = False
            if self.loses != "request":
                self.sent.append(command)
                taken = carry_out(self.plant, command)
            answer = Outcome.ACCEPTED if taken else Outcome.REFUSED
            self.station.report(command, Outcome.IN_DOUBT if self.loses else answer, "as the test has it")

    def order(self, action, device=None, **fields):
        summary, commands = self.station.order(Order(action, "operator", device, **fields))
        self.send(commands)
        return summary

    def reload(self, data):
        self.site = sites.validated(data)
        self.station.reconfigure(self.site)
        self.intake.reconfigure(self.site)

    def disturb(self, kind, device=None, value=None, duration_s=None):
        self.disturbances.begin(Disturbance(kind=kind, device=device, value=value, duration_s=duration_s))

    def mend(self, kind, device=None):
        self.disturb(kind, device, duration_s=0)

    def put_voltage(self, v_pct, name="t1"):
        """Move the supply so that a bus stands at this voltage."""
        source = self.plant.engine.dss.Vsources
        source.First()
        source.PU(source.PU() * v_pct / self.voltage_pct(name))

    def voltage_pct(self, name="t1"):
        return self.plant.meters.by_id[name].true_pct

    def position(self, name="t1"):
        return self.plant.drives[name].position

    def device(self, name="t1"):
        return self.station.controller.devices[name]

    def steps(self, name="t1"):
        moves = (command.action for command in self.sent if command.device == name)
        return [move.to_position - move.from_position for move in moves]

    def alarms(self, name="t1"):
        return {alarm.code for alarm in self.station.alarms if alarm.device == name and alarm.active}

    def log(self, **filters):
        self.station.flush()
        return [entry.text for entry in self.station.journal.reader.log(**filters)]

    def _advance(self):
        self.disturbances.advance()
        self.plant.advance()

    def _poll(self, name, device):
        if name in self.disturbances.unplugged:
            return Fault("no reply")
        spec, now_s = device.spec, self.clock.now_s()
        if spec.has_heartbeat and device.wants_heartbeat(now_s):
            self.plant.heartbeat(name)
        position, busy, local, *more = self.plant.status(name)
        return Status(now_s, position, busy and spec.reports_busy, local and spec.has("local"), *more)
