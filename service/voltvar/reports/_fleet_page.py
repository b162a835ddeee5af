"""The report of `voltvar fleet`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import plotly.graph_objects as go

from voltvar.reports import _fleet
from voltvar.reports.page import Report, label
from voltvar.site.schema import Prices

_MOST_BARS = 25
_OBJECTIVES = {"losses": "least losses", "energy": "least energy drawn", "peak": "the lowest peak"}


def write_fleet_report(path: Path, feeders: _fleet.Feeders, settings: Mapping[str, Any]) -> None:
    report = Report(f"Fleet of {len(feeders):,} feeders")
    known = (
        "only each feeder's planning model"
        if settings["models"]
        else "each circuit exactly, as it never would"
    )
    assumptions = [
        "These are simulations in OpenDSS, not measurements. A trial in the field is the proof.",
        f"The controller knew {known}.",
        "Energy drawn is that of the loads and the losses together. A load saves energy at a lower voltage "
        "only as far as its circuit says so.",
        "Energy is out of band while a customer's voltage is outside 95% to 105% of nominal.",
    ]
    report.open_with(_fleet.conclusion(feeders), _inputs(settings), assumptions, _fleet.cautions(feeders))
    if best := _fleet.simulated(feeders)[:_MOST_BARS]:
        short = _fleet.names(feeders)
        names = [label(short[row["circuit"]]) for row in best]
        bars = go.Bar(
            x=[row["energy_saved_kwh"] for row in best], y=names, orientation="h", marker_color="#2b6cb0"
        )
        axes = {"xaxis_title": "Energy saved, kWh", "yaxis": {"autorange": "reversed", "type": "category"}}
        report.heading("The largest savings")
        report.chart(go.Figure(bars, axes), 140 + 24 * len(best))
    for title, header, rows in _fleet.tables(feeders):
        report.heading(title)
        report.table(header, rows)
    report.write(path)


def _inputs(settings: Mapping[str, Any]) -> dict[str, object]:
    days, first_day, usual = settings["days"], settings["first_day"], Prices()
    span = "One day" if days is None and first_day is None else f"{days or 1} days from day {first_day or 0}"
    kwh, operation = settings["price_per_kwh"], settings["price_per_operation"]
    return {
        "Period": f"{span}, in steps of {settings['step_s']:g} s",
        "Objective": "the relays alone"
        if settings["relays_only"]
        else _OBJECTIVES[settings["objective"] or "losses"],
        "CVR factor assumed": settings["cvr_factor"],
        "Price of a kWh": f"{usual.kwh if kwh is None else kwh:g}",
        "Price of an operation": f"{usual.operation if operation is None else operation:g}",
        "Price of a kW of peak": settings["price_per_peak_kw"],
    }
