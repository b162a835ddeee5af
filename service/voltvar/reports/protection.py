"""The report of `voltvar protect`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from voltvar.reports.page import Report, label
from voltvar.studies.protection import summary
from voltvar.studies.protection.evaluate import EFFECTS, Evaluation, Evaluator
from voltvar.studies.protection.feeder import KINDS, Floats, Layout, ProtectedFeeder

_MARKS = {
    1: ("square", "#2b6cb0"),
    2: ("diamond", "#c9803a"),
    3: ("circle", "#2f855a"),
    4: ("star", "#1d2329"),
}
_EFFECTS = {
    "none": ("#f4f6f8", "untouched"),
    "switched": ("#9cc3e6", "back by switching"),
    "tie": ("#6fbf8f", "back through a tie"),
    "repair": ("#c4553d", "waits for repair"),
}
_ASSUMPTIONS = (
    "Faults fall evenly along the lines, one at a time, and every device works as it should.",
    "The yearly cost is that of interruptions to customers, plus the equipment's times its recovery factor.",
    "A recloser or a breaker clears a temporary fault before any fuse behind it blows.",
    "SAIFI counts sustained interruptions, SAIDI their hours and MAIFI momentary ones, per customer a year.",
    "The search does not prove that its layout is the cheapest, and it checks no coordination of settings.",
)


def write_protection_report(
    path: Path,
    name: str,
    evaluator: Evaluator,
    results: Mapping[str, Evaluation],
    front: list[Evaluation],
    notes: Sequence[str],
) -> None:
    """The last of `results` is the layout that the report is about."""
    report, feeder, layout = (
        Report(f"Protection: {name}"),
        evaluator.feeder,
        list(results.values())[-1].layout,
    )
    report.open_with(_conclusion(results), _inputs(name, evaluator), _ASSUMPTIONS, notes)
    report.heading("Cost and reliability")
    report.table(*summary.figures_table(results))
    for title, result in results.items():
        report.heading(f"Layout: {title.lower()}")
        report.chart(_diagram(feeder, result.layout), 480)
    if front:
        report.heading("Cost against reliability")
        report.paragraph(
            "Each point is the cheapest layout that was found for its SAIDI, within the constraints."
        )
        report.chart(_front_chart(front, results))
        report.table(*summary.front_table(front, 12))
    report.heading("What a permanent fault does")
    if matrix := summary.fault_matrix(evaluator, layout):
        report.chart(_matrix_chart(*matrix), 620)
    else:
        report.paragraph(f"The matrix is drawn for up to {summary.MAX_MATRIX_SECTIONS} sections.")
    report.heading("Devices")
    width = 5 if feeder.branches[0].element else 4
    rows = [row[:width] for row in summary.layout_rows(feeder, layout)]
    report.table(["From", "To", "Device", "Change", "Element"][:width], rows)
    report.write(path)


def _conclusion(results: Mapping[str, Evaluation]) -> list[str]:
    (_, present), *others = results.items()
    found = [
        f"The present layout costs {present.total_cost:,.0f} a year in interruptions and equipment. "
        f"The average customer is without supply for {present.saidi_h:.2f} hours a year."
    ]
    for title, other in others:
        saved = present.total_cost - other.total_cost
        found.append(
            f"The {title.lower()} layout costs {other.total_cost:,.0f}, which is {abs(saved):,.0f} "
            f"({100 * abs(saved) / (present.total_cost or 1):.1f}%) {'less' if saved >= 0 else 'more'}. "
            f"With it the average customer is without supply for {other.saidi_h:.2f} hours."
        )
    return found


def _inputs(name: str, evaluator: Evaluator) -> dict[str, str]:
    branches, settings = evaluator.feeder.branches, evaluator.settings
    faults, hours, price = settings.faults_per_km_year, settings.hours, settings.price
    return {
        "Feeder": f"{name}: {len(branches):,} branches, {sum(each.length_km for each in branches):,.1f} km",
        "Faults for each km, a year": f"{faults.permanent:g} permanent, {faults.temporary:g} temporary",
        "Time to restore": f"{hours.restore:g} h by switching, {hours.repair:g} h by repair",
        "Prices": f"switch {price.switch:,g}, fuse {price.fuse:,g}, recloser {price.recloser:,g}",
        "Capital recovery factor": f"{settings.capital_recovery_factor:g}",
    }


def _places(feeder: ProtectedFeeder) -> tuple[Floats, Floats]:
    """Return each bus's distance from the source and its row. The longest child stays in its parent's row."""
    parents, lengths = feeder.parents.tolist(), [branch.length_km for branch in feeder.branches]
    x_km, reach_km = np.zeros(len(parents) + 1), np.array([*lengths, 0.0])
    for branch, parent in enumerate(parents):
        x_km[branch] = x_km[parent] + lengths[branch]
    heirs: dict[int, int] = {}
    for branch, parent in reversed(list(enumerate(parents))):
        reach_km[branch] += reach_km[heirs[branch]] if branch in heirs else 0
        if parent not in heirs or reach_km[branch] > reach_km[heirs[parent]]:
            heirs[parent] = branch
    rows, free_from_km, gap_km = np.zeros(len(parents) + 1), {0.0: np.inf}, reach_km.max() / 40
    for branch in sorted(range(len(parents)), key=lambda each: (x_km[parents[each]], each)):
        row = rows[parents[branch]]
        if heirs[parents[branch]] != branch:
            start_km = x_km[parents[branch]]
            nearby = (row + side * away for away in range(1, len(parents) + 2) for side in (1, -1))
            row = next(each for each in nearby if free_from_km.get(each, -1) < start_km)
            free_from_km[row] = start_km + reach_km[branch] + gap_km
        rows[branch] = row
    return x_km, rows


def _diagram(feeder: ProtectedFeeder, layout: Layout) -> go.Figure:
    (x_km, rows), parents = _places(feeder), feeder.parents
    own, gaps = np.arange(len(parents)), np.full(len(parents), np.nan)
    path_x = np.column_stack([x_km[parents], x_km[parents], x_km[own], gaps]).ravel()
    path_y = np.column_stack([rows[parents], rows[own], rows[own], gaps]).ravel()
    figure = go.Figure(go.Scatter(x=path_x, y=path_y, mode="lines", line={"color": "#9aa5b1", "width": 1.2}))
    figure.update_traces(showlegend=False, hoverinfo="skip")
    names = np.array([label(f"{branch.from_bus}-{branch.to_bus}") for branch in feeder.branches])
    marked = [
        (KINDS[kind], np.flatnonzero(layout == kind), x_km[parents], *mark) for kind, mark in _MARKS.items()
    ]
    marked.append(("tie", np.array([feeder.index[tie.bus] for tie in feeder.ties]), x_km, "x", "#805ad5"))
    for name, at, x, symbol, colour in (each for each in marked if len(each[1])):
        marker = {"symbol": symbol, "color": colour, "size": 7 if len(at) > 60 else 11}
        figure.add_scatter(
            x=x[at],
            y=rows[at],
            text=names[at],
            name=name,
            mode="markers",
            marker=marker,
            hoverinfo="text+name",
        )
    return figure.update_layout(xaxis_title="Distance from the source, km", yaxis_visible=False)


def _front_chart(front: list[Evaluation], results: Mapping[str, Evaluation]) -> go.Figure:
    figure = go.Figure()
    figure.add_scatter(
        x=[each.saidi_h for each in front],
        y=[each.total_cost for each in front],
        name="front",
        mode="lines+markers",
        line={"color": "#2b6cb0"},
    )
    for (name, each), colour in zip(results.items(), ("#c9803a", "#2f855a"), strict=False):
        marker = {"size": 13, "color": colour}
        figure.add_scatter(
            x=[each.saidi_h], y=[each.total_cost], name=name.lower(), mode="markers", marker=marker
        )
    return figure.update_layout(xaxis_title="SAIDI, hours a year", yaxis_title="Total cost a year")


def _matrix_chart(sections: list[str], effects: list[list[str]]) -> go.Figure:
    count, names = len(EFFECTS), list(map(label, sections))
    colours, meanings = zip(*(_EFFECTS[effect] for effect in EFFECTS), strict=True)
    heatmap = go.Heatmap(
        x=names,
        y=names,
        z=[[EFFECTS.index(effect) for effect in row] for row in effects],
        zmin=-0.5,
        zmax=count - 0.5,
        xgap=int(len(names) < 80),
        ygap=int(len(names) < 80),
        colorscale=[[(place + side) / count, colours[place]] for place in range(count) for side in (0, 1)],
        colorbar={"tickvals": list(range(count)), "ticktext": meanings, "len": 0.4},
        hovertemplate="fault in %{y}, section %{x}<extra></extra>",
    )
    return go.Figure(heatmap).update_layout(
        xaxis={"title": "Section", "type": "category"},
        yaxis={"title": "Faulted section", "type": "category", "autorange": "reversed"},
    )
