"""A plan as JSON, tables and CSV rows."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from voltvar.grid.flow import Solution
from voltvar.optimize.schedule.result import DayPlan, PlannedPeriod, Violation
from voltvar.reports.plan_flow import Table, devices

if TYPE_CHECKING:
    from voltvar.optimize.schedule.bound import Certificate

FORMAT = 1
_MOST_VIOLATIONS_IN_JSON = 10_000
_UNITS = {"low voltage": "pu", "high voltage": "pu", "current": "A", "reverse flow": "kW"}
_STATES = {"normal": "normal", "tripped": "after a trip"}


def _state(plan: DayPlan, solution: Solution) -> dict[str, float]:
    lowest, highest = plan.voltage_range_pu(solution)
    return {"loss_kw": float(solution.loss_kw), "lowest_pu": lowest, "highest_pu": highest}


def summary(plan: DayPlan, certificate: "Certificate | None") -> dict[str, Any]:
    problem = plan.problem
    worst_first = sorted(plan.violations, key=_severity, reverse=True)[:_MOST_VIOLATIONS_IN_JSON]
    result = {
        "format": FORMAT,
        "feasible": not plan.violations,
        "method": plan.method,
        "timed_out": plan.timed_out,
        "states": problem.states,
        "voltage_limits_pu": problem.voltage_limits_pu,
        "objective": plan.objective,
        "loss_cost": plan.loss_cost,
        "loss_kwh": plan.loss_kwh,
        "energy_kwh": plan.energy_kwh,
        "curtailed_kwh": plan.curtailed_kwh,
        "moves": plan.moves,
        "moves_by_device": plan.moves_by_device,
        "periods": [
            {
                "hour": int(period.hour) if period.hour.is_integer() else period.hour,
                **devices(problem.network, period.normal.point),
                "normal": _state(plan, period.normal),
                "tripped": _state(plan, period.after_trip) if period.after_trip else None,
            }
            for period in plan.periods
        ],
        "violation_count": len(plan.violations),
        "violations": [{"hour": v.hour, "state": v.state, **asdict(v.breach)} for v in worst_first],
        "warnings": warnings(plan),
    }
    if plan.cone_slack_pct is not None:
        result["cone_slack_pct"] = plan.cone_slack_pct
    if certificate:
        result["lower_bound"] = certificate.lower_bound if math.isfinite(certificate.lower_bound) else None
        result["gap_pct"] = certificate.gap_pct
    return result


def warnings(plan: DayPlan) -> list[str]:
    messages = [*plan.problem.network.warnings, *plan.notes]
    if plan.timed_out:
        messages.append("the time limit cut the search short; this is the best plan found by then")
    if (plan.cone_slack_pct or 0) > 0.1:
        messages.append(
            f"the cones are loose by {plan.cone_slack_pct:.2f}% of the losses: a better plan may exist"
        )
    return messages


def _severity(violation: Violation) -> float:
    breach = violation.breach
    return abs(breach.value - breach.limit) / (breach.limit or 1e4)


def _hours_text(plan: DayPlan, hours: Iterable[float]) -> str:
    """Write hours with their runs closed up: "7, 11-16"."""
    wanted, runs, previous = set(hours), list[list[float]](), False
    for hour in plan.problem.hours:
        if hour in wanted:
            runs += [] if previous else [[]]
            runs[-1].append(hour)
        previous = hour in wanted
    return ", ".join(f"{run[0]:g}-{run[-1]:g}" if len(run) > 1 else f"{run[0]:g}" for run in runs)


def failure(plan: DayPlan) -> str:
    """Say where and when the limits are broken, and what to try."""
    return (
        f"no setting was found that meets the limits. {where_it_fails(plan)}. "
        "`voltvar allocate` finds where reactive support would help, and how much"
    )


def where_it_fails(plan: DayPlan) -> str:
    places = list(dict.fromkeys(v.breach.where for v in sorted(plan.violations, key=_severity, reverse=True)))
    named = ", ".join(places[:8]) + (f" and {len(places) - 8} more" if len(places) > 8 else "")
    hours = {violation.hour for violation in plan.violations}
    when = f"{'hours' if len(hours) > 1 else 'hour'} {_hours_text(plan, hours)}"
    return f"The least violation is at {named}, in {when}"


def totals_table(plan: DayPlan, certificate: "Certificate | None") -> Table:
    problem = plan.problem
    low, high = problem.voltage_limits_pu
    states = "in both states" if problem.states == 2 else "in the normal state"
    rows: list[list[object]] = [
        [f"Limits ({low:g} to {high:g} pu) {states}", "broken" if plan.violations else "met"],
        ["Losses, kWh", f"{plan.loss_kwh:,.1f}"],
        ["Loss cost", f"{plan.loss_cost:,.4f}"],
        ["Moves", plan.moves],
        ["Energy drawn, kWh", f"{plan.energy_kwh:,.1f}"],
    ]
    if any(problem.curtailable):
        rows.append(["Curtailed, kWh", f"{plan.curtailed_kwh:z,.1f}"])
    rows.append(["Objective", f"{plan.objective:,.4f}"])
    if plan.cone_slack_pct is not None:
        rows.append(["Largest cone slack, %", f"{plan.cone_slack_pct:.4f}"])
    if certificate:
        proven = math.isfinite(certificate.lower_bound)
        rows.append(
            ["Lower bound", f"{certificate.lower_bound:,.4f}" if proven else "no plan can meet the limits"]
        )
        if certificate.gap_pct is not None:
            rows.append(["Proven gap, %", f"{certificate.gap_pct:.2f}"])
    return f"Plan for {problem.network.name}", ("Figure", "Value"), rows


def moving_switches(plan: DayPlan) -> list[int]:
    """Return the places in a Setting of the switches that ever stand otherwise than in the input."""
    problem = plan.problem
    return [
        place
        for place, closed in enumerate(problem.network.start.closed, start=problem.stepped)
        if any(period.setting[place] != closed for period in plan.periods)
    ]


def schedule_tables(plan: DayPlan) -> Iterator[Table]:
    problem, names, units = plan.problem, plan.problem.device_names, plan.problem.network.generators
    switches = moving_switches(plan)
    rows: list[list[object]] = [
        [
            f"{p.hour:g}",
            *p.setting[: problem.stepped],
            *("closed" if p.setting[i] else "open" for i in switches),
        ]
        for p in plan.periods
    ]
    if header := [*names[: problem.stepped], *(names[place] for place in switches)]:
        yield "Taps, modules and switches", ["Hour", *header], rows
    if units:
        header = [f"{unit.name} {part}" for unit in units for part in ("kW", "kvar")]
        rows = [[f"{p.hour:g}", *(f"{value:z,.0f}" for value in _outputs(p))] for p in plan.periods]
        yield "Generators", ["Hour", *header], rows
    header = ["Loss, kW", "Lowest, pu", "Highest, pu"]
    header += ["Trip: loss", "Trip: lowest", "Trip: highest"] if units else []
    rows = []
    for period in plan.periods:
        values = _results(plan, period)[: len(header)]
        cells = ["no solution" if v is None else f"{v:z,.{4 if i % 3 else 1}f}" for i, v in enumerate(values)]
        rows.append([f"{period.hour:g}", *cells])
    yield "Checked by AC power flow", ["Hour", *header], rows


def _outputs(period: PlannedPeriod) -> list[float]:
    point = period.normal.point
    return [
        float(value) for pair in zip(point.generator_kw, point.generator_kvar, strict=True) for value in pair
    ]


def _results(plan: DayPlan, period: PlannedPeriod) -> list[float | None]:
    after_trip = _state(plan, period.after_trip).values() if period.after_trip else [None] * 3
    return [*_state(plan, period.normal).values(), *after_trip]


def violations_table(plan: DayPlan, most: int) -> Table:
    """One row for each place, kind and state, the worst first."""
    groups: dict[tuple[str, str, str], list[Violation]] = {}
    for violation in sorted(plan.violations, key=_severity, reverse=True):
        groups.setdefault((violation.breach.where, violation.breach.kind, violation.state), []).append(
            violation
        )
    rows: list[list[object]] = []
    for (where, kind, state), own in list(groups.items())[:most]:
        phases = ", ".join(map(str, sorted({each.breach.phase for each in own})))
        worst, unit = own[0].breach, _UNITS[kind]
        values = [f"{value:,.{4 if unit == 'pu' else 1}f} {unit}" for value in (worst.value, worst.limit)]
        rows.append(
            [where, phases, kind, _STATES[state], _hours_text(plan, (each.hour for each in own)), *values]
        )
    title = f"Violations: the worst {most} of {len(groups)}" if len(groups) > most else "Violations"
    return title, ("Bus or element", "Phases", "Kind", "State", "Hours", "Worst", "Limit"), rows


def csv_table(plan: DayPlan) -> tuple[list[str], list[list[object]]]:
    """One row for each period."""
    network = plan.problem.network
    header = ["hour", *(f"tap_{each.name}" for each in network.regulators)]
    header += [f"modules_{each.name}" for each in network.capacitors]
    header += [f"closed_{each.name}" for each in network.switches]
    header += [f"{part}_{each.name}" for each in network.generators for part in ("p_kw", "q_kvar")]
    header += [
        f"{state}{name}" for state in ("", "tripped_") for name in ("loss_kw", "lowest_pu", "highest_pu")
    ]
    rows: list[list[object]] = []
    for period in plan.periods:
        numbers = [
            "" if v is None else round(v, 5) + 0.0 for v in (*_outputs(period), *_results(plan, period))
        ]
        rows.append(
            [int(period.hour) if period.hour.is_integer() else period.hour, *period.setting, *numbers]
        )
    return header, rows
