"""The slow review of a relay's own law and bands: what it falls back on when no plan is in force."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from voltvar.control.guidance import Proposal, Retuning
from voltvar.control.law import Law
from voltvar.control.relay import RelaySettings
from voltvar.control.settings import law_load_pu, relay_settings
from voltvar.grid.network import Floats
from voltvar.optimize.tuning.draws import Draws
from voltvar.optimize.tuning.experiment import Bounds
from voltvar.optimize.tuning.inputs import Drive, Readings
from voltvar.optimize.tuning.judge import judge
from voltvar.optimize.tuning.search import QUICK, tune
from voltvar.site.devices import TapChanger
from voltvar.site.schema import Site
from voltvar.supervisor.messages import Minute, Request

LEAST_MINUTES = 120
# One review moves a law by at most the first of these, and all of them together by the second.
MOST_LAW_CHANGE_PCT = 1.0
MOST_LAW_DRIFT_PCT = 3.0
# Conservation takes a law from the top of the customers' band towards its bottom.
_MOST_DRIFT_FOR_ENERGY_PCT = 7.0
_MOST_WIDENING = 2.0
_LONGEST_DELAY_S = 120.0
_LEAST_GAIN = 0.05
_LEAST_GAIN_PCT = 0.05
_VALIDATION_DRAWS = 48
_VALIDATION_STREAM = 7
_LIFETIME_IN_REVIEWS = 4
_SEARCH_AT_TIMES = 3.5
_SEARCH_EVERY_S = 7 * 86400.0


class Reviewer:
    """Every review refits the law. The bands are searched by Monte Carlo only when there is much that is new:
    the records span several times what they did at the last search, or that was a week ago."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._searched: dict[str, tuple[float, int]] = {}

    def reviews(self, request: Request) -> tuple[list[Proposal], list[tuple[str | None, str]]]:
        """The proposals, and a note for each tap changer that was due and gets none."""
        proposals: list[Proposal] = []
        notes: list[tuple[str | None, str]] = []
        for spec in (each for each in self._site.tap_changers if each.id in request.minutes):
            minutes, (last_s, last_count) = request.minutes[spec.id], self._searched.get(spec.id, (0.0, 0))
            due = len(minutes) >= _SEARCH_AT_TIMES * last_count or request.now_s - last_s >= _SEARCH_EVERY_S
            if due and len(minutes) >= LEAST_MINUTES:
                self._searched[spec.id] = (request.now_s, len(minutes))
            found = review(self._site, spec, request.settings[spec.id], minutes, request.now_s, due)
            if isinstance(found, Proposal):
                proposals.append(found)
            else:
                notes.append((spec.id, found))
        return proposals, notes


def review(
    site: Site,
    spec: TapChanger,
    present: RelaySettings,
    minutes: Sequence[Minute],
    now_s: float,
    search_bands: bool = True,
) -> Proposal | str:
    """Better settings than those in force, or why there are none."""
    assert site.supervisor is not None
    least_pct = spec.interlocks.undervoltage_pct
    live = [m for m in minutes if m.position is not None and m.v_pct > least_pct]
    if len(live) < LEAST_MINUTES:
        return f"its settings stand: a review needs {LEAST_MINUTES} minutes of records, and has {len(live)}"
    records = _Records(site, spec, present, live)
    candidate, better, benefit = _new_bands(spec, records) if search_bands else _new_law(records)
    if not better:
        if present == records.filed:
            return f"its settings stand, as the best others gain too little. {benefit}"
        candidate, benefit = present, "No other settings did better, so these are renewed"
    change = Retuning(spec.id, candidate, _LIFETIME_IN_REVIEWS * site.supervisor.retune_every_s)
    return Proposal.of(change, _summary(spec, candidate), benefit, now_s + site.supervisor.retune_every_s)


class _Records:
    """A tap changer's minutes, and the law that would have kept it nearest to the voltages of the plans."""

    def __init__(self, site: Site, spec: TapChanger, present: RelaySettings, minutes: list[Minute]) -> None:
        assert site.supervisor is not None
        self.minutes, self.present, self.filed = minutes, present, relay_settings(site, spec)
        self.loads_pu = np.array([law_load_pu(spec, m.v_pct, m.i_a, m.p_kw, m.q_kvar) for m in minutes])
        planned = np.array([minute.planned for minute in minutes], dtype=bool)
        self._planned_pu = self.loads_pu[planned]
        self._planned_pct = np.array([minute.v_pct for minute in minutes])[planned]
        self._conserving, self._step_pct = site.supervisor.objective == "energy", spec.taps.step_pct

    def fitted(self, settings: RelaySettings) -> RelaySettings:
        if len(self._planned_pu) < LEAST_MINUTES:
            return settings
        drift_pct = _MOST_DRIFT_FOR_ENERGY_PCT if self._conserving else MOST_LAW_DRIFT_PCT
        law = _fit(self._planned_pu, self._aim_pct(settings), self.present.law, self.filed.law, drift_pct)
        return replace(settings, law=law)

    def distance_pct(self, settings: RelaySettings) -> float:
        """The root mean square of its law's distance from where it belongs."""
        if not len(self._planned_pu):
            return 0.0
        law = settings.law
        line_pct = law.no_load_pct + (law.rated_load_pct - law.no_load_pct) * self._planned_pu
        return math.sqrt(
            np.mean((np.clip(line_pct, law.min_pct, law.max_pct) - self._aim_pct(settings)) ** 2)
        )

    def _aim_pct(self, settings: RelaySettings) -> Floats:
        """Where the band's centre belongs. Plans that conserve keep within a step of the lowest safe
        voltage, so it is the band's lower edge that must follow them."""
        above_pct = max(settings.inner_width_pct - self._step_pct, 0.0) / 2 if self._conserving else 0.0
        return np.asarray(self._planned_pct + above_pct)


def _new_law(records: _Records) -> tuple[RelaySettings, bool, str]:
    candidate = records.fitted(records.present)
    new_pct, old_pct = records.distance_pct(candidate), records.distance_pct(records.present)
    benefit = (
        f"Its law lies {new_pct:.2f}% from the voltages that the plans chose, against {old_pct:.2f}% now"
    )
    return candidate, new_pct < min((1 - _LEAST_GAIN) * old_pct, old_pct - _LEAST_GAIN_PCT), benefit


def _new_bands(spec: TapChanger, records: _Records) -> tuple[RelaySettings, bool, str]:
    """A new law and bands, validated against the settings in force on the same random days."""
    draws, filed, budget = Draws(_readings(spec, records), Drive.of(spec)), records.filed, spec.budget_per_day
    widest_pct = _MOST_WIDENING * filed.inner_width_pct
    bounds = Bounds(widest_pct, max(filed.outer_width_pct, widest_pct), max(filed.delay_s, _LONGEST_DELAY_S))
    tuned = tune(draws, records.fitted(records.present), budget, QUICK, bounds=bounds, threads=1)
    found = (tuned.cheaper_alternative or tuned.chosen).settings
    # These two also pace the steps of a plan, so they stay as the engineer set them.
    candidate = records.fitted(replace(found, sample_s=filed.sample_s, next_delay_s=filed.next_delay_s))
    new, old = judge(
        draws, [candidate, records.present], _VALIDATION_DRAWS, stream=_VALIDATION_STREAM, threads=1
    )
    new_pct, old_pct = (
        math.hypot(each.error_pct, records.distance_pct(each.settings)) for each in (new, old)
    )
    benefit = (
        f"Over {new.draws} random days the relay alone makes {new.mean_operations:.0f} operations a day "
        f"(95th percentile {new.p95_operations}) with an error of {new_pct:.2f}%, against "
        f"{old.mean_operations:.0f} ({old.p95_operations}) and {old_pct:.2f}% now; its budget is {budget}"
    )
    closer = new_pct <= (1 - _LEAST_GAIN) * old_pct and new.p95_operations <= max(budget, old.p95_operations)
    calmer = old.p95_operations > budget and new.mean_interval[1] < old.mean_interval[0]
    return candidate, closer or calmer, benefit


def _readings(spec: TapChanger, records: _Records) -> Readings:
    minutes = records.minutes
    slots = np.array([round((minute.time_s - minutes[0].time_s) / 60) for minute in minutes])
    even = np.full((2, slots[-1] + 1), np.nan)
    even[0, slots] = [m.v_pct / (1 + spec.taps.boost_pct(m.position or 0) / 100) for m in minutes]
    even[1, slots] = records.loads_pu
    return Readings(even[0], even[1])


def _fit(loads_pu: Floats, voltages_pct: Floats, present: Law, filed: Law, drift_pct: float) -> Law:
    """The line through the planned voltages. Over a narrow range of loads it keeps near the old slope."""
    ends_pu = np.array([0.0, 1.0])
    old_pct = np.array([present.no_load_pct, present.rated_load_pct])
    gaps_pct = voltages_pct - (old_pct[0] + (old_pct[1] - old_pct[0]) * loads_pu)
    weights = np.append(np.ones(len(loads_pu)), [math.sqrt(0.02 * len(loads_pu))] * 2)
    line = np.polyfit(np.append(loads_pu, ends_pu), np.append(gaps_pct, [gaps_pct.mean()] * 2), 1, w=weights)
    new_pct = old_pct + np.clip(np.polyval(line, ends_pu), -MOST_LAW_CHANGE_PCT, MOST_LAW_CHANGE_PCT)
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
