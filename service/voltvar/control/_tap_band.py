"""The band that a tap changer's relay holds under a plan. The site file's limits outrank the plan's."""

from voltvar.control.guidance import TapGuide
from voltvar.control.law import Law
from voltvar.control.relay import RelaySettings
from voltvar.site.devices import TapChanger


def allowed_pct(spec: TapChanger, guide: TapGuide, least_width_pct: float) -> tuple[float, float]:
    """The guide's range, widened so that the relay cannot hunt, then moved inside the written limits."""
    spare_pct = max(least_width_pct - (guide.high_pct - guide.low_pct), 0.0) / 2
    floor_pct, ceiling_pct = spec.written_limits_pct
    if ceiling_pct - floor_pct < least_width_pct:
        middle_pct = (floor_pct + ceiling_pct) / 2
        return middle_pct - least_width_pct / 2, middle_pct + least_width_pct / 2
    low_pct = min(max(guide.low_pct - spare_pct, floor_pct), ceiling_pct - least_width_pct)
    high_pct = max(min(guide.high_pct + spare_pct, ceiling_pct), floor_pct + least_width_pct)
    return low_pct, high_pct


def holding(own: RelaySettings, low_pct: float, high_pct: float, swing_pct: float) -> RelaySettings:
    """Settings that keep the voltage in a range. Within a cloud's swing beyond it, a step waits its delay."""
    return _flat(own, low_pct, high_pct, max(own.outer_width_pct - own.inner_width_pct, 2 * swing_pct))


def stepping(own: RelaySettings, v_pct: float, step_pct: float) -> RelaySettings:
    """Settings that make a step at once: the near edge of the band lies half that step past the voltage."""
    edge_pct = v_pct + step_pct / 2
    far_pct = edge_pct + (own.inner_width_pct if step_pct > 0 else -own.inner_width_pct)
    return _flat(own, min(edge_pct, far_pct), max(edge_pct, far_pct), 0.0)


def _flat(own: RelaySettings, low_pct: float, high_pct: float, beyond_pct: float) -> RelaySettings:
    target_pct, width_pct = (low_pct + high_pct) / 2, high_pct - low_pct
    law = Law(target_pct, target_pct, target_pct, target_pct)
    return RelaySettings(law, width_pct, width_pct + beyond_pct, own.delay_s, own.next_delay_s, own.sample_s)
