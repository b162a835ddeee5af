"""Mistakes that involve more than one setting of a site file."""

from collections.abc import Iterator, Mapping

from voltvar.site._wiring_checks import mistakes_in_wiring
from voltvar.site.devices import Capacitor, Metered, TapChanger
from voltvar.site.metering import substation_meters
from voltvar.site.schema import MAX_DEVICES, Site

Location = tuple[str | int, ...]
Mistakes = Iterator[tuple[Location, str]]

_LISTS = ("tap_changers", "capacitors", "generators", "switches", "meters")


def find_mistakes(site: Site) -> Mistakes:
    devices = [((key, index), item) for key in _LISTS for index, item in enumerate(getattr(site, key))]
    if not devices:
        yield ("name",), "the site has no device: add tap_changers, capacitors, generators or meters"
    if len(devices) > MAX_DEVICES:
        yield ("name",), f"the site has {len(devices)} devices and meters; the limit is {MAX_DEVICES}"
    if site.voltage_limits_pct[0] >= site.voltage_limits_pct[1]:
        yield ("voltage_limits_pct",), "give the low limit first, then a higher one"
    yield from _shared_names(
        devices + [(("bellwethers", n), each) for n, each in enumerate(site.bellwethers)]
    )
    yield from mistakes_in_wiring(site, devices)
    by_id = {device.id: device for _, device in devices}
    for at, device in devices:
        for name in device.same_bus_as:
            if name == device.id or name not in by_id or not by_id[name].is_metered:
                yield (*at, "same_bus_as"), f"{name} is not another meter or metered device of this site"
        if getattr(device, "take_over", False) and (device.by_band_centre or not device.has("auto")):
            yield (*at, "take_over"), "needs the point auto, and no band_centre"
        if site.supervisor and at[0] != "meters" and _element_of(at, device) is None:
            yield at, "needs an element, so that the supervisor can find it in the circuit"
    for index, tap_changer in enumerate(site.tap_changers):
        yield from _relay(site, ("tap_changers", index), tap_changer)
        yield from _own_regulator(site, ("tap_changers", index), tap_changer)
    for index, bank in enumerate(site.capacitors):
        yield from _bank(by_id, ("capacitors", index), bank)
    yield from _parallel(site)
    yield from _trials(site, by_id)


def _shared_names(devices: list[tuple[tuple[str, int], Metered]]) -> Mistakes:
    ids: set[str] = set()
    elements: dict[str, str] = {}
    for at, device in devices:
        if device.id in ids:
            yield (*at, "id"), f"the id {device.id} is used twice"
        ids.add(device.id)
        element = _element_of(at, device)
        if element and (owner := elements.setdefault(element.lower(), device.id)) != device.id:
            yield (*at, "element"), f"{element} already belongs to {owner}"


def _relay(site: Site, at: Location, device: TapChanger) -> Mistakes:
    if device.inner_width_pct <= device.taps.step_pct:
        yield (
            (*at, "inner_width_pct"),
            f"must be wider than one tap step ({device.taps.step_pct:g}%), or the relay hunts",
        )
    if device.outer_width_pct < device.inner_width_pct:
        yield (*at, "outer_width_pct"), f"must be at least the inner width ({device.inner_width_pct:g}%)"
    low, high = site.law_clamps_pct(device)
    if low >= high:
        yield (*at, "law"), f"its clamps leave no room: {low:g}% to {high:g}%"
    others = {other.id for other in site.tap_changers if device.id not in (other.id, *other.upstream)}
    for name in set(device.upstream) - others:
        yield (*at, "upstream"), f"{name} is not a tap changer upstream of this one"
    sees_load = "i_a" in device.quantities or "p_kw" in device.quantities
    if device.law.no_load_pct != device.law.rated_load_pct and not sees_load:
        yield (*at, "measurements"), "a sloping law needs the current or the power"
    if device.senses_reverse_flow and "p_kw" not in device.quantities:
        yield (*at, "reverse_flow"), "needs the active power, to see the direction of flow"
    if device.reverse_law and device.reverse_flow != "cogeneration":
        yield (*at, "reverse_law"), f"has no use with reverse_flow: {device.reverse_flow}"
    if not device.senses_reverse_flow and (device.reverse_threshold_kw is not None or device.reverse_delay_s):
        yield (*at, "reverse_flow"), "a threshold or a delay needs idle, neutral or a reverse_law"
    if device.sensed_phase and (device.phases == 1 or "v_phases_kv" not in device.quantities):
        yield (*at, "sensed_phase"), "needs three phases, and a reading of each one's voltage"


def _own_regulator(site: Site, at: Location, device: TapChanger) -> Mistakes:
    own = device.own_regulator
    if own.model_fields_set and not (device.by_band_centre or device.reports_auto):
        yield (*at, "own_regulator"), "needs the point band_centre, auto or auto_status"
    if device.own_band_width_pct <= device.taps.step_pct and own.band_width_pct:
        yield (*at, "own_regulator", "band_width_pct"), "must be wider than one tap step"
    if device.by_band_centre and any(device.id in group.members for group in site.parallel):
        yield at, "is commanded by its band centre, so its own regulator must do the paralleling"


def _bank(by_id: Mapping[str, Metered], at: Location, bank: Capacitor) -> Mistakes:
    if control := bank.flow_control:
        key, meter = "kvar_control" if bank.kvar_control else "current_control", by_id.get(control.meter)
        if meter is None or control.quantity not in meter.quantities:
            yield (
                (*at, key, "meter"),
                f"{control.meter} is not a meter of this site that reads {control.unit}",
            )


def _element_of(at: Location, device: Metered) -> str | None:
    """The element that a device is. Several meters may watch one."""
    return None if at[0] == "meters" else getattr(device, "element", None)


def _parallel(site: Site) -> Mistakes:
    tap_changers = {device.id: device for device in site.tap_changers}
    grouped: set[str] = set()
    for index, group in enumerate(site.parallel):
        at = ("parallel", index, "members")
        for name in group.members:
            if name not in tap_changers:
                yield at, f"{name} is not a tap changer of this site"
            elif name in grouped:
                yield at, f"{name} is in a group twice"
            grouped.add(name)
        members = [tap_changers[member] for member in group.members if member in tap_changers]
        if group.method == "follower" and len({member.taps for member in members}) > 1:
            yield at, "a master and its followers need the same taps; otherwise use the method circulating"
        if group.method == "circulating":
            for member in members:
                if member.transformer is None or "q_kvar" not in member.quantities:
                    yield at, f"{member.id} needs transformer data and a reactive power reading"


def _trials(site: Site, by_id: Mapping[str, Metered]) -> Mistakes:
    if site.trials is None:
        return
    if site.supervisor is None:
        yield ("trials",), "needs a supervisor: without one, on and off would be the same"
    names = substation_meters(site)
    if not names:
        yield ("trials",), "needs meters: name those whose active powers add up to the substation's"
    for name in names:
        if name not in by_id or "p_kw" not in by_id[name].quantities:
            yield ("trials", "meters"), f"{name} is not a meter of this site that reads active power"
