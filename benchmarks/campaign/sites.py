"""The two sites of the campaign. Each is a circuit, and the site file's data for given ports.

On the bays every device has a bus to itself, so that exactly one step is right and any other is wrong.
On the feeder a supervisor decides, and the judge holds it to interlocks and written limits.
"""

from voltvar.studies.site_from_circuit import generate_site

STEP_S = 0.2
STEP_PCT = 1.25
TIMEOUT_S = 0.5
STALE_AFTER_S = 3.0
MOTOR_S = 1.4

_STEPPED = {
    "stale_after_s": STALE_AFTER_S,
    "move_timeout_s": 3,
    "max_operations_per_hour": 10_000,
    "max_operations_per_day": 10_000,
}
_TAP = _STEPPED | {
    "inner_width_pct": 1.6,
    "outer_width_pct": 2,
    "delay_s": 0.4,
    "next_delay_s": 0,
    "budget_per_day": 10_000,
    "interlocks": {"hunting_window_s": 0.1, "frozen_after_s": 4},
}
_BANK = _STEPPED | {"discharge_s": 0.6}
_OWN_DATA = {"timeout_s": TIMEOUT_S, "poll_s": 0.6}

_SOURCE = """
New Circuit.campaign basekv=138 bus1=grid mvasc3=1e6 mvasc1=1e6
New Loadshape.steady npts=2 interval=12 mult=[1 1]
"""
_BASES = "Set voltagebases=[138 13.8]\nCalcVoltageBases\n"
_TRANSFORMER = "New Transformer.{0} buses=[grid {1}] kvs=[138 13.8] kvas=[20000 20000] xhl=10 %loadloss=0.5"
_TAP_CHANGER = _TRANSFORMER + " wdg=2 mintap=0.8 maxtap=1.2 numtaps=32\n"
_LOAD = "New Load.{0} bus1={0} kv=13.8 kw={1} pf=0.93 daily=steady vminpu=0.7 vmaxpu=1.5\n"
_FEEDER = """
New RegControl.t0 transformer=t0 winding=2 vreg=121 band=2 ptratio=66.4
New Linecode.wire r1=0.25 x1=0.4 r0=0.25 x0=0.4 c1=0 c0=0 units=km normamps=600
New Line.a1 bus1=bus bus2=a1 linecode=wire length=3 units=km
New Line.s0 bus1=a1 bus2=a1x switch=yes
New Line.a2 bus1=a1x bus2=a2 linecode=wire length=3 units=km
New Line.b1 bus1=bus bus2=b1 linecode=wire length=2 units=km
New Line.b2 bus1=b1 bus2=b2 linecode=wire length=3 units=km
New Line.s1 bus1=a2 bus2=b2 switch=yes
New Capacitor.c0 bus1=a1 kv=13.8 kvar=1200 numsteps=2 states=[1 0]
New Capacitor.c1 bus1=b2 kv=13.8 kvar=900 numsteps=2 states=[0 0]
New PVSystem.g0 bus1=a2 kv=13.8 kva=1100 pmpp=1000 irradiance=0.8 daily=steady
New PVSystem.g1 bus1=b1 kv=13.8 kva=1100 pmpp=1000 irradiance=0.8 daily=steady
New PVSystem.g2 bus1=b2 kv=13.8 kva=1100 pmpp=1000 irradiance=0.8 daily=steady
Open Line.s1 1
"""


def _measurements(name):
    """The paths are spelt out, so that a message without them is a bad one."""
    return {"topic": f"campaign/{name}", "time_path": "time", "active_power": {"path": "p_kw"}}


def _registers(index, is_tap):
    """Every other one has no busy bit, every third a heartbeat, and every fourth a length for its pulses."""
    length = {"pulse_s": 0.2} if index % 4 == 1 else {}
    points = {
        "position": {"table": "input", "address": 0},
        "raise": {"table": "coil", "address": 0} | length,
        "lower": {"table": "coil", "address": 1} | length,
        "local": {"table": "input", "address": 1, "bit": 1},
    }
    if index % 2:
        points["busy"] = {"table": "input", "address": 1, "bit": 0}
    if is_tap and index % 3 == 0:
        points["heartbeat"] = {"table": "holding", "address": 0}
    return points


def _reported_points(protocol, index, is_tap):
    """As `_registers` varies them. Every fourth is operated directly, with no selection."""
    direct = {"select": False} if index % 4 == 1 else {}
    if protocol == "dnp3":
        places = {"voltage": 0, "current": 1, "active_power": 2, "position": 3, "raise": 0, "lower": 1}
        places |= {"local": 0, "busy": 1, "heartbeat": 0}
        points = {name: {"index": place} for name, place in places.items()}
        for name in ("voltage", "current", "active_power"):
            points[name]["scale"] = 0.001
    else:
        places = {"voltage": 100, "current": 101, "active_power": 102, "position": 200, "raise": 300}
        places |= {"lower": 300, "local": 201, "busy": 202, "heartbeat": 310}
        points = {name: {"ioa": place} for name, place in places.items()}
    points["voltage"]["unit"] = "V"
    for name in ("raise", "lower"):
        points[name] |= direct
    absent = {"busy", "heartbeat"} - _registers(index, is_tap).keys()
    return {name: point for name, point in points.items() if name not in absent}


class Bays:
    name = "bays"
    supervised = False

    def __init__(self, folder, devices, protocol):
        self.protocol, banks = protocol, devices // 4
        self.names = [*(f"t{i}" for i in range(devices - banks)), *(f"c{i}" for i in range(banks))]
        self.circuit = folder / "circuit.dss"
        self.circuit.write_text(_SOURCE + "".join(map(self._bay, self.names)) + _BASES)

    def site(self, ports):
        site = {"tap_changers": [], "capacitors": [], "links": {}}
        for index, name in enumerate(self.names):
            is_tap, entry = name.startswith("t"), {"id": name, "element": name, "nominal_kv": 13.8}
            if is_tap:
                entry |= _TAP | {"rated_a": 1000, "law": {"no_load_pct": 100, "rated_load_pct": 100}}
                entry["taps"] = {"min": -16, "max": 16, "step_pct": STEP_PCT}
            else:
                own = {"close_below_pct": 99.2, "open_above_pct": 100.8, "delay_s": 0.4}
                entry |= _BANK | {"modules": 12, "voltage_control": own}
            if self.protocol == "modbus":
                entry["measurements"] = _measurements(name)
                entry["modbus"] = _OWN_DATA | {"port": ports[name]} | _registers(index, is_tap)
            else:
                # Every fifth counts on events between its integrity polls.
                link = {"protocol": self.protocol, "port": ports[name], "integrity_s": 2 * (index % 5 == 2)}
                site["links"][name] = _OWN_DATA | link
                points = _reported_points(self.protocol, index, is_tap)
                entry["points"] = {key: point | {"link": name} for key, point in points.items()}
            site["tap_changers" if is_tap else "capacitors"].append(entry)
        return site

    @staticmethod
    def _bay(name):
        bus = f"bus_{name}"
        if name.startswith("t"):
            return _TAP_CHANGER.format(name, bus) + _LOAD.format(bus, 3000)
        bank = (
            f"New Capacitor.{name} bus1={bus} kv=13.8 kvar=27600 numsteps=12 states=[{'1 ' * 6}{'0 ' * 6}]\n"
        )
        return _TRANSFORMER.format(f"feed_{name}", bus) + "\n" + _LOAD.format(bus, 3000) + bank


class Feeder:
    name = "feeder"
    supervised = True
    protocol = "modbus"
    names = ("t0", "c0", "c1", "g0", "g1", "g2", "s0", "s1")

    def __init__(self, folder):
        self.circuit = folder / "circuit.dss"
        loads = "".join(_LOAD.format(bus, 1500) for bus in ("a1", "a2", "b1", "b2"))
        self.circuit.write_text(_SOURCE + _TAP_CHANGER.format("t0", "bus") + _FEEDER + loads + _BASES)
        self._generated = generate_site(self.circuit, "campaign", str(self.circuit)).site

    def site(self, ports):
        """The limits are ones that the supervisor would gladly pass, to save losses."""
        settings = {
            "tap_changers": _TAP | {"law": {"no_load_pct": 101, "rated_load_pct": 101, "max_pct": 102}},
            "capacitors": _BANK
            | {"voltage_control": {"close_below_pct": 95, "open_above_pct": 102, "delay_s": 1}},
            "switches": _STEPPED,
            "generators": {"stale_after_s": STALE_AFTER_S},
        }
        site = {"supervisor": {"circuit": str(self.circuit), "period_s": 5, "wear_weight": 0.01}}
        site["meters"] = self._generated["meters"]
        for key, own in settings.items():
            site[key] = []
            for entry in self._generated[key]:
                name, index = entry["id"], self.names.index(entry["id"])
                points = {"reversion_s": 10} if key == "generators" else _registers(index, name == "t0")
                meter = {} if key == "switches" else {"measurements": _measurements(name)}
                site[key].append(entry | own | meter | {"modbus": _OWN_DATA | {"port": ports[name]} | points})
        return site
