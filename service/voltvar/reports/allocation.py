"""The report of `voltvar allocate`."""

from collections.abc import Sequence
from pathlib import Path

import plotly.graph_objects as go

from voltvar.reports.page import Report, label
from voltvar.studies.allocation import summary
from voltvar.studies.allocation.methods import Allocation
from voltvar.studies.allocation.problem import AllocationProblem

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
    for text in (summary.headline(problem, allocation), *notes):
        report.paragraph(text)
    report.heading("Voltages")
    report.chart(_voltage_chart(problem, allocation))
    if added := summary.added_pu(problem, allocation):
        report.heading("What to add")
        figure = go.Figure(go.Bar(x=list(map(label, added)), y=list(added.values()), marker_color="#2b6cb0"))
        figure.update_layout(xaxis={"title": "Bus", "type": "category"}, yaxis_title="Reactive power, pu")
        report.chart(figure, 340)
        report.table(*summary.table(problem, allocation, bank_pu))
    report.write(path)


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
                x=names, y=point.voltages_pu[problem.watched], name=name, mode="markers", marker=marker
            )
    for limit in problem.limits_pu:
        figure.add_hline(limit, line={"dash": "dash", "color": "#555", "width": 1})
    axis = {"title": "Bus", "type": "category", "showticklabels": few, "showgrid": few}
    return figure.update_layout(xaxis=axis, yaxis_title="Voltage, pu")
