"""Mistakes that involve more than one setting of a site file."""

from collections.abc import Iterator

from voltvar.site._wiring_checks import mistakes_in_wiring
from voltvar.site.devices import Generator, Metered, Stepped, TapChanger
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
    for at, device in devices:
        if isinstance(device, TapChanger):
            yield from _relay(site, at, device)
        if isinstance(device, Stepped | Generator):
            yield from _element(site, at, device)
    yield from _parallel(site)


def _shared_names(devices: list[tuple[tuple[str, int], Metered]]) -> Mistakes:
    ids: set[str] = set()
    elements: dict[str, str] = {}
    for at, device in devices:
        if device.id in ids:
            yield (*at, "id"), f"the id {device.id} is used twice"
        ids.add(device.id)
        element = device.element if isinstance(device, Stepped | Generator) else None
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
    if device.reverse_flow == "idle" and "p_kw" not in device.quantities:
        yield (*at, "reverse_flow"), "needs the active power, to see the direction of flow"


def _element(site: Site, at: Location, device: Stepped | Generator) -> Mistakes:
    if site.supervisor and device.element is None:
        yield at, "needs an element, so that the supervisor can find it in the circuit"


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
