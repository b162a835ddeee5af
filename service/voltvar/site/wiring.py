"""A device as named points on links, in whichever form the site file wrote them."""

from dataclasses import dataclass

from voltvar.site.address import Address, LinkSettings
from voltvar.site.devices import Metered
from voltvar.site.measurements import BROKER, Measurements, MqttPoint, Source
from voltvar.site.modbus import ModbusLink
from voltvar.site.point_names import MEASURED, units_of
from voltvar.site.schema import Site

_BROKER_LINK = LinkSettings(protocol="mqtt")


@dataclass(frozen=True)
class DevicePoint:
    """One point of one device. Links carry raw values; ours are kV, A, kW, kvar, percent, steps and bits."""

    device: str
    name: str
    address: Address
    link_name: str
    link: LinkSettings
    factor: float = 1.0
    """From the point's unit to ours."""

    def from_raw(self, raw: float) -> float:
        return self.address.scaled(raw) * self.factor

    def to_raw(self, value: float) -> float:
        return self.address.unscaled(value / self.factor)


def points_of(site: Site | None, spec: Metered) -> dict[str, DevicePoint]:
    """Every point but those under `measurements`. One whose link the site lacks is left out."""
    links = {BROKER: (BROKER, _BROKER_LINK)} | _short_form_link(site, spec)
    points = {}
    link: LinkSettings
    for name, address in spec.addresses().items():
        if site and name in spec.points and address.link in site.links:
            link_name, link = address.link, site.links[address.link]
        elif address.link in links:
            link_name, link = links[address.link]
        else:
            continue
        points[name] = DevicePoint(spec.id, name, address, link_name, link, _factor(spec, name, address))
    return points


def sources_of(spec: Metered) -> tuple[Source, ...]:
    """All that a device hears by MQTT: its `measurements`, and its points on the broker."""
    points = [
        address.source(name, _factor(spec, name, address))
        for name, address in spec.points.items()
        if isinstance(address, MqttPoint)
    ]
    named = {source.name for source in points} | {MEASURED.get(name) for name in spec.points}
    measured = spec.measurements.sources() if spec.measurements else ()
    return *(source for source in measured if source.name not in named), *points


def needs_broker(site: Site) -> bool:
    """Whether any reading comes by MQTT."""
    return any(sources_of(spec) for spec in (*site.metered(), *site.bellwethers))


def measured_by_messages(spec: Metered) -> Measurements | None:
    """The same quantities as plain messages, for a simulation that has no wire."""
    if not spec.is_metered or (spec.measurements and MEASURED.keys().isdisjoint(spec.points)):
        return spec.measurements
    whole = {key: MEASURED[key] in spec.quantities for key in ("current", "active_power", "reactive_power")}
    by_phase = {
        f"phase_{key}s": f"{key}_a" in spec.points for key in ("voltage", "active_power", "reactive_power")
    }
    lacking = dict.fromkeys(key for key, has in (whole | by_phase).items() if not has)
    return Measurements.model_validate({"topic": f"points/{spec.id.encode().hex()}"[:500]} | lacking)


def _factor(spec: Metered, name: str, address: Address) -> float:
    nominal_kv = spec.phase_nominal_kv if name.startswith("voltage_") else spec.nominal_kv
    return units_of(name, nominal_kv).get(address.unit or "", 1.0)


def _short_form_link(site: Site | None, spec: Metered) -> dict[str, tuple[str, LinkSettings]]:
    """Devices at one host and port share a link: a named one if there is one."""
    if (unit := spec.short_form) is None:
        return {}
    name, link = unit.link_name, ModbusLink(host=unit.host, port=unit.port)
    for each, named in site.links.items() if site else ():
        if isinstance(named, ModbusLink) and named.endpoint == name:
            name, link = each, named
            break
    given = {key: getattr(unit, key) for key in unit.model_fields_set & {"timeout_s", "poll_s"}}
    return {unit.link_name: (name, link.model_copy(update=given))}
