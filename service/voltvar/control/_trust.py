"""Whether a reading can be believed, beyond being fresh: gaps that recur, and what the other meters say."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from voltvar.site.devices import Metered
from voltvar.site.metering import feeder_meters
from voltvar.site.schema import Site

_RECURRING_GAPS = 4
_RECURRING_WITHIN_S = 600.0
_SAME_BUS_PCT = 3.0
# Voltage falls along a feeder, so a reading far above the rest is likelier to be true than one far below.
_ABOVE_OVER_BELOW = 1.5
# The far end of a weak line can truly be this far under the site's low limit.
_WEAK_LINE_PCT = 5.0


class Gaps:
    """Short losses of a reading or a link. Each is too brief for an alarm, but their return is not."""

    def __init__(self) -> None:
        self._open = True
        self._starts_s: deque[float] = deque(maxlen=_RECURRING_GAPS)
        self._latest = ""
        self.recurring: str | None = None

    def note(self, reason: str | None, now_s: float) -> None:
        if reason and not self._open:
            self._starts_s.append(now_s)
            self._latest = reason
        self._open = reason is not None
        while self._starts_s and now_s - self._starts_s[0] > _RECURRING_WITHIN_S:
            self._starts_s.popleft()
        if len(self._starts_s) == _RECURRING_GAPS:
            self.recurring = (
                f"it was held {_RECURRING_GAPS} times or more in {_RECURRING_WITHIN_S / 60:g} minutes, "
                f"last because {self._latest}"
            )
        elif not self._starts_s:
            self.recurring = None


class Witness(Protocol):
    @property
    def spec(self) -> Metered: ...

    def believed_range_pct(self, now_s: float) -> tuple[float, float] | None: ...


@dataclass(frozen=True)
class Witnesses:
    """The meters that a device's reading is held against. It is contradicted only if all of a kind agree."""

    same_bus: Sequence[Witness] = ()
    same_feeder: Sequence[Witness] = ()
    doubted_below_pct: float = math.inf
    doubted_above_pct: float = math.inf
    """Only a reading beyond these can be contradicted from elsewhere on the feeder."""

    def contradiction(self, v_pct: float, by_pct: float, now_s: float) -> str | None:
        found = _all_differ(self.same_bus, v_pct, _SAME_BUS_PCT, _SAME_BUS_PCT, now_s)
        below_pct = by_pct if v_pct < self.doubted_below_pct else math.inf
        above_pct = _ABOVE_OVER_BELOW * by_pct if v_pct > self.doubted_above_pct else math.inf
        if found is None and min(below_pct, above_pct) < math.inf:
            return _all_differ(self.same_feeder, v_pct, below_pct, above_pct, now_s)
        return found


def _all_differ(
    witnesses: Sequence[Witness], v_pct: float, below_pct: float, above_pct: float, now_s: float
) -> str | None:
    nearest: tuple[float, str] | None = None
    for witness in witnesses:
        if (seen := witness.believed_range_pct(now_s)) is None:
            continue
        gap_pct = min(max(v_pct, seen[0]), seen[1]) - v_pct
        if -above_pct <= gap_pct <= below_pct or (nearest and nearest[0] * gap_pct < 0):
            return None
        if nearest is None or abs(gap_pct) < abs(nearest[0]):
            nearest = (gap_pct, witness.spec.id)
    if nearest is None:
        return None
    return (
        f"its reading of {v_pct:.1f}% is contradicted by the other meters: "
        f"the nearest, {nearest[1]}, reads {v_pct + nearest[0]:.1f}%"
    )


def witnesses_of(site: Site, points: Mapping[str, Witness]) -> dict[str, Witnesses]:
    """For each device. The site file has no network, so only what it shows for certain is assumed."""
    low_pct, high_pct = site.voltage_limits_pct
    partners = {name: group.members for group in site.parallel for name in group.members}
    heads = [spec for spec in site.tap_changers if not spec.upstream]
    buses = {partners.get(spec.id, spec.id) for spec in heads}
    one_bus = len(buses) <= 1 or (len(heads) <= 3 and all(spec.phases == 1 for spec in heads))
    fed = [points[spec.id] for spec in feeder_meters(site)] if one_bus else []
    everyone = [*(points[spec.id] for spec in heads), *fed] if one_bus else []
    at_terminal = {(spec.element.lower(), spec.terminal): spec.id for spec in site.meters if spec.element}

    def same_bus(spec: Metered, *more: str | None) -> list[Witness]:
        return [points[name] for name in (*spec.same_bus_as, *more) if name and name != spec.id]

    found = {}
    for spec in site.metered():
        others = [point for point in everyone if point.spec.id != spec.id] if spec.commandable else []
        found[spec.id] = Witnesses(same_bus(spec), others, low_pct - _WEAK_LINE_PCT)
    for tap in site.tap_changers:
        beside = at_terminal.get(((tap.element or "").lower(), tap.metered_winding))
        near = same_bus(tap, beside, *partners.get(tap.id, ()))
        found[tap.id] = Witnesses(near, [] if tap.upstream else fed, math.inf, high_pct)
    return found
