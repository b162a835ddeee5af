"""From MQTT messages to readings: mapping, units, age and order. No I/O, and time is passed in."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from voltvar.control.signals import Fault, Reading
from voltvar.site.devices import Metered, TapChanger
from voltvar.site.measurements import Source, split_path
from voltvar.site.schema import Site

MAX_PAYLOAD_BYTES = 65_536
REJECTION_CAUSES = ("malformed", "oversized", "invalid", "old", "future", "out_of_order", "flood")

_LARGEST_VALUE = 1e9
# No stamp in seconds reaches this before the year 5000, and every one in milliseconds has passed it.
_EPOCH_MILLISECONDS_FROM = 1e11
# Readings that share a time stamp are set this far apart, in the order of their arrival.
_TIE_S = 1e-6
_PHASE_LISTS = ("v_phases_kv", "p_phases_kw", "q_phases_kvar")


class _Rejected(Exception):
    def __init__(self, cause: str, reason: str) -> None:
        self.cause, self.reason = cause, reason


@dataclass
class _Feed:
    """What one topic says of one meter."""

    sources: list[Source] = field(default_factory=list)
    values: dict[str, Any] = field(default_factory=dict)
    at_s: float = -math.inf
    stamp_s: float = -math.inf
    fault: str | None = None


class _Meter:
    def __init__(self, spec: Metered) -> None:
        assert spec.measurements is not None
        self.spec = spec
        self.feeds: dict[str, _Feed] = defaultdict(_Feed)
        for source in spec.measurements.sources():
            self.feeds[source.topic].sources.append(source)
        self.voltage_topic = spec.measurements.sources()[0].topic
        self._time_path = split_path(spec.measurements.time_path)
        self.needs: set[str] = set()
        """The quantities without which its device would be controlled wrongly."""

    def take(self, feed: _Feed, message: Any, retained: bool, now_s: float, wall_s: float) -> None:
        stamp = _find(message, self._time_path) if self._time_path else None
        stale_after_s = self.spec.stale_after_s
        if stamp is None and retained:
            raise _Rejected("old", "it is a retained message with no time in it")
        stamp_s = wall_s if stamp is None else _epoch_s(stamp)
        age_s = wall_s - stamp_s
        if age_s > stale_after_s:
            raise _Rejected("old", f"it is {age_s:.0f} s old by its time stamp")
        if -age_s > stale_after_s / 2:
            raise _Rejected("future", f"its time stamp is {-age_s:.0f} s in the future")
        values = {}
        for source in feed.sources:
            if (value := _find(message, source.path, _ABSENT)) is not _ABSENT:
                values[source.name] = _quantity(value, source)
            elif source.name == "v_kv":
                raise _Rejected("invalid", f"it has no {'.'.join(source.path)}")
        at_s = now_s - max(age_s, 0.0)
        # Order counts only against a stamp that would pass now, so that clocks which were set back recover.
        if stamp is not None and stamp_s <= feed.stamp_s <= wall_s + stale_after_s / 2:
            # Stamps in whole seconds are shared by readings that differ.
            if stamp_s < feed.stamp_s or values == feed.values:
                raise _Rejected("out_of_order", "it is no newer than the one before")
            at_s = feed.at_s + _TIE_S
        feed.values, feed.at_s, feed.stamp_s, feed.fault = values, at_s, stamp_s, None

    def reading(self, now_s: float) -> Reading | Fault:
        values: dict[str, Any] = {}
        for topic, feed in self.feeds.items():
            if feed.fault:
                return Fault(feed.fault)
            if now_s - feed.at_s > self.spec.stale_after_s:
                return Fault(f"nothing fresh has come on {topic}")
            values |= feed.values
        spec, v_kv = self.spec, values["v_kv"]
        root = math.sqrt(spec.phases)
        i_a, p_kw, q_kvar = values.get("i_a"), values.get("p_kw"), values.get("q_kvar")
        if i_a is None and p_kw is not None:
            i_a = math.hypot(p_kw, q_kvar or 0.0) / (root * v_kv) if v_kv else 0.0
        if i_a is None and "i_a" in self.needs:
            raise _Rejected("invalid", "it has neither a current nor a power")
        for name, value in (("p_kw", p_kw), ("q_kvar", q_kvar)):
            if value is None and name in self.needs:
                raise _Rejected("invalid", f"it has no {name}")
        return Reading(
            self.feeds[self.voltage_topic].at_s,
            100 * v_kv / spec.nominal_kv,
            None if i_a is None else abs(i_a),
            p_kw,
            q_kvar,
            tuple(100 * root * kv / spec.nominal_kv for kv in values.get("v_phases_kv", ())),
            values.get("p_phases_kw", ()),
            values.get("q_phases_kvar", ()),
        )


class Intake:
    """A bad message blocks its meter until a good one comes. One that is only late or repeated is skipped."""

    def __init__(self, site: Site) -> None:
        self.accepted = 0
        self.rejected: Counter[str] = Counter(dict.fromkeys(REJECTION_CAUSES, 0))
        self._meters: dict[str, _Meter] = {}
        self._by_topic: dict[str, list[_Meter]] = {}
        self.reconfigure(site)

    @property
    def topics(self) -> set[str]:
        return set(self._by_topic)

    def reconfigure(self, site: Site) -> None:
        old, self._meters, self._by_topic = self._meters, {}, {}
        for spec in site.metered():
            if spec.measurements is not None:
                unchanged = spec.id in old and old[spec.id].spec.measurements == spec.measurements
                meter = self._meters[spec.id] = old[spec.id] if unchanged else _Meter(spec)
                meter.spec, meter.needs = spec, _needs(site, spec)
                for topic in meter.feeds:
                    self._by_topic.setdefault(topic, []).append(meter)

    def accept(
        self, topic: str, payload: bytes, retained: bool, now_s: float, wall_s: float
    ) -> Iterator[tuple[str, Reading | Fault]]:
        """Yield what a message from the wire changes, by meter."""
        try:
            message = _decode(payload)
        except _Rejected as rejected:
            message = rejected
        return self.accept_decoded(topic, message, retained, now_s, wall_s)

    def accept_decoded(
        self, topic: str, message: Any, retained: bool, now_s: float, wall_s: float
    ) -> Iterator[tuple[str, Reading | Fault]]:
        for meter in self._by_topic.get(topic, ()):
            feed = meter.feeds[topic]
            try:
                if isinstance(message, _Rejected):
                    raise message
                meter.take(feed, message, retained, now_s, wall_s)
                result = meter.reading(now_s)
                self.accepted += 1
            except _Rejected as rejected:
                self.rejected[rejected.cause] += 1
                skipped = rejected.cause in ("old", "future", "out_of_order")
                if skipped and now_s - feed.at_s <= meter.spec.stale_after_s:
                    continue
                feed.fault, result = rejected.reason, Fault(rejected.reason)
            yield meter.spec.id, result


_ABSENT = object()


def _needs(site: Site, spec: Metered) -> set[str]:
    if not isinstance(spec, TapChanger):
        return set()
    needed = {
        "i_a": any(source.name in ("i_a", "p_kw") for source in spec.measurements.sources()),
        "p_kw": spec.reverse_flow == "idle",
        "q_kvar": any(group.method == "circulating" and spec.id in group.members for group in site.parallel),
    }
    return {name for name, is_needed in needed.items() if is_needed}


def _decode(payload: bytes) -> Any:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise _Rejected("oversized", f"it is over {MAX_PAYLOAD_BYTES} bytes")
    try:
        return json.loads(payload)
    except (ValueError, RecursionError):
        try:
            return float(payload.strip(b"\0"))
        except ValueError:
            raise _Rejected("malformed", "it is neither JSON nor a number") from None


def _find(message: Any, path: tuple[str, ...], default: Any = None) -> Any:
    for key in path:
        if isinstance(message, dict) and key in message:
            message = message[key]
        elif isinstance(message, list) and key.isdecimal() and int(key) < len(message):
            message = message[int(key)]
        else:
            return default
    return message


def _quantity(value: Any, source: Source) -> float | tuple[float, ...]:
    if source.name not in _PHASE_LISTS:
        return _number(value, source)
    if not isinstance(value, list) or len(value) > 3:
        raise _Rejected("invalid", f"{source.name} is not a list of up to three numbers")
    return tuple(_number(item, source) for item in value)


def _number(value: Any, source: Source) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value) * source.factor
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not abs(number) < _LARGEST_VALUE:
        raise _Rejected("invalid", f"{source.name} is not a usable number")
    if number < 0 and source.name.startswith("v_"):
        raise _Rejected("invalid", f"{source.name} is negative")
    return number


def _epoch_s(stamp: Any) -> float:
    """Read ISO 8601 (UTC unless it says otherwise), or seconds or milliseconds since 1970."""
    try:
        if isinstance(stamp, str) and stamp.replace(".", "", 1).isdecimal():
            stamp = float(stamp)
        if isinstance(stamp, str):
            time = datetime.fromisoformat(stamp)
            return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
        if not isinstance(stamp, bool) and math.isfinite(stamp):
            return float(stamp / 1000 if stamp > _EPOCH_MILLISECONDS_FROM else stamp)
    except (TypeError, ValueError, OverflowError):
        pass
    raise _Rejected("invalid", "its time stamp cannot be read")
