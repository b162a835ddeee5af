"""The seam for protocols: a link reads and writes the raw values of points, and knows nothing of devices."""

import importlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from voltvar.control.signals import Outcome
from voltvar.site.address import LinkSettings
from voltvar.site.wiring import DevicePoint

_LINKS = {
    "modbus": "voltvar.field.modbus:ModbusMaster",
    "dnp3": "voltvar.field.dnp3:Dnp3Master",
    "iec104": "voltvar.field.iec104:Iec104Master",
}

Allowed = Callable[[], bool]
OVERTAKEN = "it was overtaken while it waited for the link"


class LinkError(Exception):
    """A request failed. `outcome` says what is known of its effect, had it been a write."""

    def __init__(self, reason: str, outcome: Outcome) -> None:
        super().__init__(reason)
        self.outcome = outcome

    @property
    def answered(self) -> bool:
        """Whether the device itself said no, and so is there."""
        return self.outcome is Outcome.REFUSED


@dataclass(frozen=True, slots=True)
class Sample:
    """A point's raw value, the latest time at which it is known to have held, and its quality."""

    raw: float = math.nan
    at_s: float = -math.inf
    bad: str | None = None
    """Why it is no value."""
    passing: bool = False
    """Whether it is bad only since this one request failed, so that the point may well be readable."""
    moving: bool = False
    """The device says that it is between two positions. `raw` may then be NaN."""


@dataclass(frozen=True)
class LinkContext:
    """What a link is given: the controller's clock, the calendar, and whom to tell of news."""

    now_s: Callable[[], float]
    wall_s: Callable[[], float]
    on_news: Callable[[str], None] = lambda device: None
    """Has a device read at once. For links that are sent events; call it on the event loop."""


class PointLink(ABC):
    """One connection, shared by every point on it. Its methods may be called concurrently."""

    def __init__(self, settings: LinkSettings, context: LinkContext) -> None:
        """Does no I/O. Raises InputError if the protocol's library is not installed."""
        self.settings = settings
        self.context = context
        self.points: Sequence[DevicePoint] = ()

    def attach(self, points: Sequence[DevicePoint]) -> None:
        """Take all the points on it: before `run`, and again after a reload."""
        self.points = points

    async def run(self) -> None:  # noqa: B027
        """Keep the connection up until cancelled, if the protocol needs that."""

    @abstractmethod
    async def read(self, points: Sequence[DevicePoint]) -> list[Sample]:
        """Return a sample of each. It ends within a few timeouts, and a failure is a bad sample."""

    async def read_urgently(self, points: Sequence[DevicePoint]) -> list[Sample]:
        """The same, ahead of polls, for a command that depends on it."""
        return await self.read(points)

    @abstractmethod
    async def write(self, point: DevicePoint, raw: float, allowed: Allowed) -> None:
        """Send once or not at all, ahead of any poll, or raise LinkError.

        `allowed` is asked just before anything is sent that could act. The point `raise` or `lower` is
        given 1, for one step.
        """

    def as_stored(self, point: DevicePoint, raw: float) -> float:
        """What would be read back after writing `raw`. Raises LinkError if the point cannot hold it."""
        return raw

    def hints(self, point: DevicePoint, raw: float) -> dict[str, float]:
        """For the probe: the raw values that other settings would make of the same bytes."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Hang up at once. Nothing that is waiting may be sent later."""


class PointSet(dict[str, DevicePoint]):
    """One device's points by name, read and written in our units on whichever links they are."""

    def __init__(self, points: Mapping[str, DevicePoint], links: Mapping[str, PointLink]) -> None:
        super().__init__(points)
        self._links = {name: links[point.link_name] for name, point in points.items()}

    def link(self, name: str) -> PointLink:
        return self._links[name]

    async def read(self, names: Iterable[str], *, urgently: bool = False) -> dict[str, Sample]:
        """Read those of them that it has, in the order given."""
        by_link: dict[PointLink, list[DevicePoint]] = {}
        for name in names:
            if name in self:
                by_link.setdefault(self._links[name], []).append(self[name])
        samples: dict[str, Sample] = {}
        for link, points in by_link.items():
            found = await (link.read_urgently(points) if urgently else link.read(points))
            samples.update(zip([point.name for point in points], found, strict=True))
        return samples

    def value(self, name: str, samples: Mapping[str, Sample]) -> float:
        """Raises LinkError for a bad sample: bad quality is never a value."""
        if (sample := samples[name]).bad is not None:
            raise LinkError(sample.bad if name == "position" else f"{name}: {sample.bad}", Outcome.NOT_SENT)
        if sample.moving and name != "position":
            raise LinkError(f"{name}: it is between its two states", Outcome.NOT_SENT)
        return self[name].from_raw(sample.raw)

    def as_stored(self, name: str, value: float) -> float:
        point = self[name]
        return point.from_raw(self._links[name].as_stored(point, point.to_raw(value)))

    async def write(self, name: str, value: float, allowed: Allowed) -> None:
        await self._links[name].write(self[name], self[name].to_raw(value), allowed)


def open_link(settings: LinkSettings, context: LinkContext) -> PointLink:
    """A protocol's folder is imported only when a site uses it."""
    module, _, name = _LINKS[settings.protocol].partition(":")
    link: PointLink = getattr(importlib.import_module(module), name)(settings, context)
    return link
