"""What a voltage reduction can really do, in words: which tap changers can act, and who would be too low."""

from voltvar.control.controller import Controller
from voltvar.control.tap_changer import TapControl

_NOTICEABLE_PCT = 0.25
_MOST_NAMED = 3


def forecast(controller: Controller, by_pct: float, now_s: float) -> str:
    """What an operator should know before a reduction is ordered, as a clause; empty if all is well."""
    clauses = [shortfall(controller, by_pct)]
    taps = controller.tap_changers.values()
    further_pct = max((_left_pct(tap, by_pct) for tap in taps if not _why_not_lower(tap)), default=0)
    low_pct = controller.site.voltage_limits_pct[0]
    if (
        further_pct > 0
        and (lowest := controller.lowest_customer(now_s))
        and lowest[0] - further_pct < low_pct
    ):
        clauses.append(
            f"customers would fall to about {lowest[0] - further_pct:.1f}%, below the limit of {low_pct:g}%"
        )
    return "".join(f"; {clause}" for clause in clauses if clause)


def conditions(controller: Controller, now_s: float) -> dict[str, str]:
    """The state of a reduction in force, and its alarms, by code."""
    if not (by_pct := controller.context.reduction_pct):
        return {}
    taps = controller.tap_changers.values()
    found = {"voltage_reduction": f"a voltage reduction of {by_pct:g}% is ordered"}
    if short := shortfall(controller, by_pct):
        found["voltage_reduction"] += f", but {short}"
        if not taps or any(_why_not_lower(tap) and not _is_reduced(tap, by_pct) for tap in taps):
            found["reduction_not_made"] = found["voltage_reduction"]
    elif all(_is_reduced(tap, by_pct) for tap in taps):
        found["voltage_reduction"] = f"the voltage is reduced by {by_pct:g}%"
    low_pct = controller.site.voltage_limits_pct[0]
    if (lowest := controller.lowest_customer(now_s)) and lowest[0] < low_pct:
        found["reduced_below_limit"] = (
            f"under the reduction, {lowest[1]} is at {lowest[0]:.1f}%, below the limit of {low_pct:g}%"
        )
    return found


def shortfall(controller: Controller, by_pct: float) -> str | None:
    """Why the reduction is not, or would not be, made in full."""
    held, floored = [], []
    for name, tap in controller.tap_changers.items():
        if not _is_reduced(tap, by_pct) and (why := _why_not_lower(tap)):
            held.append(f"{name} cannot lower ({why})")
        elif (most_pct := _allowed_pct(tap, by_pct)) < by_pct - _NOTICEABLE_PCT:
            floored.append(f"the lower clamp of {name} allows only {most_pct:.1f}%")
    causes = [*held, *floored]
    more = f", and {len(causes) - _MOST_NAMED} more" if len(causes) > _MOST_NAMED else ""
    listed = ", ".join(causes[:_MOST_NAMED]) + more
    if len(held) == len(controller.tap_changers):
        return f"nothing can act now: {listed or 'the site has no tap changer'}"
    return listed or None


def _wanted_pct(tap: TapControl, by_pct: float) -> float:
    return tap.reduced_law(by_pct).wanted_pct(tap.load_pu(tap.reading) if tap.reading else 0.0)


def _allowed_pct(tap: TapControl, by_pct: float) -> float:
    """How much of a reduction its lower clamp leaves."""
    return _wanted_pct(tap, 0.0) - _wanted_pct(tap, by_pct)


def _left_pct(tap: TapControl, by_pct: float) -> float:
    """How far its voltage has yet to fall."""
    return tap.reading.v_pct - _wanted_pct(tap, by_pct) if tap.reading else by_pct


def _is_reduced(tap: TapControl, by_pct: float) -> bool:
    return _left_pct(tap, by_pct) <= tap.own_settings.inner_width_pct / 2


def _why_not_lower(tap: TapControl) -> str | None:
    if tap.mode != "auto":
        return f"it is in {tap.mode}"
    return block.reason if (block := tap.block(-1)) else None
