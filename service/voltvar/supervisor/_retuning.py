"""The slow review of a relay's own law and bands: what it falls back on when no plan is in force."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from voltvar.control.guidance import Proposal, Retuning
from voltvar.control.law import Law
from voltvar.control.relay import RelaySettings
from voltvar.control.settings import relay_settings
from voltvar.grid.network import Floats
from voltvar.optimize.law.line import fit_line
from voltvar.optimize.tuning.draws import Draws
from voltvar.optimize.tuning.experiment import Bounds
from voltvar.optimize.tuning.inputs import Drive, Readings
from voltvar.optimize.tuning.judge import Verdict, judge
from voltvar.optimize.tuning.search import QUICK, tune
from voltvar.site.devices import TapChanger
from voltvar.site.schema import Site
from voltvar.supervisor._baseline import law_load_pu
from voltvar.supervisor.messages import Minute

LEAST_MINUTES = 120
# One review moves a law by at most the first of these, and all of them together by the second.
MOST_LAW_CHANGE_PCT = 1.0
MOST_LAW_DRIFT_PCT = 3.0
# Conservation takes a law from the top of the customers' band towards its bottom.
_MOST_DRIFT_FOR_ENERGY_PCT = 7.0
_MOST_WIDENING = 2.0
_LONGEST_DELAY_S = 120.0
_LEAST_GAIN = 0.05
_VALIDATION_DRAWS = 48
_VALIDATION_STREAM = 7
_LIFETIME_IN_REVIEWS = 4


def review(
    site: Site, spec: TapChanger, present: RelaySettings, minutes: Sequence[Minute], now_s: float
) -> Proposal | str:
    """Better settings, validated against those in force on the same random days; or why there are none."""
    assert site.supervisor is not None
    live = [m for m in minutes if m.position is not None and m.v_pct > spec.interlocks.undervoltage_pct]
    if len(live) < LEAST_MINUTES:
        return f"its settings stand: a review needs {LEAST_MINUTES} minutes of records, and has {len(live)}"
    readings, loads_pu = _readings(spec, live)
    draws, filed = Draws(readings, Drive.of(spec)), relay_settings(site, spec)
    planned = np.array([minute.planned for minute in live], dtype=bool)
    planned_pu, planned_pct = loads_pu[planned], np.array([minute.v_pct for minute in live])[planned]
    conserving = site.supervisor.objective == "energy"
    drift_pct = _MOST_DRIFT_FOR_ENERGY_PCT if conserving else MOST_LAW_DRIFT_PCT

    def aim_pct(settings: RelaySettings) -> Floats:
        """Where the band's centre belongs. Plans that conserve keep within a step of the lowest safe
        voltage, so it is the band's lower edge that must follow them."""
        return np.asarray(
            planned_pct + conserving * max(settings.inner_width_pct - spec.taps.step_pct, 0.0) / 2
        )

    def fitted(settings: RelaySettings) -> RelaySettings:
        if planned.sum() < LEAST_MINUTES:
            return settings
        return replace(settings, law=_fit(planned_pu, aim_pct(settings), present.law, filed.law, drift_pct))

    widest_pct = _MOST_WIDENING * filed.inner_width_pct
    bounds = Bounds(widest_pct, max(filed.outer_width_pct, widest_pct), max(filed.delay_s, _LONGEST_DELAY_S))
    tuned = tune(draws, fitted(present), spec.budget_per_day, QUICK, bounds=bounds, threads=1)
    # These two also pace the steps of a plan, so they stay as the engineer set them.
    candidate = replace(
        (tuned.cheaper_alternative or tuned.chosen).settings,
        sample_s=filed.sample_s,
        next_delay_s=filed.next_delay_s,
    )
    candidate = fitted(candidate)
    new, old = judge(draws, [candidate, present], _VALIDATION_DRAWS, stream=_VALIDATION_STREAM, threads=1)

    def error_pct(verdict: Verdict) -> float:
        """The relay's own error, and its law's distance from the voltages that the plans chose."""
        wanted_pct = [verdict.settings.law.wanted_pct(load) for load in planned_pu]
        distance = np.mean((wanted_pct - aim_pct(verdict.settings)) ** 2) if wanted_pct else 0
        return math.sqrt(verdict.error_pct**2 + distance)

    new_pct, old_pct, budget = error_pct(new), error_pct(old), spec.budget_per_day
    benefit = (
        f"Over {new.draws} random days the relay alone makes {new.mean_operations:.0f} operations a day "
        f"(95th percentile {new.p95_operations}) with an error of {new_pct:.2f}%, against "
        f"{old.mean_operations:.0f} ({old.p95_operations}) and {old_pct:.2f}% now; its budget is {budget}"
    )
    closer = new_pct <= (1 - _LEAST_GAIN) * old_pct and new.p95_operations <= max(budget, old.p95_operations)
    calmer = old.p95_operations > budget and new.mean_interval[1] < old.mean_interval[0]
    if not (closer or calmer):
        if present == filed:
            return f"its settings stand, as the best others gain too little. {benefit}"
        candidate, benefit = present, "No other settings did better by Monte Carlo, so these are renewed"
    change = Retuning(spec.id, candidate, _LIFETIME_IN_REVIEWS * site.supervisor.retune_every_s)
    return Proposal.of(change, _summary(spec, candidate), benefit, now_s + site.supervisor.retune_every_s)


def _readings(spec: TapChanger, minutes: Sequence[Minute]) -> tuple[Readings, Floats]:
    slots = np.array([round((minute.time_s - minutes[0].time_s) / 60) for minute in minutes])
    loads_pu = np.array([law_load_pu(spec, m.i_a, m.p_kw, m.q_kvar) for m in minutes])
    even = np.full((2, slots[-1] + 1), np.nan)
    even[0, slots] = [m.v_pct / (1 + spec.taps.boost_pct(m.position or 0) / 100) for m in minutes]
    even[1, slots] = loads_pu
    return Readings(even[0], even[1]), loads_pu


def _fit(loads_pu: Floats, voltages_pct: Floats, present: Law, filed: Law, drift_pct: float) -> Law:
    """The line through the planned voltages. Over a narrow range of loads it keeps near the old slope."""
    ends_pu = np.array([0.0, 1.0])
    old_pct = np.array([present.no_load_pct, present.rated_load_pct])
    gaps_pct = voltages_pct - (old_pct[0] + (old_pct[1] - old_pct[0]) * loads_pu)
    anchor = 0.02 * len(loads_pu)
    line = fit_line(
        [*loads_pu, *ends_pu], [*gaps_pct, *[gaps_pct.mean()] * 2], [*np.ones(len(loads_pu)), anchor, anchor]
    )
    new_pct = old_pct + np.clip([line.at(end) for end in ends_pu], -MOST_LAW_CHANGE_PCT, MOST_LAW_CHANGE_PCT)
    filed_pct = np.array([filed.no_load_pct, filed.rated_load_pct])
    no_load_pct, rated_pct = np.clip(new_pct, filed_pct - drift_pct, filed_pct + drift_pct).round(2)
    return replace(present, no_load_pct=float(no_load_pct), rated_load_pct=float(rated_pct))


def _summary(spec: TapChanger, settings: RelaySettings) -> str:
    law = settings.law
    return (
        f"Set {spec.id} to a law from {law.no_load_pct:g} to {law.rated_load_pct:g}%, bands of "
        f"{settings.inner_width_pct:g} and {settings.outer_width_pct:g}%, "
        f"and a delay of {settings.delay_s:g} s"
    )
