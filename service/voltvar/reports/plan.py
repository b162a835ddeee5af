"""The plan's HTML report: the schedule, and the voltages in both states."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import plotly.graph_objects as go
from plotly.colors import qualitative
from plotly.subplots import make_subplots

from voltvar.grid.flow import Solution
from voltvar.grid.network import Floats, Indices
from voltvar.grid.topology import feeder_tree
from voltvar.optimize.schedule.baseline import Baseline
from voltvar.optimize.schedule.result import DayPlan, PlannedPeriod
from voltvar.reports import plan_tables, plan_verdict
from voltvar.reports.page import Report, label

if TYPE_CHECKING:
    from voltvar.optimize.schedule.bound import Certificate

_NORMAL, _TRIPPED, _LIMIT = "#1f6fb2", "#d9730d", "#b3261e"
_PHASE_COLOURS = ("#1f6fb2", "#2e8540", "#8e44ad")
_MOST_POINTS = 6000
_SWITCHES = "Closed (dark)"


def write_report(
    path: Path, plan: DayPlan, certificate: "Certificate | None", baseline: Baseline | None = None
) -> None:
    title, header, rows = plan_tables.totals_table(plan, certificate)
    report = Report(title)
    conclusion = list(plan_verdict.conclusion(plan, baseline))
    report.open_with(conclusion, _inputs(plan), _assumptions(plan), plan_tables.warnings(plan))
    report.heading("Totals")
    report.table(header, rows)
    if baseline:
        heading, header, rows = plan_verdict.baseline_table(plan, baseline)
        report.heading(heading)
        report.table(header, rows)
    if plan.violations:
        heading, header, rows = plan_tables.violations_table(plan, most=300)
        report.heading(heading)
        report.table(header, rows)
    if len(plan.periods) > 1:
        report.heading("Voltage range through the day")
        report.chart(_envelope(plan), 360)
        if panels := _panels(plan):
            report.heading("Schedule")
            report.chart(_schedule(plan, panels), 90 + 190 * len(panels))
    for when, period in _telling_periods(plan).items():
        report.heading(f"Voltage profile in hour {period.hour:g}{when}")
        report.chart(_profiles(plan, period), 420)
    for heading, header, rows in plan_tables.schedule_tables(plan):
        report.heading(heading)
        report.table(header, rows)
    report.write(path)


def _inputs(plan: DayPlan) -> dict[str, object]:
    problem = plan.problem
    low, high = (100 * limit for limit in problem.voltage_limits_pu)
    where = "the loads" if problem.loads_only else "every bus"
    return {
        "Case" if problem.case else "Circuit": problem.network.path.resolve().name,
        "Periods": f"{len(plan.periods)} of {problem.period_h:g} h",
        "Objective": "Least losses" if problem.objective == "losses" else "Least energy drawn",
        "Voltage limits": f"{low:g} to {high:g}% of nominal, at {where}",
        "Prices": f"{problem.loss_cost_per_kwh:g} a kWh, {problem.move_cost:g} a move",
    }


def _assumptions(plan: DayPlan) -> list[str]:
    return [
        "The day's load and generation are known beforehand, and steady within each period.",
        "Every figure comes from an AC power flow of the model. Energy drawn is that of the loads and the "
        "losses.",
        "The baseline has every device where the case puts it."
        if plan.problem.case
        else "The baseline has the taps and banks where the circuit's own controls settle in each period.",
    ]


def _states(plan: DayPlan, period: PlannedPeriod) -> dict[str, Solution | None]:
    if not plan.problem.network.generators:
        return {"Normal (there are no generators to trip)": period.normal}
    return {"Normal": period.normal, "Every generator tripped": period.after_trip}


def _draw_limits(figure: go.Figure, plan: DayPlan) -> None:
    for limit in plan.problem.voltage_limits_pu:
        figure.add_hline(y=limit, line={"color": _LIMIT, "dash": "dash", "width": 1})


def _envelope(plan: DayPlan) -> go.Figure:
    figure, hours = go.Figure(), plan.problem.hours
    for name, colour in zip(_states(plan, plan.periods[0]), (_NORMAL, _TRIPPED), strict=False):
        solutions = [_states(plan, period)[name] for period in plan.periods]
        ranges = np.array([plan.voltage_range_pu(each) if each else (np.nan, np.nan) for each in solutions])
        for end in (0, 1):
            figure.add_scatter(
                x=hours, y=ranges[:, end], name=name, legendgroup=name, showlegend=not end, line_color=colour
            )
    _draw_limits(figure, plan)
    figure.update_layout(
        xaxis_title="Hour", yaxis_title="Lowest and highest, pu", legend={"orientation": "h", "y": 1.12}
    )
    return figure


def _panels(plan: DayPlan) -> dict[str, dict[str, list[float]]]:
    """Return each panel's series by name."""
    problem, names = plan.problem, plan.problem.device_names
    taps, units = len(problem.network.regulators), list(enumerate(problem.network.generators))
    places = {
        "Tap": range(taps),
        "Modules on": range(taps, problem.stepped),
        _SWITCHES: plan_tables.moving_switches(plan),
    }
    panels = {
        title: {names[place]: [float(period.setting[place]) for period in plan.periods] for place in own}
        for title, own in places.items()
    }
    points = [period.normal.point for period in plan.periods]
    panels["kW"] = {unit.name: [point.generator_kw[i] for point in points] for i, unit in units}
    panels["kvar"] = {unit.name: [point.generator_kvar[i] for point in points] for i, unit in units}
    return {title: series for title, series in panels.items() if series}


def _schedule(plan: DayPlan, panels: dict[str, dict[str, list[float]]]) -> go.Figure:
    figure, hours = (
        make_subplots(rows=len(panels), shared_xaxes=True, vertical_spacing=0.04),
        plan.problem.hours,
    )
    for row, (title, series) in enumerate(panels.items(), start=1):
        figure.update_yaxes(title_text=title, row=row, col=1)
        if title == _SWITCHES:
            shades = {"colorscale": ["#eef1f4", _NORMAL], "zmin": 0, "zmax": 1, "showscale": False}
            cells = go.Heatmap(
                x=hours, y=list(map(label, series)), z=list(series.values()), xgap=2, ygap=6, **shades
            )
            figure.add_trace(cells, row=row, col=1).update_yaxes(type="category", row=row, col=1)
            continue
        legend, stepped = f"legend{row + 1}", title not in ("kW", "kvar")
        for number, (name, values) in enumerate(series.items()):
            # Devices often stand alike, so the first lines are wider, to show from under the later ones.
            width = max(1.5, 1.0 + min(len(series), 4) - number) if stepped else 2
            line = {"shape": "hvh", "color": qualitative.D3[number % len(qualitative.D3)], "width": width}
            trace = go.Scatter(x=hours, y=values, name=label(name), mode="lines", line=line, legend=legend)
            figure.add_trace(trace, row=row, col=1)
        bottom, top = figure.get_subplot(row, 1).yaxis.domain
        figure.update_layout(
            {legend: {"y": top, "yanchor": "top", "maxheight": top - bottom, "font_size": 11}}
        )
        if stepped and np.ptp(list(series.values())) < 7:
            figure.update_yaxes(dtick=1, row=row, col=1)
    figure.update_xaxes(title_text="Hour", row=len(panels), col=1)
    return figure


def _telling_periods(plan: DayPlan) -> dict[str, PlannedPeriod]:
    if len(plan.periods) == 1:
        return {"": plan.periods[0]}

    def extremes(period: PlannedPeriod) -> Floats:
        return np.array([plan.voltage_range_pu(each) for each in _states(plan, period).values() if each])

    lowest = min(plan.periods, key=lambda period: extremes(period).min())
    highest = max(plan.periods, key=lambda period: extremes(period).max())
    if lowest is highest:
        return {", which has the day's lowest and highest voltage": lowest}
    return {", which has the day's lowest voltage": lowest, ", which has the day's highest voltage": highest}


def _distances(solution: Solution) -> tuple[Floats, str]:
    """Return how far each node is from the source: in km where the lines say, and otherwise in sections."""
    network = solution.network
    lines = [branch for branch in network.branches if branch.kind == "line"]
    in_km = 2 * sum(branch.length_km is not None for branch in lines) > len(lines)
    reach = {network.sources[0].bus: 0.0}
    for bus, feed in feeder_tree(network, solution.point.closed).items():
        reach[bus] = reach[feed.parent] + (
            (network.branches[feed.branches[0]].length_km or 0.0) if in_km else 1.0
        )
    distances = np.array([reach.get(name.rpartition(".")[0], np.nan) for name in network.node_names])
    return distances, "Distance from the source, km" if in_km else "Sections from the source"


def _thinned(nodes: Indices, voltages: Floats) -> Indices:
    """Keep a large network's extremes, and an even sample of the rest."""
    if len(nodes) <= _MOST_POINTS:
        return nodes
    order, ends = nodes[np.argsort(voltages[nodes])], _MOST_POINTS // 12
    return np.unique(np.concatenate([order[:ends], order[-ends:], nodes[:: len(nodes) // _MOST_POINTS + 1]]))


def _profiles(plan: DayPlan, period: PlannedPeriod) -> go.Figure:
    states, names = _states(plan, period), plan.problem.network.node_names
    figure = make_subplots(
        cols=len(states), shared_yaxes=True, subplot_titles=list(states), horizontal_spacing=0.03
    )
    distances, axis = _distances(period.normal)
    for column, solution in enumerate(states.values(), start=1):
        if solution is None:
            continue
        voltages_pu = np.zeros(len(names))
        voltages_pu[plan.watched_nodes] = plan.watched_pu(solution)
        shown = _thinned(plan.watched_nodes, voltages_pu)
        for phase, colour in enumerate(_PHASE_COLOURS, start=1):
            nodes = [node for node in shown if names[node].endswith(f".{phase}")]
            points = go.Scatter(
                x=distances[nodes],
                y=voltages_pu[nodes].round(5),
                text=[label(names[node]) for node in nodes],
                name=f"Phase {phase}",
                legendgroup=str(phase),
                showlegend=column == 1,
                mode="markers",
                marker={"color": colour, "size": 6 if len(shown) < 1000 else 3, "opacity": 0.75},
                hovertemplate="%{text}: %{y:.4f} pu<extra></extra>",
            )
            figure.add_trace(points, row=1, col=column)
    _draw_limits(figure, plan)
    figure.update_xaxes(title_text=axis)
    figure.update_yaxes(title_text="Voltage, pu", col=1)
    return figure
