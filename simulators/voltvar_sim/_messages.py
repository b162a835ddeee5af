"""MQTT messages in whatever form the site file maps."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any, Protocol

from voltvar.site.measurements import Match, Source


class Sender(Protocol):
    """How a device's messages go wrong."""

    age_s: float
    late_s: float
    null: set[str]
    misnamed: set[str]


def compose(entries: Iterable[tuple[Source, Any, Sender | None]], wall_s: float) -> dict[str, Any]:
    """Messages by topic, from values in our units. A value of None is left out."""
    by_topic: dict[str, Any] = {}
    stamp, stamped = _stamp(wall_s), set()
    for source, value, sender in entries:
        if value is None:
            continue
        topic, name = source.topic, source.name
        if source.factor != 1 or source.offset:
            each = [
                (one - source.offset) / source.factor
                for one in (value if isinstance(value, list) else [value])
            ]
            value = each if isinstance(value, list) else each[0]
        if not source.path:
            by_topic[topic] = None if sender and name in sender.null else value
            continue
        if (message := by_topic.get(topic)) is None:
            message = by_topic[topic] = [] if isinstance(source.path[0], Match) else {}
        if source.time_path and (topic, source.time_path) not in stamped:
            stamped.add((topic, source.time_path))
            age_s = sender.age_s + sender.late_s if sender else 0.0
            own_stamp = _stamp(wall_s - age_s) if age_s else stamp
            _put(message, source.time_path, own_stamp, "time", sender)
        if source.quality_path:
            _put(message, source.quality_path, source.publisher.good[0], "quality", sender)
        _put(message, source.path, value, name, sender)
    return by_topic


def _put(node: Any, path: tuple[str, ...], value: Any, name: str, sender: Sender | None) -> None:
    for index in range(len(path) - 1):
        step = path[index]
        if isinstance(step, Match) != isinstance(node, list):
            return
        if isinstance(step, Match):
            if (item := next((each for each in node if each.get(step.key) == step.value), None)) is None:
                node.append(item := {step.key: step.value})
            node = item
        else:
            node = node.setdefault(step, [] if isinstance(path[index + 1], Match) else {})
    if isinstance(node, dict):
        key = path[-1] + "_" if sender and name in sender.misnamed else path[-1]
        node[key] = None if sender and name in sender.null else value


def _stamp(wall_s: float) -> str:
    return datetime.fromtimestamp(wall_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
