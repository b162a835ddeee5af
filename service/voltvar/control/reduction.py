"""What a voltage reduction can really do, in words: which tap changers can act, and who would be too low."""

from voltvar.control.controller import Controller

_NOTICEABLE_PCT = 0.25
_MOST_NAMED = 3


def forecast(controller: Controller, by_pct: float, now_s: float) -> str:
    """What an operator should know before a reduction is ordered, as a clause; empty if all is well."""
    clauses = [shortfall(controller, by_pct)]
    taps = controller.tap_changers.values()
    further_pct = max((tap.reduction_left_pct(by_pct) for tap in taps if not tap.why_not_lower()), default=0)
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
        if not taps or any(tap.why_not_lower() and not tap.is_reduced(by_pct) for tap in taps):
            found["reduction_not_made"] = found["voltage_reduction"]
    elif all(tap.is_reduced(by_pct) for tap in taps):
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
        if not tap.is_reduced(by_pct) and (why := tap.why_not_lower()):
            held.append(f"{name} cannot lower ({why})")
        elif (most_pct := tap.reduction_allowed_pct(by_pct)) < by_pct - _NOTICEABLE_PCT:
            floored.append(f"the lower clamp of {name} allows only {most_pct:.1f}%")
    causes = [*held, *floored]
    more = f", and {len(causes) - _MOST_NAMED} more" if len(causes) > _MOST_NAMED else ""
    listed = ", ".join(causes[:_MOST_NAMED]) + more
    if len(held) == len(controller.tap_changers):
        return f"nothing can act now: {listed or 'the site has no tap changer'}"
    return listed or None
