"""Moving a generated site's points onto one link, so that it needs no broker."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Literal

from voltvar.site.point_names import BITS, MEASURED, PHASES
from voltvar.studies.site_from_circuit._builder import Entry, Generated

LinkProtocol = Literal["modbus", "dnp3", "iec104"]

_LINK = "rtu"
_LINKS: dict[str, Entry] = {
    "modbus": {"port": 5019},
    "dnp3": {"port": 20000, "master": 1, "outstation": 10},
    "iec104": {"port": 2404, "common_address": 1},
}
_PULSES = {"raise": 1, "close": 1, "lower": -1, "open": -1}
_STATES = ("position", *_PULSES, "busy", "local", "heartbeat")
_TABLES = {
    "measured": "input",
    "position": "input",
    "bit": "discrete",
    "pulse": "coil",
    "heartbeat": "holding",
}
_DNP3_RESOLUTION = 0.001


def on_a_link(generated: Generated, protocol: LinkProtocol) -> Generated:
    """Inverters keep SunSpec for their setpoints, since it gives those a reversion timer."""
    site: Entry = {}
    places = _Places(protocol)
    for key, value in generated.site.items():
        if key == "mqtt":
            site["links"] = {_LINK: {"protocol": protocol, "host": "127.0.0.1"} | _LINKS[protocol]}
        elif key in ("tap_changers", "capacitors", "generators", "switches", "meters"):
            site[key] = [_rewired(entry, places) for entry in value]
        elif key != "bellwethers":
            site[key] = value
    left_out = ["the bellwether meters are left out, as they would need a broker"] * (
        "bellwethers" in generated.site
    )
    return Generated(site, (*generated.notes, *left_out))


def _rewired(entry: Entry, places: "_Places") -> Entry:
    states = [name for name in _STATES if name in entry.get("modbus", ())]
    kept = {
        key: value for key, value in entry.items() if key not in ("measurements", "modbus" * bool(states))
    }
    names = [*(_measured(entry) if "measurements" in entry else ()), *states]
    return kept | {"points": {name: {"link": _LINK} | places.next(name, entry) for name in names}}


def _measured(entry: Entry) -> Iterator[str]:
    three_phase = entry.get("phases", 3) == len(entry.get("nodes", PHASES)) == len(PHASES)
    powers = ("active_power", "reactive_power") if "element" in entry else ()
    yield from ("voltage", "current", *powers) if powers else ("voltage",)
    for quantity in ("voltage", *(() if entry.get("line_to_line") else powers)) if three_phase else ():
        yield from (f"{quantity}_{phase}" for phase in PHASES)


class _Places:
    def __init__(self, protocol: LinkProtocol) -> None:
        self._protocol = protocol
        self._counts: dict[str, Iterator[int]] = defaultdict(itertools.count)
        self._last_command = 0

    def next(self, name: str, entry: Entry) -> Entry:
        role = (
            "measured"
            if name in MEASURED
            else "bit"
            if name in BITS
            else "pulse"
            if name in _PULSES
            else name
        )
        table = _TABLES[role]
        number = next(self._counts["" if self._protocol == "iec104" else table])
        if self._protocol == "iec104":
            return self._object(name, role, 1 + number, entry)
        if self._protocol == "dnp3":
            volts = {"unit": "V"} if name.startswith("voltage") else {}
            return {"index": number} | (volts | {"scale": _DNP3_RESOLUTION} if role == "measured" else {})
        if role != "measured":
            return {"table": table, "address": number}
        next(self._counts[table])
        return {"table": table, "address": number, "type": "float32"}

    def _object(self, name: str, role: str, ioa: int, entry: Entry) -> Entry:
        """One command goes both ways."""
        if role != "pulse":
            return {"ioa": ioa}
        if _PULSES[name] > 0:
            self._last_command = ioa
        return {"ioa": self._last_command} | ({} if "taps" in entry else {"command": "double"})
