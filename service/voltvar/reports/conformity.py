"""The report of `conformity`."""

from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from voltvar.reports.page import Report
from voltvar.studies.conformity._ranking import Ranking, rank
from voltvar.studies.conformity.assessment import Assessment
from voltvar.studies.conformity.standards import INTERVAL_S

_PHASE_COLOURS = ("#1f5fa8", "#7b3fa0", "#3b4148")
_GRADE_COLOURS = ("#e4f3e6", "#fdf0cf", "#fadcda")
_ASSUMPTIONS = (
    "The limits are taken from second-hand sources, not from the standard's own text.",
    "A meter's worst week gives its verdict, and each index is taken on its own worst phase.",
    "Readings less than ten minutes apart are combined into ten-minute root mean squares.",
    "Interruptions, which are readings under 10% of the nominal voltage, are left out.",
)


def write_report(path: Path, name: str, assessment: Assessment, compensation: float | None) -> None:
    write_meters_report(path, name, rank([""], lambda _: assessment), compensation)


def write_meters_report(path: Path, name: str, ranking: Ranking, compensation: float | None) -> None:
    worst, meter = ranking.worst, ranking.meters[0].name
    report = Report(f"Voltage conformity of {name if ranking.several else meter or name}")
    (low, high), week = worst.limits_v()[0], worst.worst
    share = (
        f"In its worst week, from {week.first} to {week.last}, {week.indices.outside_pct:.1f}% of the "
        f"readings were outside {low:g} to {high:g} V."
    )
    inputs = {
        "Readings": name,
        "Standard": worst.standard.title,
        "Nominal voltage": f"{worst.standard.nominal_v:g} V",
        "Period": f"{worst.weeks[0].first} to {worst.weeks[-1].last}",
    }
    report.open_with([ranking.summary(compensation), share], inputs, _ASSUMPTIONS, ranking.remarks)
    if ranking.several:
        report.heading("Meters, worst first")
        report.table(*ranking.table())
    if ranking.unjudged:
        report.table(["Not judged", "Cause"], ranking.unjudged.items())
    report.heading(f"The weeks of the worst meter, {meter}" if ranking.several else "Weeks")
    _add_meter(report, worst)
    report.write(path)


def _add_meter(report: Report, assessment: Assessment) -> None:
    report.table(*assessment.week_table())
    report.heading(f"Values of {assessment.record.interval_s / 60:g} minutes")
    green, yellow, red = assessment.standard.grade_names
    report.paragraph(f"Green: {green}. Yellow: {yellow}. Red: {red}.")
    report.chart(_over_time(assessment))
    report.heading("The share of readings above each voltage")
    report.chart(_duration(assessment))
    report.heading(f"Readings of each phase, from {assessment.worst.first} to {assessment.worst.last}")
    report.table(*assessment.phase_table())


def _volts(assessment: Assessment) -> np.ndarray:
    return np.round(assessment.record.values_pct * assessment.standard.nominal_v / 100, 3)


def _graded_figure(assessment: Assessment) -> go.Figure:
    inner, outer = assessment.limits_v()
    volts, margin = _volts(assessment), assessment.standard.nominal_v / 100
    shown = [min(volts.min(), outer[0]) - margin, max(volts.max(), outer[1]) + margin]
    figure = go.Figure(layout={"yaxis": {"title": "Voltage, V", "range": shown}, "showlegend": True})
    for (low, high), colour in zip((shown, outer, inner), reversed(_GRADE_COLOURS), strict=True):
        figure.add_shape(
            type="rect",
            xref="paper",
            x0=0,
            x1=1,
            y0=low,
            y1=high,
            fillcolor=colour,
            line_width=0,
            layer="below",
        )
    return figure


def _over_time(assessment: Assessment) -> go.Figure:
    record, figure = assessment.record, _graded_figure(assessment)
    # A blank after each gap keeps the line from bridging it.
    steps_s = np.diff(record.time_s)
    gaps = np.flatnonzero(steps_s > 1.5 * (np.median(steps_s) if len(steps_s) else INTERVAL_S)) + 1
    wall = (record.time_s + record.utc_offset_s).astype("datetime64[s]")
    for phase, volts, colour in zip(record.phases, _volts(assessment).T, _PHASE_COLOURS, strict=False):
        line = {"color": colour, "width": 1}
        figure.add_scatter(
            x=np.insert(wall, gaps, wall[gaps]), y=np.insert(volts, gaps, np.nan), name=phase, line=line
        )
    return figure


def _duration(assessment: Assessment) -> go.Figure:
    figure, shares = _graded_figure(assessment), np.linspace(0, 1, 1001)
    for phase, volts, colour in zip(
        assessment.record.phases, _volts(assessment).T, _PHASE_COLOURS, strict=False
    ):
        figure.add_scatter(x=100 * shares, y=np.quantile(volts, 1 - shares), name=phase, line_color=colour)
    return figure.update_xaxes(title="Share of all readings, %")
