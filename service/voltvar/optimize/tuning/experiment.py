"""The designed experiment: the space of settings, and the response surface fitted over it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from voltvar.control.relay import RelaySettings
from voltvar.errors import InputError
from voltvar.optimize.tuning.inputs import Floats
from voltvar.optimize.tuning.judge import Verdict

FACTOR_LABELS = {
    "inner_width_pct": "Inner band (deadband), whole width, %",
    "outer_width_pct": "Outer band, whole width, %",
    "sample_s": "Sampling period, s",
    "delay_s": "Delay, s",
    "next_delay_s": "Delay between steps, s",
}
FACTORS = tuple(FACTOR_LABELS)

_SAMPLE_PERIODS_S = (10, 20, 30)
_LONGEST_NEXT_DELAY_S = 60
# A step's true size grows with the voltage and the tap, and a band that it can straddle hunts.
_LEAST_INNER_STEPS = 1.2
_WIDTHS_PER_PCT = 20
_HELD_OUT_EVERY = 5
_PAIRS = tuple(combinations_with_replacement(range(len(FACTORS)), 2))


@dataclass(frozen=True)
class Bounds:
    """The most that the search may propose. The inner width defaults to 6%, or two steps if that is more."""

    inner_width_pct: float | None = None
    outer_width_pct: float | None = None
    delay_s: float = 180.0
    no_more_sensitive: bool = False
    """Propose no band narrower, and no delay or sampling period shorter, than the present one."""


class SettingsSpace:
    """Maps the unit cube onto settings that a site file accepts, rounded as an engineer would write them."""

    def __init__(self, base: RelaySettings, step_pct: float, step_s: float, bounds: Bounds) -> None:
        self._base, self._longest_delay_s = base, bounds.delay_s
        self._narrowest = math.ceil(_LEAST_INNER_STEPS * step_pct * _WIDTHS_PER_PCT - 1e-9) / _WIDTHS_PER_PCT
        inner_pct = bounds.inner_width_pct or max(6.0, 2 * step_pct)
        self._widest_outer = bounds.outer_width_pct or max(10.0, inner_pct)
        self._widest = min(inner_pct, self._widest_outer)
        if self._widest < self._narrowest:
            cause = f"with tap steps of {step_pct:g}%, a band narrower than {self._narrowest:g}% would hunt"
            raise InputError(f"{cause}; allow at least that")
        self._least = [getattr(base, name) if bounds.no_more_sensitive else 0.0 for name in FACTORS]
        self._periods_s = np.unique(np.ceil(np.array(_SAMPLE_PERIODS_S) / step_s - 1e-9) * step_s)

    def allows(self, settings: RelaySettings) -> bool:
        return (
            settings.inner_width_pct <= self._widest
            and settings.outer_width_pct <= self._widest_outer
            and settings.delay_s <= self._longest_delay_s
        )

    def factors(self, points: Floats) -> Floats:
        """One row of `FACTORS` for each point."""
        inner, outer, sample, delay, next_delay = points.T

        def between(low: Floats | float, high: Floats | float, share: Floats) -> Floats:
            return np.asarray(low * (high / low) ** share)

        def width(value: Floats, most: float) -> Floats:
            return np.asarray(np.minimum(np.rint(value * _WIDTHS_PER_PCT) / _WIDTHS_PER_PCT, most))

        def whole_samples(value_s: Floats, most_s: Floats | float) -> Floats:
            return np.asarray(np.minimum(np.rint(value_s / sample_s), np.floor(most_s / sample_s)) * sample_s)

        inner_pct = width(between(self._narrowest, self._widest, inner), self._widest)
        outer_pct = width(between(inner_pct, self._widest_outer, np.sqrt(outer)), self._widest_outer)
        sample_s = self._periods_s[np.rint(sample * (len(self._periods_s) - 1)).astype(int)]
        delay_s = whole_samples(between(sample_s, self._longest_delay_s, delay), self._longest_delay_s)
        longest_next_s = np.maximum(np.minimum(delay_s, _LONGEST_NEXT_DELAY_S), sample_s)
        next_s = whole_samples(between(sample_s, longest_next_s, next_delay), longest_next_s)
        factors = np.column_stack([inner_pct, outer_pct, np.round([sample_s, delay_s, next_s], 6).T])
        return np.asarray(np.maximum(factors, self._least))

    def settings(self, points: Floats) -> list[RelaySettings]:
        return [
            replace(self._base, **dict(zip(FACTORS, row, strict=True)))
            for row in self.factors(points).tolist()
        ]


def design(random: np.random.Generator, count: int) -> Floats:
    """A Latin hypercube, with its last two points moved to the keenest and the calmest corner."""
    strata = random.permuted(np.tile(np.arange(count), (len(FACTORS), 1)), axis=1).T
    points: Floats = (strata + random.random(strata.shape)) / count
    points[-2], points[-1] = 0.0, 1.0
    return points


def _terms(factors: Floats) -> Floats:
    logs = np.log1p(factors)
    return np.column_stack([np.ones(len(logs)), logs, *(logs[:, a] * logs[:, b] for a, b in _PAIRS)])


@dataclass(frozen=True)
class Surface:
    """Quadratics in ln(1 + factor) for ln(1 + response), where the responses are mean, p95 and error."""

    coefficients: Floats
    held_out_operations: Floats
    held_out_predictions: Floats

    @classmethod
    def fit(cls, verdicts: Sequence[Verdict]) -> "Surface":
        terms = _terms(np.array([[getattr(v.settings, name) for name in FACTORS] for v in verdicts]))
        responses = np.array([[v.mean_operations, v.p95_operations, v.error_pct] for v in verdicts])
        unseen = np.arange(len(verdicts)) % _HELD_OUT_EVERY == 0
        coefficients = np.linalg.lstsq(terms[~unseen], np.log1p(responses[~unseen]), rcond=1e-9)[0]
        return cls(coefficients, responses[unseen, 0], np.expm1(terms[unseen] @ coefficients[:, 0]))

    def predict(self, factors: Floats) -> Floats:
        """For rows of `FACTORS`, rows of mean operations, their 95th percentile, and voltage error."""
        return np.asarray(np.expm1(_terms(factors) @ self.coefficients))

    def operations_terms(self) -> dict[str, float]:
        names = ["1", *FACTORS, *(f"{FACTORS[a]} * {FACTORS[b]}" for a, b in _PAIRS)]
        return dict(zip(names, self.coefficients[:, 0].tolist(), strict=True))

    @property
    def held_out_rms_operations(self) -> float:
        return float(np.sqrt(np.mean((self.held_out_predictions - self.held_out_operations) ** 2)))

    @property
    def held_out_median_error_pct(self) -> float:
        misses = np.abs(self.held_out_predictions - self.held_out_operations)
        return float(100 * np.median(misses / np.maximum(self.held_out_operations, 1)))
