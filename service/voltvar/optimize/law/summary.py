"""A derivation as JSON, and as the tables that the terminal and the report both show."""

from dataclasses import asdict
from typing import Any

from voltvar.optimize.law.centre import mean_centres_pct
from voltvar.optimize.law.derive import Derivation
from voltvar.optimize.law.extremes import compromise
from voltvar.optimize.law.study import Floats

Table = tuple[list[str], list[list[str]]]


def as_json(result: Derivation, secondary_v: float | None = None) -> dict[str, Any]:
    study, kv = result.study, result.study.nominal_kv
    common = compromise([verdict.needs for verdict in result.feeders])

    def by_transformer(values: Floats) -> dict[str, float]:
        pairs = zip(study.transformers, values.tolist(), strict=True)
        return {unit.name: value for unit, value in pairs if not unit.primary_customers}

    def by_period(values: Floats, scale: float | None = 1.0) -> dict[str, float | None]:
        pairs = zip(study.periods, values.tolist(), strict=True)
        return {period: None if scale is None else value * scale for period, value in pairs}

    summary: dict[str, Any] = {
        "method": result.method,
        "taps_pct": by_transformer(result.proposal.taps_pct),
        "bus_kv": by_period(result.proposal.points_pct, kv and kv / 100),
        "bus_pct": by_period(result.proposal.points_pct),
        "law_pct": by_period(result.after.bus_pct),
        "current_a": by_period(result.after.current_a, kv and 1.0),
        "out_of_band_kwh": {
            "before": float(result.before_kwh.sum()),
            "after": float(result.after_kwh.sum()),
            "centre": result.centre_kwh,
            "predicted": result.predicted_kwh,
        },
        "energy_kwh": float(result.before.energy_kwh.sum()),
        "nominal_kv": kv,
        "rated_a": kv and result.rated_a,
        "law": result.law,
        "site_fragment": result.site_fragment,
        "line_drop_compensation": asdict(result.compensator),
        "work_list": [asdict(change) for change in result.work_list],
        "feeders": {
            verdict.needs.name: {
                "peak_pct": verdict.needs.peak_pct,
                "light_pct": [verdict.needs.light_from_pct, verdict.needs.light_to_pct],
                "out_of_band_kwh": {
                    "before": verdict.before_kwh,
                    "after": verdict.after_kwh,
                    "own_law": verdict.own_law_kwh,
                },
            }
            for verdict in result.feeders
        },
        "unserved_feeders": [verdict.needs.name for verdict in result.feeders if not verdict.served],
        "apart_at_light_load": common.apart,
    }
    if secondary_v is not None:
        summary["mean_centre_v"] = {
            name: by_transformer(mean_centres_pct(study, outcome) * secondary_v / 100)
            for name, outcome in (("before", result.before), ("after", result.after))
        }
    return summary


def headline(result: Derivation) -> str:
    text = (
        f"Out of band: {result.before_kwh.sum():,.2f} kWh before, {result.after_kwh.sum():,.2f} kWh after, "
        f"of {result.before.energy_kwh.sum():,.0f} kWh, by the method {result.method}."
    )
    if result.centre_kwh is not None:
        text += f" The method centre leaves {result.centre_kwh:,.2f} kWh."
    if result.predicted_kwh is not None:
        text += f" OpenDSS solved both days; the study had predicted {result.predicted_kwh:,.2f} kWh."
    return text


def compensation(result: Derivation) -> str:
    settings, rating = result.compensator, f"{result.rated_a:g} {'A' if result.study.nominal_kv else 'kVA'}"
    return (
        f"As line-drop compensation on a 120 V base, at {rating}: set point {settings.set_point_v:.2f} V, "
        f"with R {settings.r_v:.2f} V and X {settings.x_v:.2f} V, or with Z {settings.z_v:.2f} V."
    )


def cautions(result: Derivation) -> list[str]:
    found = []
    for verdict in (verdict for verdict in result.feeders if not verdict.served):
        text = (
            f"no common law serves feeder {verdict.needs.name}: {verdict.after_kwh:,.2f} kWh stay out of band"
        )
        own_kwh = verdict.own_law_kwh
        found.append(text if own_kwh is None else f"{text}, and {own_kwh:,.2f} kWh with a law of its own")
    if result.out_of_reach_kwh > result.after_kwh.sum() / 4:
        found.append(
            f"{result.out_of_reach_kwh:,.2f} kWh are left behind line regulators; check their set points"
        )
    if result.after_kwh.sum() > result.before_kwh.sum():
        found.append("the present control leaves less energy out of band than this law does")
    if result.after.bus_pct.max() > 105.05:
        found.append(
            f"the law takes the bus to {result.after.bus_pct.max():.1f}%; check the site's limits and "
            "interlocks, or hold it lower with --bus-limits"
        )
    return found


def work_table(result: Derivation) -> Table:
    rows = [
        [
            change.transformer,
            change.feeder,
            f"{change.from_pct:+g}",
            f"{change.to_pct:+g}",
            f"{change.saves_kwh:z,.2f}",
        ]
        for change in result.work_list
    ]
    return ["Transformer", "Feeder", "Tap now, %", "New tap, %", "Saves, kWh"], rows


def feeder_table(result: Derivation) -> Table:
    rows = [
        [
            verdict.needs.name,
            f"{verdict.needs.peak_pct:.2f}",
            f"{verdict.needs.light_from_pct:.2f} to {verdict.needs.light_to_pct:.2f}"
            if verdict.needs.light_from_pct <= verdict.needs.light_to_pct
            else "none suits all",
            f"{verdict.before_kwh:,.2f}",
            f"{verdict.after_kwh:,.2f}",
            "yes" if verdict.served else "no",
        ]
        for verdict in result.feeders
    ]
    return [
        "Feeder",
        "Most at peak, %",
        "Range at light load, %",
        "Before, kWh",
        "After, kWh",
        "Served",
    ], rows
