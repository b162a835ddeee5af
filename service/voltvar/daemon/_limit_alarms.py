"""Voltages outside the site's limits, as the meters and the supervisor's estimate show them."""

from collections.abc import Iterable

from voltvar.control.device import Point
from voltvar.supervisor.messages import Estimate

# A plan runs close to the limits, and an estimate is no more exact than this.
_ESTIMATE_MARGIN_PCT = 0.1


def metered(point: Point, now_s: float) -> str | None:
    """A meter alone is judged on any fresh reading. A device's dead bus has an alarm of its own."""
    reading = point.fresh_reading(now_s)
    low_pct, high_pct = point.limits_pct
    if reading is None or (low_pct <= reading.lowest_pct and reading.highest_pct <= high_pct):
        return None
    if point.kind != "meter" and point.believed_reading(now_s) is None:
        return None
    v_pct = reading.lowest_pct if reading.lowest_pct < low_pct else reading.highest_pct
    return "{:.1f}% is outside {:g} to {:g}%".format(v_pct, *point.context.site.voltage_limits_pct)


def estimated(estimate: Estimate, limits_pct: tuple[float, float]) -> str | None:
    low_pct, high_pct = limits_pct
    beyond_pct = max(low_pct - estimate.lowest_pct, estimate.highest_pct - high_pct)
    if estimate.out_of_band_kw <= 0 or beyond_pct <= _ESTIMATE_MARGIN_PCT:
        return None
    return (
        f"an estimated {estimate.out_of_band_kw:,.0f} kW of customers are outside {low_pct:g} to "
        f"{high_pct:g}%: the voltages run from {estimate.lowest_pct:.1f} to {estimate.highest_pct:.1f}%"
    )


def far_outside(
    points: Iterable[Point], estimate: Estimate | None, limits_pct: tuple[float, float], now_s: float
) -> str | None:
    """The first voltage that is metered or estimated outside these limits."""
    ranges = [(point.spec.id, point.believed_range_pct(now_s)) for point in points]
    if estimate:
        ranges.append(("a customer, as estimated,", (estimate.lowest_pct, estimate.highest_pct)))
    for name, found in ranges:
        for v_pct in found or ():
            if not limits_pct[0] <= v_pct <= limits_pct[1]:
                return f"{name} was at {v_pct:.1f}%"
    return None
