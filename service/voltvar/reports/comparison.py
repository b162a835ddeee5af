"""One day under several kinds of control, side by side."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from voltvar.site.schema import Site

TITLES = {
    "stock": "Stock controls",
    "widened": "Stock, bands doubled",
    "volt_var": "Stock, local volt-var",
    "relays": "voltvar's relays alone",
    "voltvar": "voltvar",
}
COLUMNS = (
    "Controls",
    "Operations",
    "Out of band, kWh",
    "Losses, kWh",
    "PV, kWh",
    "Load, kWh",
    "Unconverged steps",
)
_COLOURS = {
    "stock": "#8a939b",
    "widened": "#c9a227",
    "volt_var": "#9467bd",
    "relays": "#5aa9c9",
    "voltvar": "#0b5394",
}
_MEASURES = (
    ("operations", "Operations"),
    ("out_of_band_kwh", "Out of band, kWh"),
    ("loss_kwh", "Losses, kWh"),
)


class Run(Protocol):
    """A day's totals, and the same through the day."""

    @property
    def score(self) -> Any: ...
    @property
    def trace(self) -> Sequence[Any]: ...


def comparison_rows(runs: Mapping[str, Run | None]) -> list[tuple[str, ...]]:
    """A run of None is one whose controls did not settle."""
    rows: list[tuple[str, ...]] = []
    for key, run in runs.items():
        if run is None:
            rows.append((TITLES[key], "did not settle", *[""] * (len(COLUMNS) - 2)))
            continue
        s = run.score
        energies = (f"{kwh:,.1f}" for kwh in (s.out_of_band_kwh, s.loss_kwh, s.pv_kwh, s.load_kwh))
        rows.append((TITLES[key], f"{s.operations:,.0f}", *energies, f"{s.unconverged_steps:.0f}"))
    return rows


def write_comparison(path: Path, site: Site, runs: Mapping[str, Run | None], warnings: Sequence[str]) -> None:
    # Imported here, so that a run with no report does not wait for plotly.
    from plotly.subplots import make_subplots

    from voltvar.reports.page import Report

    low_pct, high_pct = site.voltage_limits_pct
    settled = {key: run for key, run in runs.items() if run}
    report = Report(f"{site.name}: one day under each kind of control")
    report.paragraph(
        "Operations are tap steps plus capacitor steps. A load's energy is out of band while any of its "
        f"phases is outside {low_pct:g} to {high_pct:g}%. Each run starts where the stock controls settle. "
        "What separates voltvar from its relays alone is the supervisor: the plan, and the inverters' vars."
    )
    for warning in warnings:
        report.paragraph(f"Note: {warning}.")
    report.table(COLUMNS, comparison_rows(runs))

    titles = [title for _, title in _MEASURES]
    bars = make_subplots(cols=3, subplot_titles=titles, shared_yaxes=True)
    course = make_subplots(rows=3, subplot_titles=titles, shared_xaxes=True, vertical_spacing=0.08)
    for place, (measure, _) in enumerate(_MEASURES, start=1):
        for key, run in settled.items():
            total = getattr(run.score, measure)
            style = {"name": TITLES[key], "marker_color": _COLOURS[key], "legendgroup": key}
            bars.add_bar(
                x=[total], y=[TITLES[key]], text=[f"{total:,.0f}"], orientation="h", row=1, col=place, **style
            )
            hours, values = ([getattr(moment, name) for moment in run.trace] for name in ("hour", measure))
            course.add_scatter(x=hours, y=values, showlegend=place == 1, row=place, col=1, **style)
    bars.update_xaxes(rangemode="nonnegative")
    course.update_yaxes(rangemode="nonnegative")
    report.chart(bars.update_layout(showlegend=False).update_yaxes(autorange="reversed"), 300)
    report.heading("Through the day")
    report.chart(course.update_xaxes(title="Hour", row=3, col=1).update_xaxes(dtick=3), 720)

    report.heading("The lowest and highest customer voltage, in each five minutes")
    voltages = make_subplots(
        rows=len(settled),
        subplot_titles=[TITLES[key] for key in settled],
        shared_xaxes="all",
        shared_yaxes="all",
    )
    for row, (key, run) in enumerate(settled.items(), start=1):
        hours = [moment.hour for moment in run.trace]
        for name, fill in (("lowest_pct", None), ("highest_pct", "tonexty")):
            values = [getattr(moment, name) for moment in run.trace]
            line = {"color": _COLOURS[key], "width": 1}
            voltages.add_scatter(
                x=hours, y=values, name=name.partition("_")[0], fill=fill, line=line, row=row, col=1
            )
    for limit_pct in site.voltage_limits_pct:
        voltages.add_hline(y=limit_pct, line={"dash": "dash", "width": 1, "color": "#b3261e"})
    voltages.update_xaxes(dtick=3).update_xaxes(title="Hour", row=len(settled), col=1).update_yaxes(
        ticksuffix="%"
    )
    report.chart(voltages.update_layout(showlegend=False), 100 + 170 * len(settled))
    report.write(path)
