"""A site's links, and its devices on them."""

from dataclasses import dataclass, field
from pathlib import Path

from voltvar.field.device import FieldDevice
from voltvar.field.links import LinkContext, PointLink, PointSet, open_link
from voltvar.field.mqtt.intake import Intake
from voltvar.field.mqtt.master import MqttLink
from voltvar.field.readings import ReadingMaker
from voltvar.site.address import LinkSettings
from voltvar.site.devices import Metered
from voltvar.site.measurements import BROKER
from voltvar.site.schema import Site
from voltvar.site.wiring import DevicePoint, points_of

# What a device's driver is built from, besides its points.
_DRIVER_SETTINGS = ("taps", "modules", "move_timeout_s", "kind", "kva", "rated_kw", "phases", "measurements")


@dataclass
class SiteLinks:
    """Making one does no I/O on any link, and raises InputError if a protocol's library is missing."""

    links: dict[str, PointLink] = field(default_factory=dict)
    devices: dict[str, FieldDevice] = field(default_factory=dict)
    _points: dict[str, list[DevicePoint]] = field(default_factory=dict)

    def following(
        self, site: Site, context: LinkContext, intake: Intake, state_dir: Path | None
    ) -> "SiteLinks":
        """Those of another site file. A link or a device whose settings are the same is the same object."""
        new = SiteLinks()
        for spec in site.metered():
            points = points_of(site, spec)
            for point in points.values():
                new._points.setdefault(point.link_name, []).append(point)
                if point.link_name not in new.links:
                    new.links[point.link_name] = self._link_for(point, context, intake)
            if not points:
                continue
            point_set, old = PointSet(points, new.links), self.devices.get(spec.id)
            if old is None or not _is_the_same(old, spec, point_set):
                old = FieldDevice(spec, point_set, context.now_s, intake, state_dir)
            new.devices[spec.id] = old
        return new

    def start(self, site: Site) -> None:
        """Give each link its points, and each device that stays its new settings."""
        for name, link in self.links.items():
            link.attach(self._points[name])
        for spec in site.metered():
            if device := self.devices.get(spec.id):
                device.spec, device.maker = spec, ReadingMaker(site, spec)

    def _link_for(self, point: DevicePoint, context: LinkContext, intake: Intake) -> PointLink:
        old = self.links.get(point.link_name)
        if old is not None and _connection(old.settings) == _connection(point.link):
            return old
        return (
            MqttLink(point.link, context, intake)
            if point.link_name == BROKER
            else open_link(point.link, context)
        )


def _connection(settings: LinkSettings) -> dict[str, object]:
    """In Modbus each device has its own timeout and period, whatever link it shares."""
    return settings.model_dump(exclude={"timeout_s", "poll_s"} if settings.protocol == "modbus" else None)


def _is_the_same(old: FieldDevice, spec: Metered, points: PointSet) -> bool:
    return (
        type(old.spec) is type(spec)
        and all(getattr(old.spec, key, None) == getattr(spec, key, None) for key in _DRIVER_SETTINGS)
        and old.points == points
        and all(old.points.link(name) is points.link(name) for name in points)
    )
