"""The report of `tune`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from voltvar.optimize.tuning.experiment import FACTOR_LABELS, FACTORS, Surface
from voltvar.optimize.tuning.judge import FRESH_STREAM, Verdict
from voltvar.optimize.tuning.kernel import Relays
from voltvar.optimize.tuning.search import Tuning
from voltvar.optimize.tuning.study import TuningStudy
from voltvar.reports.page import Report

_BLUE, _GREEN, _ORANGE, _GREY = "#1f5fa8", "#1b8a4b", "#d9730d", "#aab2ba"


_COLUMN_LABELS = {"primary_kv": "Primary voltage", "p_kw": "Active power", "q_kvar": "Reactive power"}
_ASSUMPTIONS = (
    "Each random day is a day of the history, with the time between its readings filled in at random.",
    "An operation is one tap step. The budget is to hold on 95% of such days.",
    "The voltage error is the root mean square of the bus voltage less the one that the control law wants.",
    "Each tap changer is simulated alone, on load that does not depend on voltage.",
    "The 95% intervals cover the chance in the random days, not weather or load that the history lacks.",
)


def _conclusion(study: TuningStudy) -> str:
    if study.tuning is None or not study.recommends or study.too_coarse:
        return study.summary()
    old, new = study.tuning.present, study.verdict
    change_pct = 100 * (new.error_pct / max(old.error_pct, 1e-9) - 1)
    return (
        f"{study.summary()} On average the tap would move {new.mean_operations:.0f} times a day, against "
        f"{old.mean_operations:.0f} with the present settings, and the voltage error would be "
        f"{abs(change_pct):.0f}% {'larger' if change_pct > 0 else 'smaller'}."
    )


def write_report(
    path: Path,
    site_name: str,
    studies: Sequence[TuningStudy],
    remarks: Sequence[str],
    history: str | None = None,
) -> None:
    report = Report(f"Relay tuning for {site_name}")
    inputs = {
        "History": history,
        "Days of history": studies[0].draws.days,
        "Readings": "means" if studies[0].means else "spot values",
        "Budget, operations a day": ", ".join(f"{study.id}: {study.budget}" for study in studies),
    }
    report.open_with([_conclusion(study) for study in studies], inputs, _ASSUMPTIONS, remarks)
    for study in studies:
        report.heading(f"{study.id}: settings")
        report.paragraph(f"The figures are from {study.verdict.draws} fresh random days, with 95% intervals.")
        report.table(*study.table())
        if study.tuning is not None:
            report.heading(f"{study.id}: operations against voltage error")
            report.chart(_front(study.tuning))
        report.heading(f"{study.id}: a sample day")
        report.chart(_sample_day(study), height_px=560)
        if study.tuning is not None:
            _add_surface(report, study.id, study.tuning)
        _add_generators(report, study)
    report.write(path)


def _points(verdicts: Sequence[Verdict], name: str, marker: dict[str, object]) -> go.Scatter:
    return go.Scatter(
        x=[verdict.p95_operations for verdict in verdicts],
        y=[verdict.error_pct for verdict in verdicts],
        text=[
            "<br>".join(f"{FACTOR_LABELS[factor]}: {getattr(v.settings, factor):g}" for factor in FACTORS)
            for v in verdicts
        ],
        name=name,
        mode="markers",
        marker=marker,
    )


def _front(tuning: Tuning) -> go.Figure:
    front = _points(tuning.front, "Pareto front", {"color": _BLUE, "size": 6})
    figure = go.Figure(
        [
            _points(tuning.searched, "Searched", {"color": _GREY, "size": 4, "opacity": 0.6}),
            front.update(mode="lines+markers", line={"shape": "hv", "color": _BLUE}),
            _points([tuning.present], "Present", {"color": _ORANGE, "size": 13, "symbol": "diamond"}),
            _points(
                [tuning.chosen],
                "Chosen" if tuning.meets_budget else "Nearest",
                {"color": _GREEN, "size": 17, "symbol": "star"},
            ),
        ]
    )
    figure.add_vline(tuning.budget, line_dash="dash", annotation_text="budget")
    return figure.update_layout(
        xaxis_title="Operations a day, 95th percentile", yaxis_title="Voltage error, rms %"
    )


def _sample_day(study: TuningStudy) -> go.Figure:
    settings, drive = study.verdict.settings, study.draws.drive
    signal = study.draws.day(FRESH_STREAM, 0, 1).signal
    steps = Relays([settings], drive).positions(signal)[:, 0].astype(int)
    shown = slice(signal.counted_from, None)
    bus_pct = signal.bus_pct(drive.ratios()[steps - drive.lowest])[shown]
    hours, wanted_pct = signal.time_s[shown] / 3600, signal.wanted_pct(settings.law)[shown]
    figure = make_subplots(rows=2, shared_xaxes=True, row_heights=[0.75, 0.25], vertical_spacing=0.04)
    for name, width_pct, colour in (
        ("Outer band", settings.outer_width_pct, _ORANGE),
        ("Inner band", settings.inner_width_pct, _GREEN),
    ):
        for side in (-1, 1):
            edge_pct = (wanted_pct + side * width_pct / 2).astype(np.float32)
            figure.add_scatter(
                x=hours,
                y=edge_pct,
                name=name,
                legendgroup=name,
                showlegend=side > 0,
                line={"color": colour, "width": 1},
            )
    figure.add_scatter(x=hours, y=bus_pct, name="Bus voltage", line={"color": _BLUE, "width": 1.3})
    figure.add_scatter(
        x=hours,
        y=steps[shown],
        showlegend=False,
        name="Tap",
        line={"shape": "hv", "color": _BLUE},
        row=2,
        col=1,
    )
    figure.update_yaxes(title="Voltage, %", row=1).update_yaxes(title="Steps of boost", row=2)
    return figure.update_xaxes(title="Hours from the day's first reading", row=2)


def _add_surface(report: Report, name: str, tuning: Tuning) -> None:
    surface = tuning.surface
    report.heading(f"{name}: the response surface")
    report.paragraph(
        f"On {len(surface.held_out_operations)} settings that it was not fitted to, the surface misses the "
        f"mean operations by {surface.held_out_rms_operations:.1f} a day (rms), or "
        f"{surface.held_out_median_error_pct:.0f}% at the median. It only steers the search: every figure "
        "above is simulated."
    )
    titles = ("Mean operations a day, with the other settings as chosen", "Settings not seen in the fit")
    figure = make_subplots(cols=2, subplot_titles=titles)
    figure.add_trace(_contours(surface, tuning), row=1, col=1)
    simulated, span = surface.held_out_operations, [0, surface.held_out_operations.max()]
    figure.add_scatter(x=span, y=span, mode="lines", line_color=_GREY, row=1, col=2)
    figure.add_scatter(
        x=simulated, y=surface.held_out_predictions, mode="markers", marker_color=_BLUE, row=1, col=2
    )
    figure.update_xaxes(title="Inner width, %", col=1).update_yaxes(title="Delay, s", col=1)
    figure.update_xaxes(title="Simulated", col=2).update_yaxes(title="Predicted", col=2)
    report.chart(figure.update_layout(showlegend=False))


def _contours(surface: Surface, tuning: Tuning) -> go.Contour:
    searched = np.array(
        [[getattr(verdict.settings, factor) for factor in FACTORS] for verdict in tuning.searched]
    )
    inner, outer, delay = map(FACTORS.index, ("inner_width_pct", "outer_width_pct", "delay_s"))
    widths_pct, delays_s = (
        np.linspace(searched[:, at].min(), searched[:, at].max(), 30) for at in (inner, delay)
    )
    grid = np.tile([float(getattr(tuning.chosen.settings, factor)) for factor in FACTORS], (30, 30, 1))
    grid[..., inner], grid[..., delay] = np.meshgrid(widths_pct, delays_s)
    grid[..., outer] = np.maximum(grid[..., outer], grid[..., inner])
    operations = surface.predict(grid.reshape(-1, len(FACTORS)))[:, 0].reshape(30, 30)
    return go.Contour(
        x=widths_pct,
        y=delays_s,
        z=operations,
        colorscale=[[0, "#f4f8fc"], [1, "#6ea3d8"]],
        showscale=False,
        contours_showlabels=True,
    )


def _add_generators(report: Report, study: TuningStudy) -> None:
    sampling = study.draws.sampling
    report.heading(f"{study.id}: the generators")
    report.paragraph(
        f"The {sampling.generator} generator, used here, gives these settings "
        f"{study.verdict.mean_operations:.1f} operations a day, and the other "
        f"{study.other_generator.mean_operations:.1f}. The published one assumes that readings are normal. "
        "Pearson's chi-square test, at the 5% level, checks that:"
    )
    report.table(
        ["Column", "Windows tested", "Passed as normal"],
        [[_COLUMN_LABELS[name], test.windows, test.passed] for name, test in study.normality.items()],
    )
