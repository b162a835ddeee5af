"""The report of a simulation: several kinds of control over the same days, side by side."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from voltvar.reports.page import Report
from voltvar.reports.verdict import Comparison

_COLOURS = {
    "stock": "#8a939b",
    "widened": "#c9a227",
    "lowered": "#d1702f",
    "volt_var": "#9467bd",
    "relays": "#5aa9c9",
    "planned": "#3f9d6b",
    "voltvar": "#0b5394",
}
_OBJECTIVES = {"losses": "Least losses", "energy": "Least energy drawn", "peak": "The lowest peak"}
_MEASURES = {
    "energy_kwh": "Energy saved against stock, kWh",
    "operations": "Operations",
    "out_of_band_kwh": "Out of band, kWh",
}


def write_report(path: Path, comparison: Comparison, warnings: Sequence[str]) -> None:
    report = Report(f"{comparison.site.name}: what voltvar would save in {comparison.period}")
    report.open_with(
        list(comparison.conclusion()), _inputs(comparison), list(_assumptions(comparison)), warnings
    )
    for number, (title, header, rows) in enumerate(comparison.tables()):
        report.heading(title if number else "Each kind of control")
        report.table(header, rows)
        if not number:
            report.chart(_totals(comparison), 300)
    report.heading("The totals as they grow")
    report.chart(_course(comparison), 640)
    report.heading("The lowest and the highest customer voltage")
    report.chart(*_voltages(comparison))
    report.write(path)


def _inputs(comparison: Comparison) -> dict[str, object]:
    plant, supervisor, prices = comparison.site.plant, comparison.site.supervisor, comparison.prices
    circuit = (plant and plant.circuit) or (supervisor and supervisor.circuit)
    differs = supervisor is not None and supervisor.circuit != circuit
    start = "" if comparison.first_day is None else f" from day {comparison.first_day} of the yearly shapes"
    steps = f", in steps of {plant.step_s:g} s" if plant else ""
    peak = f", {prices.peak_kw:g} a month for a kW of peak" if prices.peak_kw else ""
    return {
        "Circuit": circuit.name if circuit else "A made-up one, with a load on each transformer",
        "The controller's model": supervisor
        and (supervisor.circuit.name if differs else "The circuit itself"),
        "Period": comparison.period.capitalize() + start + steps,
        "Objective": supervisor and _OBJECTIVES[supervisor.objective],
        "CVR factor": supervisor and supervisor.cvr_factor,
        "Voltage limits": "{:g} to {:g}% of nominal".format(*comparison.site.voltage_limits_pct),
        "Prices": f"{prices.kwh:g} a kWh, {prices.operation:g} an operation{peak}",
        "Meters' error": plant
        and f"Noise of {plant.noise_pct:g}%"
        + f", gain errors of up to {plant.gain_error_pct:g}%" * bool(plant.gain_error_pct),
    }


def _assumptions(comparison: Comparison) -> Iterator[str]:
    yield "These figures are simulated in OpenDSS. Only a trial on the real feeder measures the saving."
    yield (
        "Energy drawn is what the customers and the network's losses take together, wherever it is generated."
    )
    yield (
        "Operations are tap steps plus capacitor steps. A customer's energy is out of band while the voltage "
        "across any of its phases is outside the limits. The peak is the highest hourly mean, less the PV."
    )
    yield (
        "Each run starts where the stock controls settle. What voltvar does not command keeps its own "
        "control."
    )
    yield "Curtailed PV is priced as energy bought. Fuel is taken to cost what bought energy does."
    if comparison.lowered_pct is not None:
        yield (
            "The stock controls are set lower by the best of a few amounts, chosen in hindsight, that puts "
            "no more energy out of band. If none does so, the smallest is shown."
        )
    elif "widened" in comparison.runs:
        yield "The circuit has no regulator in service, so the stock controls cannot be set lower."


def _totals(comparison: Comparison) -> go.Figure:
    figure = make_subplots(cols=3, subplot_titles=list(_MEASURES.values()), shared_yaxes=True)
    keys = [key for key, run in comparison.runs.items() if run]
    for column, measure in enumerate(_MEASURES, start=1):
        totals = [
            comparison.saved(measure, key) if column == 1 else getattr(comparison.runs[key].score, measure)
            for key in keys
        ]
        figure.add_bar(
            x=totals,
            y=[comparison.title(key) for key in keys],
            text=[f"{total:z,.0f}" for total in totals],
            marker_color=[_COLOURS[key] for key in keys],
            orientation="h",
            row=1,
            col=column,
        )
        # Room for the label of a short bar that points to the left.
        low, high = min(0.0, *totals), max(1.0, *totals)
        figure.update_xaxes(range=[low - 0.2 * (high - low) * (low < 0), 1.05 * high], row=1, col=column)
    return (
        figure.update_layout(showlegend=False)
        .update_yaxes(autorange="reversed")
        .update_annotations(font_size=13)
    )


def _series(comparison: Comparison, key: str, name: str) -> np.ndarray:
    values = np.array([getattr(moment, name) for moment in comparison.runs[key].trace])
    return values / 24 if name == "hour" and comparison.days > 2 else values


def _with_time_axis(figure: go.Figure, comparison: Comparison, rows: int) -> go.Figure:
    if comparison.days <= 2:
        figure.update_xaxes(dtick=3)
    return figure.update_xaxes(title="Day" if comparison.days > 2 else "Hour", row=rows, col=1)


def _course(comparison: Comparison) -> go.Figure:
    figure = make_subplots(
        3, subplot_titles=list(_MEASURES.values()), shared_xaxes=True, vertical_spacing=0.08
    )
    for row, measure in enumerate(_MEASURES, start=1):
        for key in (key for key, run in comparison.runs.items() if run):
            values = _series(comparison, key, measure)
            figure.add_scatter(
                x=_series(comparison, key, "hour"),
                y=_series(comparison, "stock", measure) - values if row == 1 else values,
                name=comparison.title(key),
                marker_color=_COLOURS[key],
                legendgroup=key,
                showlegend=row == 1,
                row=row,
                col=1,
            )
        figure.update_yaxes(rangemode="tozero" if row == 1 else "nonnegative", row=row, col=1)
    return _with_time_axis(figure, comparison, 3)


def _voltages(comparison: Comparison) -> tuple[go.Figure, int]:
    keys = [key for key in ("stock", "lowered", "voltvar") if comparison.runs.get(key)]
    titles = [comparison.title(key) for key in keys]
    figure = make_subplots(len(keys), subplot_titles=titles, shared_xaxes="all", shared_yaxes="all")
    for row, key in enumerate(keys, start=1):
        for name, fill in (("lowest", None), ("highest", "tonexty")):
            figure.add_scatter(
                x=_series(comparison, key, "hour"),
                y=_series(comparison, key, f"{name}_pct"),
                name=name,
                fill=fill,
                line={"color": _COLOURS[key], "width": 1},
                row=row,
                col=1,
            )
    for limit_pct in comparison.site.voltage_limits_pct:
        figure.add_hline(y=limit_pct, line={"dash": "dash", "width": 1, "color": "#b3261e"})
    figure.update_yaxes(ticksuffix="%").update_layout(showlegend=False)
    return _with_time_axis(figure, comparison, len(keys)), 100 + 170 * len(keys)
