"""From MQTT messages to readings and samples. No I/O, and time is passed in."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from voltvar.control.signals import Fault, Reading
from voltvar.field.links import Sample
from voltvar.field.mqtt._feed import Feed, is_measured
from voltvar.field.mqtt._payloads import MAX_PAYLOAD_BYTES, Rejected, decode
from voltvar.field.readings import ReadingMaker
from voltvar.site.devices import Metered
from voltvar.site.measurements import BROKER, Source
from voltvar.site.point_names import MEASURED
from voltvar.site.schema import Site
from voltvar.site.wiring import measured_by_messages, sources_of

__all__ = ["MAX_PAYLOAD_BYTES", "REJECTION_CAUSES", "Intake"]

REJECTION_CAUSES = ("malformed", "oversized", "invalid", "old", "future", "out_of_order", "flood")
_SKIPPED = ("old", "future", "out_of_order")


class _Listener:
    """One device's feeds."""

    def __init__(self, sources: tuple[Source, ...]) -> None:
        self.sources = sources
        groups: dict[object, list[Source]] = {}
        for source in sources:
            publisher, kind = source.publisher, is_measured(source) or source.name
            key = (source.topic, source.time_path, publisher.time_zone, publisher.hold_s, kind)
            groups.setdefault(key, []).append(source)
        self.feeds = [Feed(group) for group in groups.values()]
        self.measured = [feed for feed in self.feeds if feed.is_measured]
        self.holds = any(feed.hold_s for feed in self.measured)

    def configure(self, site: Site, spec: Metered, *, simulated: bool) -> None:
        self.spec, self.maker = spec, ReadingMaker(site, spec)
        polled = any(name in MEASURED and point.link != BROKER for name, point in spec.points.items())
        self.makes_readings = bool(self.measured) and (simulated or not polled)
        """Otherwise its values join those that are polled."""

    def heard(self, now_s: float) -> tuple[dict[str, Any], float] | Fault:
        values: dict[str, Any] = {}
        at_s, stale_after_s = math.inf, self.spec.stale_after_s
        for feed in self.measured:
            if problem := feed.problem(now_s, stale_after_s):
                return Fault(problem)
            values |= feed.values
            if feed.has_voltage and ("v_kv" in feed.values or "v_kv" not in values):
                at_s = min(at_s, feed.known_s(now_s, stale_after_s))
        return values, at_s


class Intake:
    """A bad message blocks its meter until a good one comes. One that is only late or repeated is skipped."""

    def __init__(self, site: Site, *, simulated: bool = False) -> None:
        """A `simulated` site has no wire, and all its meters send plain messages."""
        self.accepted = 0
        self.rejected: Counter[str] = Counter(dict.fromkeys(REJECTION_CAUSES, 0))
        self.on_news: Callable[[str], None] = lambda device: None
        """Told of a device that must be polled to make use of a message."""
        self._simulated = simulated
        self._listeners: dict[str, _Listener] = {}
        self._by_topic: dict[str, dict[_Listener, list[Feed]]] = {}
        self.reconfigure(site)

    @property
    def topics(self) -> set[str]:
        return set(self._by_topic)

    def reconfigure(self, site: Site) -> None:
        old, self._listeners, self._by_topic = self._listeners, {}, {}
        for spec in (*site.metered(), *site.bellwethers):
            if sources := self._sources(spec):
                unchanged = spec.id in old and old[spec.id].sources == sources
                listener = self._listeners[spec.id] = old[spec.id] if unchanged else _Listener(sources)
                listener.configure(site, spec, simulated=self._simulated)
                for feed in listener.feeds:
                    self._by_topic.setdefault(feed.topic, {}).setdefault(listener, []).append(feed)
        self._holding = [each for each in self._listeners.values() if each.holds and each.makes_readings]

    def accept(
        self, topic: str, payload: bytes, retained: bool, now_s: float, wall_s: float
    ) -> Iterator[tuple[str, Reading | Fault]]:
        """Yield what a message from the wire changes, by meter."""
        try:
            message = decode(payload)
        except Rejected as rejected:
            message = rejected
        return self.accept_decoded(topic, message, retained, now_s, wall_s)

    def accept_decoded(
        self, topic: str, message: Any, retained: bool, now_s: float, wall_s: float
    ) -> Iterator[tuple[str, Reading | Fault]]:
        for listener, feeds in self._by_topic.get(topic, {}).items():
            measured = polled = False
            cause, stale_after_s = None, listener.spec.stale_after_s
            for feed in feeds:
                try:
                    if isinstance(message, Rejected):
                        feed.forget_held()
                        raise message
                    feed.take(message, retained, now_s, wall_s, stale_after_s)
                except Rejected as rejected:
                    cause = rejected.cause
                    if cause in _SKIPPED and now_s - feed.known_s(now_s, stale_after_s) <= stale_after_s:
                        continue
                    feed.fault = rejected.reason
                if feed.is_measured and listener.makes_readings:
                    measured = True
                else:
                    polled = True
            result = None
            if measured:
                heard = listener.heard(now_s)
                result = heard if isinstance(heard, Fault) else listener.maker.make(*heard)
                if isinstance(result, Fault) and result is not heard:
                    cause = "invalid"
            if cause:
                self.rejected[cause] += 1
            else:
                self.accepted += 1
            if polled:
                self.on_news(listener.spec.id)
            if result:
                yield listener.spec.id, result

    def renew(self, now_s: float) -> Iterator[tuple[str, Reading]]:
        """The readings of publishers whose silence says that nothing has changed."""
        for listener in self._holding:
            heard = listener.heard(now_s)
            if not isinstance(heard, Fault) and isinstance(reading := listener.maker.make(*heard), Reading):
                yield listener.spec.id, reading

    def forget_held(self) -> None:
        """Without the broker, silence says nothing."""
        for topic in self._by_topic:
            self.missed(topic)

    def missed(self, topic: str) -> None:
        """A message was lost, and with it perhaps a change that will not be sent again."""
        for feeds in self._by_topic.get(topic, {}).values():
            for feed in feeds:
                feed.forget_held()

    def heard(self, device: str, now_s: float) -> tuple[dict[str, Any], float] | Fault:
        """Its measured values, and the time of its voltage: infinite if that does not come by MQTT."""
        return self._listeners[device].heard(now_s) if device in self._listeners else ({}, math.inf)

    def makes_readings(self, device: str) -> bool:
        """Whether its whole reading comes by MQTT."""
        return device in self._listeners and self._listeners[device].makes_readings

    def feeds(self, device: str) -> list[Feed]:
        return self._listeners[device].feeds if device in self._listeners else []

    def sample(self, device: str, name: str, now_s: float) -> Sample:
        """A point's value, which is already in our units."""
        for feed in self.feeds(device):
            if any(source.name == name for source in feed.sources):
                stale_after_s = self._listeners[device].spec.stale_after_s
                if problem := feed.problem(now_s, stale_after_s):
                    return Sample(bad=problem)
                return Sample(feed.values[name], feed.known_s(now_s, stale_after_s))
        return Sample(bad="it is no longer in the site")

    def _sources(self, spec: Metered) -> tuple[Source, ...]:
        if not self._simulated:
            return sources_of(spec)
        return measurements.sources() if (measurements := measured_by_messages(spec)) else ()
