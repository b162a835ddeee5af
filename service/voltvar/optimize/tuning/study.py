"""One tap changer tuned or validated on a history, with the evidence that `tune` shows."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from voltvar.control.relay import RelaySettings
from voltvar.optimize.tuning.draws import Draws, Sampling
from voltvar.optimize.tuning.experiment import FACTOR_LABELS, FACTORS, Bounds
from voltvar.optimize.tuning.generators import Normality, check_normality
from voltvar.optimize.tuning.history import History, at_transformer
from voltvar.optimize.tuning.judge import Verdict, judge
from voltvar.optimize.tuning.search import Effort, Tuning, tune
from voltvar.site.devices import TapChanger

_COMPARISON_DRAWS = 50
_REPRESENTATIVE_DAYS = 7


@dataclass(frozen=True)
class TuningPlan:
    """How to study a tap changer. Without `search`, its present settings are only judged."""

    sampling: Sampling
    effort: Effort
    bounds: Bounds
    search: bool = True
    budget: int | None = None
    threads: int | None = None


@dataclass(frozen=True)
class TuningStudy:
    id: str
    budget: int
    draws: Draws
    verdict: Verdict
    """That of the chosen settings, or of the present ones if there was no search."""
    tuning: Tuning | None
    other_generator: Verdict
    """The same settings under the generator that was not used."""
    normality: dict[str, Normality]
    remarks: tuple[str, ...]
    too_coarse: bool = False
    """Whether the history cannot show what the relay will see, so that no budget is promised."""
    means: bool = False

    @property
    def meets_budget(self) -> bool:
        return not self.too_coarse and self.verdict.p95_operations <= self.budget

    @property
    def recommends(self) -> bool:
        """Whether there are new settings to take up."""
        changed = self.tuning is not None and self.verdict is not self.tuning.present
        return changed and (self.meets_budget or self.too_coarse)

    def summary(self) -> str:
        needs = f"{self.verdict.p95_operations} operations a day at the 95th percentile"
        budget = f"the budget of {self.budget}"
        if self.too_coarse:
            which = (
                "The present settings"
                if self.tuning is None or self.verdict is self.tuning.present
                else "These settings, which are no more sensitive than the present ones,"
            )
            return (
                f"{self.id}: the history is too coarse to promise {budget}. "
                f"{which} need {needs} for the slow changes alone, and may need several times as many."
            )
        if self.tuning is None:
            side = "within" if self.meets_budget else "over"
            return f"{self.id}: the present settings need {needs}, {side} {budget}."
        if self.meets_budget:
            summary = f"{self.id}: these settings need {needs}, within {budget}."
            if (calmer := self.tuning.cheaper_alternative) is not None:
                summary += f" A budget of about {calmer.p95_operations} would cost under 5% more error."
            return summary
        return f"{self.id}: no setting meets {budget}. The nearest needs {needs}."

    def fragment(self) -> str:
        """The settings as lines of the site file."""
        return "\n".join(f"    {name}: {getattr(self.verdict.settings, name):g}" for name in FACTORS)

    def table(self) -> tuple[list[str], list[list[str]]]:
        columns = {"Present": self.verdict}
        if self.tuning is not None:
            columns = {
                "Present": self.tuning.present,
                "Chosen" if self.tuning.meets_budget else "Nearest": self.verdict,
            }
        cells = [_cells(verdict) for verdict in columns.values()]
        return ["", *columns], [[name, *(column[name] for column in cells)] for name in cells[0]]

    def as_json(self) -> dict[str, Any]:
        generator = self.draws.sampling.generator
        result = _described(self.verdict) | {
            "budget": self.budget,
            "meets_budget": self.meets_budget,
            "too_coarse": self.too_coarse,
            "readings": "means" if self.means else "spot",
            "history_days": self.draws.days,
            "draws": self.verdict.draws,
            "step_s": self.draws.step_s,
            "mean_operations_by_generator": {
                generator: self.verdict.mean_operations,
                _other(self.draws.sampling).generator: self.other_generator.mean_operations,
            },
            "normality": {name: asdict(test) for name, test in self.normality.items()},
        }
        if self.tuning is not None:
            surface = self.tuning.surface
            result["present"] = _described(self.tuning.present)
            result["pareto_front"] = [_described(verdict) for verdict in self.tuning.front]
            result["response_surface"] = {
                "coefficients": surface.operations_terms(),
                "held_out_points": len(surface.held_out_operations),
                "held_out_rms_operations": surface.held_out_rms_operations,
                "held_out_median_error_pct": surface.held_out_median_error_pct,
            }
        return result


def _other(sampling: Sampling) -> Sampling:
    return replace(sampling, generator="autocorrelated" if sampling.generator == "published" else "published")


def _described(verdict: Verdict) -> dict[str, Any]:
    return {name: getattr(verdict.settings, name) for name in FACTORS} | {
        "operations_per_day": {
            "mean": verdict.mean_operations,
            "mean_interval": verdict.mean_interval,
            "p95": verdict.p95_operations,
            "p95_interval": verdict.p95_interval,
        },
        "voltage_error_pct": {"rms": verdict.error_pct, "interval": verdict.error_interval_pct},
    }


def _cells(verdict: Verdict) -> dict[str, str]:
    def spanned(value: float, interval: tuple[float, float], digits: int) -> str:
        return f"{value:.{digits}f} ({interval[0]:.{digits}f} to {interval[1]:.{digits}f})"

    return {FACTOR_LABELS[name]: f"{getattr(verdict.settings, name):g}" for name in FACTORS} | {
        "Operations a day, mean": spanned(verdict.mean_operations, verdict.mean_interval, 1),
        "Operations a day, 95th percentile": spanned(verdict.p95_operations, verdict.p95_interval, 0),
        "Voltage error, rms %": spanned(verdict.error_pct, verdict.error_interval_pct, 3),
    }


def study(
    history: History,
    tap_changer: TapChanger,
    present: RelaySettings,
    plan: TuningPlan,
    progress: Callable[[float], None],
) -> TuningStudy:
    readings, drive, remarks = at_transformer(history, tap_changer)
    draws = Draws(readings, drive, plan.sampling)
    budget = tap_changer.budget_per_day if plan.budget is None else plan.budget
    tuning = None
    if plan.search:
        bounds = replace(plan.bounds, no_more_sensitive=True) if history.too_coarse else plan.bounds
        tuning = tune(
            draws, present, budget, plan.effort, bounds=bounds, threads=plan.threads, progress=progress
        )
        if history.too_coarse and tuning.present.p95_operations <= budget:
            # Nothing that this history shows is a reason to change.
            tuning = replace(tuning, chosen=tuning.present)
        verdict = tuning.chosen
    else:
        count = draws.evenly(plan.effort.final_draws)
        (verdict,) = judge(draws, [present], count, threads=plan.threads, progress=progress)
    other = Draws(readings, drive, _other(plan.sampling))
    (comparison,) = judge(other, [verdict.settings], other.evenly(_COMPARISON_DRAWS), threads=plan.threads)

    whole = history.values[~np.isnan(readings.neutral_pct)]
    window = max(10, round(plan.sampling.window_min * 60 / history.period_s))
    normality = {
        name: check_normality(whole[:, at], window)
        for at, name in enumerate(("primary_kv", "p_kw", "q_kvar"))
    }
    hours = len(whole) * history.period_s / 3600
    if hours < 23:
        remarks.append(f"the history covers {hours:.1f} hours, so its operations are scaled up to a day")
    elif draws.days < _REPRESENTATIVE_DAYS:
        remarks.append(f"the history is {hours:.0f} hours long: the result holds only for days like those")
    if verdict.error_pct > verdict.settings.inner_width_pct / 2:
        remarks.append(f"{tap_changer.id} is often outside its inner band: can its taps reach the law?")
    return TuningStudy(
        tap_changer.id,
        budget,
        draws,
        verdict,
        tuning,
        comparison,
        normality,
        tuple(remarks),
        history.too_coarse,
        history.means,
    )
