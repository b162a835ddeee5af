"""Mistakes in a site's points and links."""

import difflib
from collections.abc import Iterator, Sequence

from voltvar.site.devices import Generator, Metered, Stepped, Switch
from voltvar.site.links import protocol_of
from voltvar.site.measurements import BROKER
from voltvar.site.modbus import ModbusLink, ModbusPoint
from voltvar.site.point_names import BITS, MEASURED, PHASES, PULSES, WRITTEN, units_of
from voltvar.site.schema import Site
from voltvar.site.wiring import DevicePoint, points_of, sources_of

_Location = tuple[str | int, ...]
_Mistakes = Iterator[tuple[_Location, str]]

# Keys that only some points take.
_ONLY_FOR = {
    "pulse_s": PULSES,
    "analog": ("position",),
    "keep_alive": ("q_kvar", "p_pct", "enable"),
    "invert": (*BITS, *PULSES, "position", "target", "heartbeat"),
}


def mistakes_in_wiring(site: Site, devices: Sequence[tuple[_Location, Metered]]) -> _Mistakes:
    yield from _links(site)
    writers: dict[object, DevicePoint] = {}
    for at, spec in devices:
        points = points_of(site, spec)
        for name in spec.points:
            if cause := _why_wrong(site, spec, name):
                yield (*at, "points", name), cause
                points.pop(name, None)
        yield from _meter(at, spec)
        if isinstance(spec, Stepped):
            yield from _stepped(at, spec, points)
        elif isinstance(spec, Generator):
            yield from _generator(at, spec)
        for name, point in points.items():
            if _is_broadcast(point):
                yield _place(at, spec, name), "in RTU, unit_id 0 is a broadcast to every device"
            elif name in WRITTEN and (cause := _why_shared(point, writers)):
                yield _place(at, spec, name), cause
        if any(point.link.poll_s >= spec.stale_after_s for point in points.values()):
            key = ("modbus", "poll_s") if spec.short_form else ("stale_after_s",)
            yield (*at, *key), f"poll_s must be shorter than stale_after_s ({spec.stale_after_s:g} s)"


def _place(at: _Location, spec: Metered, name: str) -> _Location:
    if name in spec.points:
        return *at, "points", name
    return *at, "modbus", "unit" if name == "sunspec" else name


def _is_broadcast(point: DevicePoint) -> bool:
    link = point.link
    in_rtu = isinstance(link, ModbusLink) and (link.serial is not None or link.framing == "rtu")
    return in_rtu and dict(point.address)["unit_id"] == 0


def _links(site: Site) -> _Mistakes:
    lines: dict[str, str] = {}
    for name, link in site.links.items():
        if name == BROKER:
            yield ("links", name), "that name stands for the site's broker"
        line = link.serial.port if isinstance(link, ModbusLink) and link.serial else None
        if line and (other := lines.setdefault(line, name)) != name:
            yield ("links", name, "serial"), f"{other} is on that port: give its units one link"


def _why_wrong(site: Site, spec: Metered, name: str) -> str | None:
    address, known = spec.points[name], (*spec.point_names, *MEASURED)
    if name not in known:
        close = difflib.get_close_matches(name.lower(), known, n=1)
        hint = f"did you mean {close[0]}?" if close else f"it can have {', '.join(known)}"
        return f"unknown point; {hint}"
    in_measurements = spec.measurements and name in MEASURED and name in spec.measurements.model_fields_set
    if (spec.short_form and name in spec.short_form.addresses()) or (
        in_measurements and getattr(spec.measurements, name)
    ):
        return "is given twice"
    protocols = {BROKER: "mqtt"} | {each: link.protocol for each, link in site.links.items()}
    if address.link not in protocols:
        return f"there is no link {address.link}; the links are {', '.join(protocols)}"
    if protocols[address.link] != protocol_of(address):
        return f"is a {protocol_of(address)} point, but {address.link} speaks {protocols[address.link]}"
    units = units_of(name, spec.nominal_kv)
    if address.unit is not None and address.unit not in units:
        wanted = f"its unit must be one of {', '.join(units)}" if units else "takes no unit"
        return wanted + ("; a Modbus unit is its unit_id" if address.unit.isdecimal() else "")
    for key, names in _ONLY_FOR.items():
        if key in address.model_fields_set and name not in names:
            return f"takes no {key}"
    return address.mistake(name)


def _meter(at: _Location, spec: Metered) -> _Mistakes:
    names = {source.name for source in sources_of(spec)} | {MEASURED.get(name) for name in spec.points}
    for quantity in ("voltage", "active_power", "reactive_power"):
        given = [phase for phase in PHASES if MEASURED[f"{quantity}_{phase}"] in names]
        if given and (len(given) < len(PHASES) or spec.phases != len(PHASES)):
            yield at, f"give {quantity}_a, _b and _c together, and only with three phases"
    if not spec.is_metered and (not isinstance(spec, Switch) or names & set(MEASURED.values())):
        yield at, "needs measurements, or a voltage among its points"


def _stepped(at: _Location, spec: Stepped, points: dict[str, DevicePoint]) -> _Mistakes:
    if not spec.has("position"):
        yield at, "needs a modbus section, or a position among its points"
        return
    pulses, by_target = sum(map(spec.has, PULSES)), spec.has("target")
    if pulses == 1 or (pulses and by_target) or not (pulses or by_target or spec.has("band_centre")):
        yield (*at, "points"), "give either both pulses (raise and lower, or close and open) or a target"
    if spec.has("band_centre_status") and not spec.has("band_centre"):
        yield (*at, "points", "band_centre_status"), "needs band_centre"
    low, high = spec.positions
    mapped = [points[name] for name in PULSES if name in points]
    latching = [point for point in mapped if point.address.stays_set]
    places = {(point.link.station, *point.address.written_at(point.name)) for point in mapped}
    for point in latching:
        if (low, high) != (0, 1):
            yield (
                _place(at, spec, point.name),
                "latches, which would run a device of many positions to its end",
            )
        elif len(places) > 1 or latching != mapped:
            cause = (
                "latches, and nothing would release it: give latch_on and latch_off of one index, or pulses"
            )
            yield _place(at, spec, point.name), cause
    for name in ("position", "target"):
        if name in points and not (points[name].address.holds(low) and points[name].address.holds(high)):
            yield _place(at, spec, name), f"cannot hold the positions {low} to {high}: check its type"


def _generator(at: _Location, spec: Generator) -> _Mistakes:
    plain = [name for name in ("q_kvar", "p_pct", "enable", "connected") if spec.has(name)]
    if plain and spec.has("sunspec"):
        yield (*at, "points"), "give sunspec or plain registers, not both"
    elif not spec.commandable and (plain or spec.has("local")):
        yield (*at, "points"), "needs q_kvar or sunspec, or else only measured points"
    elif spec.kind == "dispatchable" and spec.has("q_kvar") and not spec.has("p_pct"):
        key = "modbus" if spec.short_form else "points"
        yield (*at, key), "a dispatchable generator with plain registers needs p_pct too"


def _why_shared(point: DevicePoint, writers: dict[object, DevicePoint]) -> str | None:
    for place in point.address.written_at(point.name):
        other = writers.setdefault((point.link.station, place), point)
        if other is point:
            continue
        if other.device != point.device:
            return f"{other.device} writes there too, so one command would move both"
        if {other.name, point.name} != set(PULSES):
            return f"{other.name} is written there too"
        if _are_one_pulse(point, other):
            return "the two pulses are the same point"
    return None


def _are_one_pulse(one: DevicePoint, other: DevicePoint) -> bool:
    first, second = one.address, other.address
    if isinstance(first, ModbusPoint) and isinstance(second, ModbusPoint):
        return first.unscaled(first.value) == second.unscaled(second.value)
    return first.pulse_as(one.name) == second.pulse_as(other.name)
