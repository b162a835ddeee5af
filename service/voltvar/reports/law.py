"""The report of `voltvar law`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from voltvar.optimize.law import summary
from voltvar.optimize.law.derive import Derivation
from voltvar.reports.page import Report, label

_BEFORE, _AFTER = "#c9803a", "#2b6cb0"
_MOST_BARS = 40


def write_law_report(
    path: Path, name: str, seasons: Mapping[str, Derivation], warnings: Sequence[str]
) -> None:
    report = Report(f"Control law and off-load taps: {name}")
    for season, result in seasons.items():
        prefix = f"{season.capitalize()} season: " if len(seasons) > 1 else ""
        report.heading(f"{prefix}The law")
        report.paragraph(summary.headline(result))
        report.code(result.site_fragment)
        report.paragraph(summary.compensation(result))
        report.chart(_law_chart(result))
        report.heading(f"{prefix}Consumers' voltages")
        report.chart(_spread_chart(result))
        report.heading(f"{prefix}Out-of-band energy by transformer")
        report.chart(_energy_chart(result))
        report.table(*summary.feeder_table(result))
        report.heading(f"{prefix}Work list")
        if result.work_list:
            report.table(*summary.work_table(result))
        else:
            report.paragraph("No tap needs to move.")
    for warning in warnings:
        report.paragraph(f"Note: {warning}.")
    report.write(path)


def _law_chart(result: Derivation) -> go.Figure:
    study, current = result.study, result.after.current_a
    ends = np.linspace(min(0.0, current.min()), max(result.rated_a, current.max()), 200)
    line = np.clip(
        [result.proposal.line.at(each) for each in ends], result.law["min_pct"], result.law["max_pct"]
    )
    figure = go.Figure(go.Scatter(x=ends, y=line, name="law, with its clamps", line={"color": _AFTER}))
    for name, x, y, colour in (
        ("today", result.before.current_a, result.before.bus_pct, _BEFORE),
        ("wanted", current, result.proposal.points_pct, _AFTER),
    ):
        figure.add_scatter(
            x=x, y=y, name=name, text=study.periods, mode="markers", marker={"color": colour, "size": 8}
        )
    x_title = "Current at the bus, A" if study.nominal_kv else "Load, kVA"
    return figure.update_layout(xaxis_title=x_title, yaxis_title="Bus voltage, %")


def _spread_chart(result: Derivation) -> go.Figure:
    figure, periods = go.Figure(), result.study.periods
    for name, outcome, colour in (("before", result.before, _BEFORE), ("after", result.after, _AFTER)):
        low, high = (
            np.percentile(outcome.lowest_pct, 1, axis=0),
            np.percentile(outcome.highest_pct, 99, axis=0),
        )
        figure.add_bar(x=periods, base=low, y=high - low, name=name, marker_color=colour)
    for limit in result.study.limits_pct:
        figure.add_hline(limit, line={"dash": "dash", "color": "#555", "width": 1})
    return figure.update_layout(
        title="From the 1st to the 99th percentile, with the limits",
        xaxis={"title": "Period", "type": "category"},
        yaxis_title="Voltage, %",
    )


def _energy_chart(result: Derivation) -> go.Figure:
    worst = np.argsort(-np.maximum(result.before_kwh, result.after_kwh), kind="stable")[:_MOST_BARS]
    names = [label(result.study.transformers[place].name) for place in worst]
    figure = go.Figure()
    figure.add_bar(x=names, y=result.before_kwh[worst], name="before", marker_color=_BEFORE)
    figure.add_bar(x=names, y=result.after_kwh[worst], name="after", marker_color=_AFTER)
    title = (
        f"The {len(worst)} worst of {len(result.before_kwh):,}"
        if len(result.before_kwh) > len(worst)
        else None
    )
    return figure.update_layout(
        title=title, xaxis={"title": "Transformer", "type": "category"}, yaxis_title="kWh"
    )
