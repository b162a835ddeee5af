"""The report of `voltvar allocate`."""

from collections.abc import Sequence
from pathlib import Path

import plotly.graph_objects as go

from voltvar.reports.page import Report, label
from voltvar.studies.allocation import summary
from voltvar.studies.allocation.methods import Allocation
from voltvar.studies.allocation.problem import AllocatedFlow, AllocationProblem

_MOST_NAMED = 60


def write_allocation_report(
    path: Path,
    name: str,
    problem: AllocationProblem,
    allocation: Allocation,
    bank_pu: float | None,
    notes: Sequence[str],
) -> None:
    report = Report(f"Reactive allocation: {name}")
    low_pu, high_pu = problem.limits_pu
    scale, unit = (problem.base_kvar / 1000, "Mvar") if problem.base_kvar else (1.0, "pu")
    total = f"{allocation.total_pu * scale:,.4g} {unit}"
    if not problem.base_kvar:
        total += f" ({100 * allocation.total_pu:,.4g} Mvar, if the case's base is 100 MVA)"
    report.open_with(
        _conclusion(problem, allocation, total),
        {
            "Network": f"{name}, with {len(problem.watched):,} voltages held to the limits",
            "Voltage limits": f"{100 * low_pu:g}% to {100 * high_pu:g}% of nominal",
            "Places that may take a bank": len(problem.candidates),
            "Size of one bank": bank_pu and f"{bank_pu * scale:,.4g} {unit}",
            "Power base": f"{scale:,.4g} MVA" if problem.base_kvar else "not given",
        },
        [
            "The study is of one load level. Check at light load that the new banks can be switched out.",
            "Reactive power costs the same at every bus, so the least total is taken to be the cheapest.",
            "The search is local, and its answer is confirmed by an AC power flow.",
            *notes,
        ],
    )
    report.heading("Voltages")
    report.chart(_voltage_chart(problem, allocation))
    if added := summary.added_pu(problem, allocation):
        report.heading("What to add")
        sizes = [q_pu * scale for q_pu in added.values()]
        figure = go.Figure(go.Bar(x=list(map(label, added)), y=sizes, marker_color="#2b6cb0"))
        figure.update_layout(
            xaxis={"title": "Bus", "type": "category"}, yaxis_title=f"Reactive power, {unit}"
        )
        report.chart(figure, 340)
        report.table(*summary.table(problem, allocation, bank_pu))
    report.write(path)


def _conclusion(problem: AllocationProblem, allocation: Allocation, total: str) -> list[str]:
    def span(flow: AllocatedFlow) -> str:
        voltages_pct = 100 * flow.voltages_pu[problem.watched]
        return f"from {voltages_pct.min():.1f}% to {voltages_pct.max():.1f}% of nominal"

    count = len(summary.added_pu(problem, allocation))
    if not count:
        return [f"Nothing needs to be added. Voltages run {span(allocation.after)}, within the limits."]
    before = f"run {span(allocation.before)}" if allocation.before else "collapse"
    return [
        f"Adding {total} of reactive power at {count} {'bus' if count == 1 else 'buses'} brings every "
        "voltage within its limits.",
        f"Without it the voltages {before}. With it they run {span(allocation.after)}.",
    ]


def _voltage_chart(problem: AllocationProblem, allocation: Allocation) -> go.Figure:
    figure, few = go.Figure(), len(problem.watched) <= _MOST_NAMED
    names = [label(problem.nodes[node]) for node in problem.watched]
    for name, point, colour in (
        ("before", allocation.before, "#c9803a"),
        ("after", allocation.after, "#2b6cb0"),
    ):
        if point is not None:
            marker = {"color": colour, "size": 10 if few else 4}
            figure.add_scatter(
                x=names, y=100 * point.voltages_pu[problem.watched], name=name, mode="markers", marker=marker
            )
    for limit in problem.limits_pu:
        figure.add_hline(100 * limit, line={"dash": "dash", "color": "#555", "width": 1})
    axis = {"title": "Bus", "type": "category", "showticklabels": few, "showgrid": few}
    return figure.update_layout(xaxis=axis, yaxis_title="Voltage, % of nominal")
