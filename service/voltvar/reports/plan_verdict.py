"""What a plan achieves against its baseline, in plain sentences and in one table."""

from collections.abc import Iterator

from voltvar.optimize.schedule.baseline import Baseline
from voltvar.optimize.schedule.result import DayPlan
from voltvar.reports.plan_flow import Table
from voltvar.reports.plan_tables import where_it_fails


def money_saved(plan: DayPlan, baseline: Baseline) -> float:
    """Energy that is not drawn, less curtailed generation and the wear of extra moves."""
    kwh = baseline.energy_kwh - plan.energy_kwh - plan.curtailed_kwh
    return kwh * plan.problem.loss_cost_per_kwh - (plan.moves - baseline.moves) * plan.problem.move_cost


def conclusion(plan: DayPlan, baseline: Baseline | None) -> Iterator[str]:
    problem = plan.problem
    low, high = (100 * limit for limit in problem.voltage_limits_pu)
    if plan.violations:
        yield f"No plan was found that meets the limits. {where_it_fails(plan)}."
    else:
        trip = ", even if every generator trips" * (problem.states == 2 and bool(problem.network.generators))
        yield f"The plan keeps the voltage within {low:g} to {high:g}%{trip}."
    if baseline is None:
        yield (
            f"Its losses are {plan.loss_kwh:,.1f} kWh, with {plan.moves} moves. There is no baseline to "
            "compare with."
        )
        return
    yield (
        f"Against {_name(baseline).lower()}, its losses are {_change(plan.loss_kwh, baseline.loss_kwh)} and "
        f"the energy drawn is {_change(plan.energy_kwh, baseline.energy_kwh)}, with {plan.moves} moves "
        f"against {baseline.moves}."
    )
    money = money_saved(plan, baseline)
    yield (
        f"At {problem.loss_cost_per_kwh:g} a kWh and {problem.move_cost:g} a move, in your currency, that "
        f"{'saves' if money >= 0 else 'costs'} {abs(money):,.2f}."
    )
    if baseline.periods_outside:
        yield (
            f"The baseline is outside the voltage limits in {baseline.periods_outside} of "
            f"{len(plan.periods)} periods, and ranges from {100 * baseline.lowest_pu:.1f} to "
            f"{100 * baseline.highest_pu:.1f}%."
        )
    if _extra_generation_kwh(plan) > 1:
        yield (
            f"The plan also runs the generators for {_extra_generation_kwh(plan):,.0f} kWh more, which "
            "accounts for part of the change in losses. Their fuel is taken to cost what bought energy does."
        )


def baseline_table(plan: DayPlan, baseline: Baseline) -> Table:
    ranges = [plan.voltage_range_pu(period.normal) for period in plan.periods]
    lowest_pu, highest_pu = min(low for low, _ in ranges), max(high for _, high in ranges)
    figures = {
        "Losses, kWh": (baseline.loss_kwh, plan.loss_kwh, 1),
        "Energy drawn, kWh": (baseline.energy_kwh, plan.energy_kwh, 1),
        "Moves": (baseline.moves, plan.moves, 0),
        "Lowest voltage, %": (100 * baseline.lowest_pu, 100 * lowest_pu, 2),
        "Highest voltage, %": (100 * baseline.highest_pu, 100 * highest_pu, 2),
    }
    rows: list[list[object]] = [
        [name, f"{before:,.{digits}f}", f"{after:,.{digits}f}"]
        for name, (before, after, digits) in figures.items()
    ]
    return "Against the baseline, in the normal state", ("Figure", _name(baseline), "The plan"), rows


def _name(baseline: Baseline) -> str:
    return "The circuit's own controls" if baseline.own_controls else "Every device held where it stands"


def _change(after: float, before: float) -> str:
    if abs(after - before) < 0.05:
        return "the same"
    share_pct = 100 * abs(after / before - 1) if before else 0.0
    return (
        f"{share_pct:.{1 if share_pct >= 1 else 2}f}% {'lower' if after <= before else 'higher'} "
        f"({abs(after - before):,.1f} kWh)"
    )


def _extra_generation_kwh(plan: DayPlan) -> float:
    start_kw, commanded = (
        plan.problem.network.start.generator_kw,
        [not each for each in plan.problem.curtailable],
    )
    extra_kw = sum((period.normal.point.generator_kw - start_kw)[commanded].sum() for period in plan.periods)
    return float(extra_kw * plan.problem.period_h)
