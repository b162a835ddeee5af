"""What one topic says of one device: its values, their age and their order."""

import math
from typing import Any

from voltvar.field.mqtt import _payloads as payloads
from voltvar.field.mqtt._payloads import ABSENT, Rejected, find, shown
from voltvar.field.readings import why_unusable
from voltvar.site.measurements import Source
from voltvar.site.point_names import BY_PHASE, MEASURED

_PHASE_LISTS = tuple(names[0] for names in BY_PHASE.values())
_MEASURED = frozenset((*MEASURED.values(), *_PHASE_LISTS))
# Readings that share a time stamp are set this far apart, in the order of their arrival.
_TIE_S = 1e-6
# Silence shows that a value held until this long ago: a change since then may still be on its way.
_CHANGE_ARRIVES_WITHIN_S = 5.0


def is_measured(source: Source) -> bool:
    return source.name in _MEASURED


class Feed:
    """Its sources share a topic and a time stamp."""

    def __init__(self, sources: list[Source]) -> None:
        first = sources[0]
        self.sources = sources
        self.topic = first.topic
        self.hold_s = first.publisher.hold_s
        self.is_measured = is_measured(first)
        self.has_voltage = any(s.name in ("v_kv", "v_a_kv", "v_b_kv", "v_c_kv") for s in sources)
        self.values: dict[str, Any] = {}
        self.at_s = -math.inf
        self.fault: str | None = None
        self.last_message: Any = None
        self.stamped = False
        self.labels: dict[str, str] = {}
        """For a value that is taken from a list by its place: the name that its item first had."""
        self._publisher = first.publisher
        self._time_path = first.time_path
        self._time_required = bool(first.time_path) and any(source.time_required for source in sources)
        self._by_index = [source for source in sources if any(key.isdecimal() for key in source.path)]
        self._stamp_s = -math.inf

    def known_s(self, now_s: float, stale_after_s: float) -> float:
        """The latest time at which its values are known to have held."""
        if not self.hold_s or not self.values:
            return self.at_s
        held_s = now_s - min(_CHANGE_ARRIVES_WITHIN_S, stale_after_s / 2)
        return max(self.at_s, min(held_s, self.at_s + self.hold_s))

    def problem(self, now_s: float, stale_after_s: float) -> str | None:
        if self.fault:
            return self.fault
        if now_s - self.known_s(now_s, stale_after_s) > stale_after_s:
            return f"nothing fresh has come on {self.topic}"
        for source in self.sources if self.hold_s else ():
            if source.required and source.name not in self.values:
                return f"no {shown(source.path) or 'value'} has come on {self.topic}"
        return None

    def forget_held(self) -> None:
        """A change may have been missed."""
        if self.hold_s:
            self.values, self.at_s, self._stamp_s = {}, -math.inf, -math.inf

    def take(self, message: Any, retained: bool, now_s: float, wall_s: float, stale_after_s: float) -> None:
        """Raises Rejected."""
        self.last_message = message
        stamp_s = self._stamp(message, retained, wall_s, stale_after_s)
        values, rejected = self._values(message)
        at_s = now_s if stamp_s is None else now_s - max(wall_s - stamp_s, 0.0)
        # Order counts only against a stamp that would pass now, so that clocks which were set back recover.
        if stamp_s is not None and stamp_s <= self._stamp_s <= wall_s + stale_after_s / 2 and not rejected:
            # Stamps in whole seconds are shared by readings that differ.
            if stamp_s < self._stamp_s or values == self.values:
                raise Rejected("out_of_order", "it is no newer than the one before")
            at_s = self.at_s + _TIE_S
        if rejected:
            self.values = values if self.hold_s else self.values
            raise rejected
        self.values, self.at_s, self.fault = values, at_s, None
        self._stamp_s = wall_s if stamp_s is None else stamp_s

    def _stamp(self, message: Any, retained: bool, wall_s: float, stale_after_s: float) -> float | None:
        try:
            stamp = find(message, self._time_path) if self._time_path else None
            self.stamped = stamp is not ABSENT and stamp is not None
            if not self.stamped:
                if self._time_required and isinstance(message, dict | list):
                    raise Rejected("invalid", f"it has no time at {shown(self._time_path)}")
                if retained:
                    raise Rejected("old", "it is a retained message with no time in it")
                return None
            stamp_s = payloads.epoch_s(stamp, self._publisher, wall_s)
            age_s = wall_s - stamp_s
            if age_s > max(stale_after_s, self.hold_s if retained else 0.0):
                raise Rejected("old", f"it is {age_s:.0f} s old by its time stamp")
            if -age_s > stale_after_s / 2:
                raise Rejected("future", f"its time stamp is {-age_s:.0f} s in the future")
        except Rejected:
            self.forget_held()
            raise
        return stamp_s

    def _values(self, message: Any) -> tuple[dict[str, Any], Rejected | None]:
        values, first = dict(self.values) if self.hold_s else {}, None
        for source in self.sources:
            try:
                value = find(message, source.path)
                if source.quality_path:
                    self._check_quality(message, source, has_value=value is not ABSENT)
                if value is not ABSENT:
                    if self._by_index and source in self._by_index:
                        self._check_label(message, source)
                    values[source.name] = _quantity(value, source)
                elif source.required and not self.hold_s:
                    raise Rejected("invalid", f"it has no {shown(source.path)}")
            except Rejected as rejected:
                values.pop(source.name, None)
                first = first or rejected
        return values, first

    def _check_quality(self, message: Any, source: Source, *, has_value: bool) -> None:
        if (quality := find(message, source.quality_path)) is ABSENT:
            if has_value and isinstance(message, dict | list):
                raise Rejected("invalid", f"it has no quality at {shown(source.quality_path)}")
        elif not payloads.is_good(quality, source.publisher):
            raise Rejected("invalid", f"the quality of {source.name} is {str(quality)[:40]}")

    def _check_label(self, message: Any, source: Source) -> None:
        label = payloads.label_by_index(message, source.path)
        if label and label != (first := self.labels.setdefault(source.name, label)):
            reason = f"{shown(source.path)} was the item with {first}, and is now that with {label[:80]}"
            raise Rejected("invalid", f"{reason}; choose it by its name")


def _quantity(value: Any, source: Source) -> float | tuple[float, ...]:
    if source.name not in _PHASE_LISTS:
        return _number(value, source)
    if not isinstance(value, list) or len(value) > 3:
        raise Rejected("invalid", f"{source.name} is not a list of up to three numbers")
    return tuple([_number(item, source) for item in value])


def _number(value: Any, source: Source) -> float:
    if type(value) is not float:
        value = (payloads.number if is_measured(source) else payloads.state)(value, source.publisher)
    number: float = value * source.factor + source.offset
    if cause := why_unusable(source.name, number):
        raise Rejected("invalid", cause)
    return number
