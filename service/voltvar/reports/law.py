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
_LAW = {
    "no_load_pct": "At no load",
    "rated_load_pct": "At rated load",
    "min_pct": "Never below",
    "max_pct": "Never above",
}
_METHODS = {
    "direct": "a direct search for the least energy out of band",
    "centre": "centring each transformer's load on the band",
    "extremes": "from peak and light load alone",
}


def write_law_report(
    path: Path, name: str, seasons: Mapping[str, Derivation], warnings: Sequence[str]
) -> None:
    report = Report(f"Control law and off-load taps: {name}")
    prefixes = [f"{season.capitalize()} season: " if len(seasons) > 1 else "" for season in seasons]
    first = next(iter(seasons.values()))
    study = first.study
    report.open_with(
        [prefix + _conclusion(result) for prefix, result in zip(prefixes, seasons.values(), strict=True)],
        {
            "Network": f"{name}, with {len(study.transformers):,} transformers or groups of customers",
            "Bus": study.nominal_kv and f"{study.nominal_kv:g} kV, rated {first.rated_a:g} A",
            "Customers' limits": "{:g}% to {:g}% of nominal".format(*study.limits_pct),
            "Method": _METHODS[first.method],
        },
        [
            f"One day of {len(study.periods)} periods stands for the season.",
            "A customer's energy counts as out of band while any of its phases is outside the limits.",
            "Where a secondary network is not mapped, equal customers are taken to sit on equal spans.",
            "The taps of distribution transformers are changed off load, by a crew.",
        ],
        warnings,
    )
    for prefix, result in zip(prefixes, seasons.values(), strict=True):
        report.heading(f"{prefix}The law")
        report.table(
            ("Setting", "Bus voltage, %"), [(_LAW[key], f"{pct:.2f}") for key, pct in result.law.items()]
        )
        report.paragraph(summary.compensation(result))
        report.chart(_law_chart(result))
        report.heading(f"{prefix}Customers' voltages")
        report.chart(_spread_chart(result))
        report.heading(f"{prefix}Out-of-band energy by transformer")
        report.chart(_energy_chart(result))
        report.table(*summary.feeder_table(result))
        report.heading(f"{prefix}Work list")
        if result.work_list:
            report.table(*summary.work_table(result))
        else:
            report.paragraph("No tap needs to move.")
    report.write(path)


def _conclusion(result: Derivation) -> str:
    day_kwh, moves = result.before.energy_kwh.sum(), len(result.work_list)
    before, after = (
        f"{kwh:,.1f} kWh a day ({100 * kwh / (day_kwh or 1):.2f}% of the load)"
        for kwh in (result.before_kwh.sum(), result.after_kwh.sum())
    )
    work = (
        f"a crew changes the tap of {moves} transformer{'s' * (moves > 1)}" if moves else "no tap is changed"
    )
    return (
        f"Customers now take {before} at a voltage outside the limits. If the bus is held at "
        f"{result.law['no_load_pct']:.1f}% at no load and {result.law['rated_load_pct']:.1f}% at rated load, "
        f"and {work}, that becomes {after}."
    )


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
