"""Run a method on a study, and turn its answer into settings, a work list and a verdict on each feeder."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from voltvar.errors import NoSolutionError
from voltvar.optimize.law.centre import centre_method
from voltvar.optimize.law.direct import Caution, direct_method
from voltvar.optimize.law.extremes import FeederNeeds, compromise, drops_of, extremes_method, feeder_needs
from voltvar.optimize.law.settings import LawSettings
from voltvar.optimize.law.study import DayOutcome, Floats, LawProposal, LawStudy

Method = Literal["centre", "extremes", "direct"]
Confirm = Callable[[LawProposal], DayOutcome]

# A feeder counts as not served with more than this share of its energy out of band.
_UNSERVED_SHARE = 0.01
_RELAY_BASE_V = 120.0
_BAND_PCT = 1.6
_VISIT_SHARE = 1e-5
_REACHES_PCT = (math.inf, 1.0, 0.5)
_AGREEMENT = 1.25
_NOISE_SHARE = 1e-3


@dataclass(frozen=True)
class TapChange:
    transformer: str
    feeder: str
    from_pct: float
    to_pct: float
    saves_kwh: float  # under the new law, against leaving this tap alone


@dataclass(frozen=True)
class FeederVerdict:
    needs: FeederNeeds
    before_kwh: float
    after_kwh: float
    served: bool
    own_law_kwh: float | None  # what would be left with a law of its own, where it is not served


@dataclass(frozen=True)
class Compensator:
    """The same line as line-drop compensation, on a 120 V base, with `rated_a` as the CT's primary."""

    set_point_v: float
    r_v: float
    x_v: float
    z_v: float


@dataclass(frozen=True)
class Derivation:
    method: Method
    study: LawStudy
    proposal: LawProposal
    before: DayOutcome
    after: DayOutcome
    rated_a: float
    centre_kwh: float | None  # what the method `centre` leaves, where `direct` was set against it
    predicted_kwh: float | None  # what the study expected, where a re-solve gave `after`

    @cached_property
    def before_kwh(self) -> Floats:
        return self.study.out_of_band_kwh(self.before)

    @cached_property
    def after_kwh(self) -> Floats:
        return self.study.out_of_band_kwh(self.after)

    @property
    def law(self) -> dict[str, float]:
        """The `law` of a site file. Its clamps are the lowest and highest voltage of the studied day."""
        line, low, high = self.proposal.line, self.after.bus_pct.min(), self.after.bus_pct.max()
        least, most = self.study.bus_limits_pct
        return {
            "no_load_pct": round(line.no_load_pct, 3),
            "rated_load_pct": round(line.at(self.rated_a), 3),
            "min_pct": max(math.ceil(10 * low - 1) / 10, least),
            "max_pct": min(math.floor(10 * high + 1) / 10, most),
        }

    @property
    def site_fragment(self) -> str:
        law = ", ".join(f"{key}: {value:g}" for key, value in self.law.items())
        if self.study.nominal_kv is None:
            return f"# rated_a is the current at {self.rated_a:g} kVA\nlaw: {{{law}}}"
        return f"nominal_kv: {self.study.nominal_kv:g}\nrated_a: {self.rated_a:g}\nlaw: {{{law}}}"

    @property
    def compensator(self) -> Compensator:
        """Any R and X with R cos + X sin = Z would do. These lie along the load's own angle."""
        line, angle, volts = self.proposal.line, self.study.load_angle_rad, _RELAY_BASE_V / 100
        z_v = line.slope_pct_per_a * self.rated_a * volts
        return Compensator(line.no_load_pct * volts, z_v * math.cos(angle), z_v * math.sin(angle), z_v)

    @property
    def out_of_reach_kwh(self) -> float:
        """The part of what is left that hardly follows the bus, since a line regulator holds its voltage."""
        study, after = self.study, self.after
        lower, higher = (study.response.at(after.bus_pct + by)[0] for by in (-0.5, 0.5))
        held = replace(after, energy_kwh=after.energy_kwh * (higher - lower < 0.3))
        return _total_kwh(study, held)

    @cached_property
    def work_list(self) -> list[TapChange]:
        """The taps to move, the most useful first."""
        study, taps_pct = self.study, self.proposal.taps_pct
        left_alone = study.corrected(taps_pct, self.after).predict(study.taps_pct, self.after.bus_pct)
        saved_kwh = study.out_of_band_kwh(left_alone) - self.after_kwh
        changes = [
            TapChange(unit.name, unit.feeder, unit.tap_pct, tap_pct, saves_kwh)
            for unit, tap_pct, saves_kwh in zip(
                study.transformers, taps_pct.tolist(), saved_kwh.tolist(), strict=True
            )
            if tap_pct != unit.tap_pct
        ]
        return sorted(changes, key=lambda change: -round(change.saves_kwh, 9))

    @cached_property
    def feeders(self) -> list[FeederVerdict]:
        study = self.study
        every = feeder_needs(study, drops_of(study), self.proposal.taps_pct)
        apart = compromise(every).apart
        energy_kwh, verdicts = study.by_transformer(self.after.energy_kwh.sum(axis=1)), []
        for needs in every:
            own = study.feeders[needs.name]
            before_kwh, after_kwh = float(self.before_kwh[own].sum()), float(self.after_kwh[own].sum())
            if self.method == "extremes":
                served = needs.name not in apart
            else:
                served = bool(after_kwh <= _UNSERVED_SHARE * energy_kwh[own].sum())
            alone_kwh = None if served or len(every) == 1 else self._alone_kwh(needs.name)
            verdicts.append(FeederVerdict(needs, before_kwh, after_kwh, served, alone_kwh))
        return verdicts

    def _alone_kwh(self, feeder: str) -> float:
        own = np.isin(self.study.owners, self.study.feeders[feeder])
        alone = replace(self.study, energy_kwh=self.study.energy_kwh * own[:, None])
        return _total_kwh(alone, _predicted(alone, direct_method(alone)))


def derive(
    study: LawStudy,
    method: Method,
    settings: LawSettings,
    *,
    confirm: Confirm | None = None,
    present_taps_pct: Floats | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Derivation:
    """Derive the law and the taps.

    `confirm` solves a proposal on the real network, and its figures decide. `present_taps_pct` replaces the
    study's own, for a season that follows another.
    """
    before = study.predict(study.taps_pct, study.bus_pct)
    if present_taps_pct is not None:
        taps = zip(study.transformers, present_taps_pct.tolist(), strict=True)
        study = replace(study, transformers=tuple(replace(unit, tap_pct=tap) for unit, tap in taps))
    judge = confirm or (lambda proposal: _predicted(study, proposal))
    best = extremes_method(study) if method == "extremes" else centre_method(study, 100 * settings.target_pu)
    if method == "direct":
        trials = _Trials(study, judge, progress)
        trials.add(best)
        centre_kwh = trials.least_kwh if trials.best else None
        trials.search(best, _caution(study, settings, bool(confirm)), _total_kwh(study, before))
        best, after = trials.best or (best, judge(best))
        best = replace(best, points_pct=after.bus_pct)
    else:
        after, centre_kwh = judge(best), None
    return Derivation(
        method,
        study,
        best,
        before,
        after,
        rated_a=settings.rated_a or _rounded_up(float(abs(study.current_a).max())),
        centre_kwh=centre_kwh,
        predicted_kwh=_total_kwh(study, _predicted(study, best)) if confirm else None,
    )


def _caution(study: LawStudy, settings: LawSettings, is_circuit: bool) -> Caution:
    """A case's tables are exact. A circuit has regulators that land anywhere within their bands."""
    usual = Caution(_BAND_PCT, _VISIT_SHARE * float(study.energy_kwh.sum())) if is_circuit else Caution()
    return replace(usual, **settings.model_dump(include={"band_pct", "visit_kwh"}, exclude_none=True))


class _Trials:
    """Keeps the proposal that the judge finds best. Of equals, the later one stands."""

    def __init__(self, study: LawStudy, judge: Confirm, progress: Callable[[float], None]) -> None:
        self._study, self._judge, self._progress, self._count = study, judge, progress, 0
        self.best: tuple[LawProposal, DayOutcome] | None = None
        self.least_kwh = math.inf

    def add(self, proposal: LawProposal) -> float:
        self._count += 1
        self._progress(1 - 0.7**self._count)
        try:
            outcome = self._judge(proposal)
        except NoSolutionError:
            return math.inf
        if (kwh := _total_kwh(self._study, outcome)) <= self.least_kwh:
            self.best, self.least_kwh = (proposal, outcome), kwh
        return kwh

    def search(self, heuristic: LawProposal, caution: Caution, before_kwh: float) -> None:
        study, enough_kwh = self._study, min(before_kwh, self.least_kwh)
        low, high = study.bus_limits_pct
        proposal, kwh = direct_method(study, [heuristic], caution), math.inf
        # The study is exact at today's voltages. Where the judge contradicts it, stay nearer to them.
        for reach_pct in _REACHES_PCT:
            near = max(low, study.bus_pct.min() - reach_pct), min(high, study.bus_pct.max() + reach_pct)
            if near[0] >= near[1]:
                break
            if math.isfinite(reach_pct):
                proposal = direct_method(replace(study, bus_limits_pct=near), (), caution)
            kwh = min(kwh, judged_kwh := self.add(proposal))
            expected_kwh = _total_kwh(study, _predicted(study, proposal))
            if judged_kwh <= _AGREEMENT * expected_kwh + _NOISE_SHARE * study.energy_kwh.sum():
                break
        # Caution gives way where the heuristic, or today's control, does better than it.
        if kwh > enough_kwh and caution != Caution() and self.best:
            self.add(direct_method(study.corrected(self.best[0].taps_pct, self.best[1]), [self.best[0]]))


def _predicted(study: LawStudy, proposal: LawProposal) -> DayOutcome:
    return study.predict(proposal.taps_pct, study.bus_under(proposal.line))


def _total_kwh(study: LawStudy, outcome: DayOutcome) -> float:
    return float(study.out_of_band_kwh(outcome).sum())


def _rounded_up(value: float) -> float:
    """Round up to two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value > 0 else 1.0
    return round(max(math.ceil(value / unit), 1) * unit, 9)
