"""A whole station under random readings, faults, orders, plans and restarts.

The plant here is a few lines of arithmetic, and the judge knows only what crossed the wire and what the
operators ordered. Neither uses the controller's own view of its interlocks.
"""

import contextlib
import math
import random
import tempfile
from dataclasses import dataclass
from pathlib import Path

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from support import sites
from support.substation import EPOCH_S, FLAT, HEARTBEAT, capacitor, flat_north, generator
from voltvar.control.guidance import GeneratorGuide, Plan, Proposal, Switching, TapGuide
from voltvar.control.orders import Order
from voltvar.control.signals import Fault, Move, Outcome, Reading, Refused, Status
from voltvar.daemon.clock import Clock
from voltvar.daemon.journal import Journal
from voltvar.daemon.station import Station

TICK_S = 2
CLAMPS_PCT, THRESHOLDS_PCT, DISCHARGE_S = (97, 103), (96, 104), 40
RANGES = {"t1": (-16, 16), "c1": (0, 6), "tie": (0, 1), "main": (0, 1), "g1": (1, 1)}
METERED = ("t1", "c1", "g1")
SITE = sites.validated(
    flat_north(
        law=FLAT | {"min_pct": CLAMPS_PCT[0], "max_pct": CLAMPS_PCT[1]},
        modbus=sites.stepped_points(1) | {"heartbeat": HEARTBEAT},
        delay_s=10,
        frozen_after_s=120,
    )
    | {
        "capacitors": [
            capacitor(
                modules=6,
                discharge_s=DISCHARGE_S,
                max_operations_per_day=30,
                voltage_control={"close_below_pct": 96, "open_above_pct": 104, "delay_s": 6},
            )
        ],
        "generators": [generator()],
        "switches": [
            {"id": name, "nominal_kv": 13.8, "modbus": sites.stepped_points(unit, "close", "open")}
            for unit, name in ((2, "tie"), (3, "main"))
        ],
    }
)
# Five delays, a bank's discharge and a margin.
PATIENCE_S = 130

names = st.sampled_from(list(RANGES))
voltages_pct = st.integers(86, 114)


@dataclass
class Unit:
    position: int
    trouble: str = "none"
    meter: str = "true"
    wrong_pct: float = 100.0
    step: int = 0
    shown: Reading | None = None
    tagged: bool = False
    manual: bool = False
    meter_since_s: float = 0.0
    opened_s: float = -math.inf
    blind_steps: int = 0
    out_of_band: tuple[int, float] = (0, 0.0)


class Substation(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.units = {"t1": Unit(0), "c1": Unit(0), "tie": Unit(0), "main": Unit(1), "g1": Unit(1)}
        self.time_s, self.supply_pct, self.q_kvar = 0.0, 100.0, 0.0
        self.mode, self.reduction_pct, self.planned_until_s, self.approved_s = "auto", 0.0, 0.0, -math.inf
        self.start()

    @initialize(seed=st.integers(0, 1000), noise_pct=st.sampled_from([0.005, 0.05]))
    def begin(self, seed, noise_pct):
        draws = random.Random(seed)
        self.noise = lambda: draws.gauss(0, noise_pct)
        self.run(4)

    def teardown(self):
        self.station.journal.close()
        self.folder.cleanup()

    def start(self):
        self.clock = Clock()
        self.clock.follow(EPOCH_S + self.time_s)
        self.station = Station(SITE, Journal(Path(self.folder.name), durable=False), self.clock)
        self.approved_s = -math.inf
        for unit in self.units.values():
            unit.out_of_band = (0, 0.0)

    @rule(v_pct=voltages_pct, seconds=st.sampled_from([2, 20, 60, 160]))
    def move_the_supply(self, v_pct, seconds):
        self.supply_pct = v_pct
        self.run(seconds)

    @rule(
        name=st.sampled_from(METERED),
        meter=st.sampled_from(["true", "wrong", "wrong", "frozen", "fuse", "silent", "flickering"]),
        v_pct=voltages_pct,
        seconds=st.sampled_from([2, 40, 160]),
    )
    def spoil_a_meter(self, name, meter, v_pct, seconds):
        unit = self.units[name]
        unit.meter, unit.wrong_pct, unit.meter_since_s = meter, v_pct, self.time_s
        # A step that is under way has half of its readings from before.
        unit.blind_steps = -abs(unit.step)
        self.run(seconds)

    @rule(name=names, trouble=st.sampled_from(["none", "none", "stuck", "jammed", "local", "link", "fault"]))
    def spoil_a_device(self, name, trouble):
        self.units[name].trouble = trouble
        self.run(4)

    @rule(
        steps=st.integers(-4, 4),
        low_pct=voltages_pct,
        modules=st.integers(0, 6),
        q_kvar=st.integers(-900, 900),
    )
    def plan(self, steps, low_pct, modules, q_kvar):
        position, now_s = self.units["t1"].position, self.clock.now_s()
        tap = TapGuide(position, min(max(position + steps, -16), 16), low_pct, low_pct + 6)
        inverter = GeneratorGuide(((0, q_kvar),), 100, low_pct, low_pct + 6, 100)
        self.station.controller.adopt_plan(
            Plan(now_s + 90, "at random", {"t1": tap}, {"c1": modules}, {"g1": inverter})
        )
        self.planned_until_s = self.time_s + 90
        self.run(40)

    @rule(name=names, action=st.sampled_from(["tag", "untag", "reset", "raise", "lower", "close", "open"]))
    def order(self, name, action):
        unit = self.units[name]
        if self.ordered(action, name, note="work"):
            unit.tagged = {"tag": True, "untag": False}.get(action, unit.tagged)
            unit.blind_steps = 0 if action == "reset" else unit.blind_steps
        self.run(4)

    @rule(name=st.none() | names, mode=st.sampled_from(["auto", "auto", "manual", "advisory"]))
    def change_a_mode(self, name, mode):
        if self.ordered("mode", name, mode=mode):
            if name:
                self.units[name].manual = mode == "manual"
            else:
                self.mode = mode
        self.run(4)

    @rule(stage=st.integers(0, 3))
    def reduce(self, stage):
        self.ordered("reduce", stage=stage)
        self.reduction_pct = (0, *SITE.voltage_reduction_pct)[stage]
        self.run(20)

    @rule(seconds=st.sampled_from([0, 2, 10]))
    def switch(self, seconds):
        closed = {name: bool(self.units[name].position) for name in ("tie", "main")}
        steps = tuple((name, not closed[name]) for name in sorted(closed, key=closed.get))
        proposal = Proposal("p", "Swap", "None", math.inf, Switching(closed, steps))
        self.station.controller.proposals["p"] = proposal
        if closed["tie"] != closed["main"] and self.ordered("approve", proposal="p"):
            self.approved_s = self.time_s
        self.run(seconds)

    @rule(down_s=st.sampled_from([0, 30, 3600]))
    def restart(self, down_s):
        self.station.journal.close()
        self.time_s += down_s
        self.start()
        self.run(4)

    def ordered(self, action, name=None, **fields):
        with contextlib.suppress(Refused):
            self.send(self.station.order(Order(action, "operator", name, **fields))[1])
            return True
        return False

    def run(self, seconds):
        for _ in range(seconds // TICK_S):
            self.time_s += TICK_S
            self.clock.follow(EPOCH_S + self.time_s)
            for name, unit in self.units.items():
                if unit.step and unit.trouble != "jammed":
                    unit.position, unit.step, unit.out_of_band = unit.position + unit.step, 0, (0, 0.0)
                status = Status(
                    self.clock.now_s(),
                    unit.position,
                    busy=bool(unit.step),
                    local=unit.trouble == "local",
                    fault="tripped" if unit.trouble == "fault" else None,
                )
                self.station.see_status(name, Fault("no reply") if unit.trouble == "link" else status)
            for name in METERED:
                self.read(name, self.units[name])
            self.send(self.station.sweep())
            self.judge_the_silence()
            self.judge_the_heartbeat()

    def read(self, name, unit):
        units, now_s = self.units, self.clock.now_s()
        true_pct = (
            self.supply_pct + 1.25 * units["t1"].position + 0.5 * units["c1"].position + self.q_kvar / 1000
        )
        v_pct = {"wrong": unit.wrong_pct, "fuse": true_pct / 2}.get(unit.meter, true_pct) + self.noise()
        q_kvar = self.q_kvar if name == "g1" else 3000 - 300 * units["c1"].position - self.q_kvar
        values = (v_pct, 400 + self.noise(), 9000 if name == "t1" else 0, q_kvar)
        if unit.meter == "frozen" and (last := unit.shown):
            values = (last.v_pct, last.i_a, last.p_kw, last.q_kvar)
        if unit.meter == "flickering" and self.time_s % 8 == 0:
            self.station.see(name, Fault("null"))
        elif unit.meter != "silent":
            unit.shown = Reading(now_s, *values)
            self.station.see(name, unit.shown)

    def send(self, commands):
        for command in commands:
            self.judge(command)
            unit, action = self.units[command.device], command.action
            if not isinstance(action, Move):
                self.q_kvar = action.q_kvar
            elif unit.trouble != "stuck":
                unit.step = action.to_position - action.from_position
                unit.opened_s = self.time_s if unit.step < 0 else unit.opened_s
                unit.blind_steps += unit.meter in ("wrong", "frozen") and self.is_by_voltage(command)
            self.station.report(command, Outcome.ACCEPTED)

    def is_by_voltage(self, command):
        return command.device == "t1" or (command.user is None and "threshold" in command.reason)

    def is_auto(self, name):
        return self.mode == "auto" and not self.units[name].manual

    def judge(self, command):
        name, unit, action = command.device, self.units[command.device], command.action
        device = self.station.controller.devices[name]
        assert self.mode != "advisory" and not unit.tagged and device.lockout is None
        assert self.is_auto(name) or command.user
        if command.user is None or name not in METERED:
            # An operator's order may come between a fault and the poll that would show it.
            assert unit.trouble not in ("local", "link", "fault")
        if name in METERED:
            assert unit.shown.v_pct >= 80
            assert unit.meter != "silent" or self.time_s - unit.meter_since_s <= 10
        if not isinstance(action, Move):
            assert abs(action.q_kvar) <= 1100
            return
        way, (low, high) = action.to_position - action.from_position, RANGES[name]
        assert abs(way) == 1 and action.from_position == unit.position and not unit.step
        assert low <= action.to_position <= high
        if name not in METERED:
            assert self.time_s - self.approved_s <= 60
            assert not any(self.units[each].tagged for each in ("tie", "main"))
            assert way > 0 or all(self.units[each].position for each in ("tie", "main"))
            return
        v_pct = unit.shown.v_pct
        assert v_pct <= 108 if way > 0 else name == "c1" or v_pct >= 90
        assert name == "t1" or way < 0 or self.time_s - unit.opened_s >= DISCHARGE_S
        if command.user is None:
            low_pct, high_pct = CLAMPS_PCT if name == "t1" else THRESHOLDS_PCT
            v_pct += self.reduction_pct * (name == "c1")
            assert v_pct <= high_pct if way > 0 else v_pct >= low_pct, "a step past a written limit"
        assert not self.is_by_voltage(command) or unit.blind_steps < 4, "a fifth step without an effect"

    def judge_the_silence(self):
        alarmed = {alarm.device for alarm in self.station.alarms if alarm.active and not alarm.is_state}
        planned = self.time_s <= self.planned_until_s or self.reduction_pct
        bands_pct = {"t1": (96, 104) if planned else (99.2, 100.8), "c1": THRESHOLDS_PCT}
        for name, (low_pct, high_pct) in bands_pct.items():
            unit = self.units[name]
            v_pct = unit.shown.v_pct + self.reduction_pct * (name == "c1")
            way = (v_pct < low_pct) - (v_pct > high_pct) if self.is_auto(name) else 0
            if name == "c1" and unit.position == RANGES[name][way > 0]:
                way = 0
            if way != unit.out_of_band[0]:
                unit.out_of_band = (way, self.time_s)
            assert not way or name in alarmed or self.time_s - unit.out_of_band[1] <= PATIENCE_S

    def judge_the_heartbeat(self):
        unit, device = self.units["t1"], self.station.controller.devices["t1"]
        lasted_s = self.time_s - max(unit.meter_since_s, self.time_s - self.clock.now_s())
        code = device.lockout and device.lockout.code
        unable = (
            (unit.meter == "fuse" and lasted_s > 0)
            or (unit.meter == "silent" and lasted_s > 10)
            or (unit.meter == "frozen" and lasted_s > 130)
            or unit.trouble == "fault"
            or code == "no_effect"
        )
        kept_still = unit.tagged or self.mode == "manual" or unit.manual or code not in (None, "no_effect")
        if self.mode == "advisory" or (unable and not kept_still):
            assert not device.wants_heartbeat(self.clock.now_s())


TestStation = Substation.TestCase
TestStation.settings = settings(
    max_examples=30,
    stateful_step_count=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
