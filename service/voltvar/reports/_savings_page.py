"""The report of `voltvar savings`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from voltvar.reports import _savings
from voltvar.reports.page import Report
from voltvar.studies._savings.analysis import MeasuredSaving

_ARMS = (("Off", False, "#c9803a"), ("On", True, "#2b6cb0"))


def write_savings_report(
    path: Path, name: str, saving: MeasuredSaving, price_per_kwh: float, cautions: Sequence[str]
) -> None:
    report = Report(f"Measured saving: {name}")
    inputs = {"Records": name, "Trial": _savings.span(saving), "Price of a kWh": f"{price_per_kwh:g}"}
    report.open_with(
        _savings.conclusion(saving, price_per_kwh), inputs, _savings.assumptions(saving), cautions
    )
    report.heading("What the trial changed")
    report.table(*_savings.effects_table(saving))
    report.table(*_savings.arms_table(saving))
    report.paragraph("The recorded means include the weather's luck, which the estimate takes out.")
    report.heading("Load through the trial")
    report.chart(_load_chart(saving), 320)
    report.heading("Mean voltage by hour of the day")
    report.chart(_voltage_chart(saving), 320)
    report.heading("Left out")
    report.table(*_savings.left_out_table(saving))
    report.write(path)


def _load_chart(saving: MeasuredSaving) -> go.Figure:
    figure, hours = go.Figure(), saving.hours
    for name, on, colour in _ARMS:
        own = hours.on == on
        times = hours.hour[own].astype("datetime64[h]").astype("datetime64[s]").tolist()
        figure.add_scatter(
            x=times, y=hours.p_kw[own], name=name, mode="markers", marker={"color": colour, "size": 3}
        )
    return figure.update_layout(yaxis_title="Hourly mean, kW", legend_itemsizing="constant")


def _voltage_chart(saving: MeasuredSaving) -> go.Figure:
    figure, hours = go.Figure(), saving.hours
    for name, on, colour in _ARMS:
        own = hours.on == on
        of_day, place = np.unique(hours.hour[own] % 24, return_inverse=True)
        means_pct = np.bincount(place, hours.v_pct[own]) / np.bincount(place)
        figure.add_scatter(x=of_day, y=means_pct, name=name, line_color=colour)
    return figure.update_layout(xaxis={"title": "Hour", "dtick": 3}, yaxis_title="Voltage, % of nominal")
