"""The choice of settings: the least voltage error whose 95th percentile of operations is within a budget."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from voltvar.control.relay import RelaySettings
from voltvar.optimize.tuning.draws import Draws
from voltvar.optimize.tuning.experiment import FACTORS, Bounds, SettingsSpace, Surface, design
from voltvar.optimize.tuning.inputs import Floats
from voltvar.optimize.tuning.judge import FRESH_STREAM, Verdict, judge

_SEARCH_STREAM, _FINAL_STREAM = FRESH_STREAM + 1, FRESH_STREAM + 2
_PARENTS = 8
_CONFIRMED = 15
_NEARLY = 1.05
_SCREENED_PER_PROPOSAL = 40


@dataclass(frozen=True)
class Effort:
    design_points: int
    rounds: int
    points_per_round: int
    search_draws: int
    finalists: int
    final_draws: int
    """For ranking the finalists, and again for confirming. Raised to take each day equally often."""


QUICK = Effort(design_points=64, rounds=1, points_per_round=64, search_draws=12, finalists=31, final_draws=24)
NORMAL = Effort(
    design_points=512, rounds=3, points_per_round=192, search_draws=96, finalists=127, final_draws=400
)
THOROUGH = Effort(
    design_points=2048, rounds=5, points_per_round=512, search_draws=400, finalists=255, final_draws=2000
)
EFFORTS = {"quick": QUICK, "normal": NORMAL, "thorough": THOROUGH}


@dataclass(frozen=True)
class Tuning:
    budget: int
    chosen: Verdict
    """On fresh draws. If no setting meets the budget, this is the nearest."""
    present: Verdict
    """The settings that the search was given, on the same fresh draws."""
    searched: tuple[Verdict, ...]
    surface: Surface

    @property
    def meets_budget(self) -> bool:
        return self.chosen.p95_operations <= self.budget

    @property
    def cheaper_alternative(self) -> Verdict | None:
        """The calmest point of the front with nearly the chosen error, if it saves a quarter of the steps."""
        near = (verdict for verdict in self.front if verdict.error_pct <= _NEARLY * self.chosen.error_pct)
        return next((v for v in near if v.p95_operations < 0.75 * self.chosen.p95_operations), None)

    @property
    def front(self) -> list[Verdict]:
        return pareto_front(self.searched)


def pareto_front(verdicts: Iterable[Verdict]) -> list[Verdict]:
    """Those that no other beats on both the 95th percentile of operations and the error, calmest first."""
    front: list[Verdict] = []
    for verdict in sorted(verdicts, key=lambda verdict: (verdict.p95_operations, verdict.error_pct)):
        if not front or verdict.error_pct < front[-1].error_pct:
            front.append(verdict)
    return front


def tune(
    draws: Draws,
    present: RelaySettings,
    budget: int,
    effort: Effort = NORMAL,
    *,
    bounds: Bounds | None = None,
    threads: int | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Tuning:
    """Search the bands, the delays and the sampling period. The rest stays as in `present`."""
    space = SettingsSpace(present, draws.drive.step_pct, draws.step_s, bounds or Bounds())
    random = np.random.default_rng(draws.sampling.seed)
    stages = iter(range(total := effort.rounds + 3))

    def run(candidates: Sequence[RelaySettings], count: int, stream: int) -> list[Verdict]:
        stage = next(stages)
        return judge(
            draws,
            candidates,
            count,
            stream=stream,
            threads=threads,
            progress=lambda f: progress((stage + f) / total),
        )

    point_of: dict[RelaySettings, Floats] = {}

    def explore(points: Floats) -> list[Verdict]:
        new = {s: point for s, point in zip(space.settings(points), points, strict=True) if s not in point_of}
        point_of.update(new)
        return run(list(new), effort.search_draws, _SEARCH_STREAM) if new else []

    searched = explore(design(random, effort.design_points))
    surface = Surface.fit(searched)
    for number in range(effort.rounds):
        parents = np.array([point_of[verdict.settings] for verdict in _ranked(searched, budget)[:_PARENTS]])
        promising = _promising(random, space, surface, budget, effort.points_per_round // 4)
        nearby = _nearby(random, parents, 0.2 / (number + 1), effort.points_per_round - len(promising))
        searched += explore(np.concatenate([promising, nearby]))

    final_draws = draws.evenly(effort.final_draws)
    finalists = _finalists(searched, budget, effort.finalists)
    if space.allows(present):
        finalists.append(present)
    ranked = _ranked(run(finalists, final_draws, _FINAL_STREAM), budget, cautious=True)
    *confirmed, baseline = run(
        [*(v.settings for v in ranked[:_CONFIRMED]), present], final_draws, FRESH_STREAM
    )
    chosen = min(confirmed, key=lambda verdict: max(verdict.p95_operations, budget))
    return Tuning(budget, chosen, baseline, tuple(searched), surface)


def _ranked(verdicts: Iterable[Verdict], budget: int, *, cautious: bool = False) -> list[Verdict]:
    """Those within the budget by their error, then the rest by their operations.

    The best of many looks better than it is, so the last ranking takes the top of the percentile's interval.
    """
    return sorted(
        verdicts,
        key=lambda v: (max(v.p95_interval[1] if cautious else v.p95_operations, budget), v.error_pct),
    )


def _finalists(searched: Sequence[Verdict], budget: int, count: int) -> list[RelaySettings]:
    """The best so far, and calmer points of the front to fall back on if those do not hold up."""
    front = pareto_front(searched)
    calmer = [verdict for verdict in reversed(front) if verdict.p95_operations <= budget]
    picked = [front[0], *calmer[: count // 2], *_ranked(searched, budget)]
    return list(dict.fromkeys(verdict.settings for verdict in picked))[:count]


def _promising(
    random: np.random.Generator, space: SettingsSpace, surface: Surface, budget: int, count: int
) -> Floats:
    points = random.random((count * _SCREENED_PER_PROPOSAL, len(FACTORS)))
    _, p95, error = surface.predict(space.factors(points)).T
    return points[np.lexsort((error, np.maximum(p95, budget)))[:count]]


def _nearby(random: np.random.Generator, parents: Floats, spread: float, count: int) -> Floats:
    points = parents[np.arange(count) % len(parents)]
    return np.clip(points + spread * random.standard_normal(points.shape), 0, 1)
