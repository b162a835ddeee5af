"""The search for a cheaper layout: an ant colony with local search, and two plain rivals to judge it by."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from voltvar.errors import NoSolutionError
from voltvar.studies.protection import _kernel
from voltvar.studies.protection.evaluate import Evaluation, Evaluator
from voltvar.studies.protection.feeder import KINDS, NONE, RECLOSER, Floats, Integers, Layout

_ITERATIONS = 200
_ANTS = 10
_ALPHA = _BETA = 0.7
_EVAPORATION = 0.1
_LEAST_PHEROMONE = 0.15
_NEAR = 14
_WIDEST_WINDOW = 50
# What an hour of SAIDI is worth at each point of the front, in units of the best layout's cost per hour.
_FRONT_WEIGHTS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 4.0, 10.0)
_FRONT_SHARE = 0.3
# Large enough that no saving pays for breaking a ceiling.
_STRICT = 1e6

_PUBLISHED_ANTS = 70
_PUBLISHED_EVAPORATION = 0.01
_PUBLISHED_DEPOSIT = 10.0
_PUBLISHED_PHEROMONE = 0.1


@dataclass(frozen=True)
class SearchEffort:
    """How long to search. With `seconds`, the search runs for that much processor time instead."""

    iterations: int | None = None
    seconds: float | None = None
    seed: int = 0
    progress: Callable[[float], None] = lambda fraction: None

    def rounds(self, usual: int, start: float = 0.0, share: float = 1.0) -> Iterator[int]:
        began, done, fraction = time.process_time(), 0, 0.0
        while fraction < 1:
            yield done
            done += 1
            if self.seconds is None:
                fraction = done / (share * (self.iterations or usual))
            else:
                fraction = (time.process_time() - began) / (share * self.seconds)
            self.progress(start + share * min(fraction, 1))


class _Front:
    """The layouts that keep every rule and that no other beats on both cost and SAIDI, cheapest first."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self.members: list[Evaluation] = []
        self._nearest = math.inf, _bare(evaluator)
        self.offer(self._nearest[1])
        self.offer(evaluator.feeder.layout)

    def offer(self, layout: Layout) -> None:
        figures = self._evaluator.figures(layout)
        if figures[_kernel.MISPLACED]:
            return
        if excess := _kernel.excess(figures, self._evaluator.model.ceilings):
            self._nearest = min(self._nearest, (excess, layout.copy()), key=lambda pair: pair[0])
            return
        cost, saidi = figures[: _kernel.SAIFI].sum(), figures[_kernel.SAIDI]
        if not any(m.total_cost <= cost * (1 + 1e-12) and m.saidi_h <= saidi + 1e-12 for m in self.members):
            kept = [m for m in self.members if m.total_cost < cost or m.saidi_h < saidi - 1e-12]
            self.members = sorted([*kept, self._evaluator.evaluate(layout)], key=lambda m: m.total_cost)

    def result(self) -> list[Evaluation]:
        if not self.members:
            broken = "; ".join(self._evaluator.violations(self._nearest[1])[:5])
            raise NoSolutionError(f"found no layout that meets the constraints. In the nearest, {broken}")
        return self.members


def colony(evaluator: Evaluator, effort: SearchEffort) -> list[Evaluation]:
    """Return the front of cost against SAIDI. Its first layout is the cheapest that was found."""
    front, rng = _Front(evaluator), np.random.default_rng(effort.seed)
    nest = _Colony(evaluator, front, rng)
    starts = [_greedy_from(evaluator, _bare(evaluator), front), _lawful(evaluator, evaluator.feeder.layout)]
    best = nest.run(starts, 0.0, effort.rounds(_ITERATIONS, share=1 - _FRONT_SHARE))
    cheapest, share = front.result()[0], _FRONT_SHARE / len(_FRONT_WEIGHTS)
    for place, weight in enumerate(_FRONT_WEIGHTS if cheapest.saidi_h > 0 else ()):
        rounds = effort.rounds(_ITERATIONS, 1 - _FRONT_SHARE + place * share, share)
        best = nest.run([best], weight * cheapest.total_cost / cheapest.saidi_h, rounds)
    return front.result()


def published_colony(evaluator: Evaluator, effort: SearchEffort, bare_share: float = 0.1) -> list[Evaluation]:
    """The colony as published: every ant draws a whole layout, and every ant lays pheromone.

    The source gives no cost for an empty branch. Here it is `bare_share` of the cheapest device's.
    """
    front, rng, model = _Front(evaluator), np.random.default_rng(effort.seed), evaluator.model
    layout, sight = _bare(evaluator), _sight(evaluator, bare_share)
    pheromone, every = np.full(sight.shape, _PUBLISHED_PHEROMONE), np.ones(len(layout), dtype=np.bool_)
    free = np.flatnonzero(model.tree[:, _kernel.FIXED] == 0)
    for _ in effort.rounds(100):
        appeal = pheromone**_ALPHA * sight
        pheromone *= 1 - _PUBLISHED_EVAPORATION
        for draws in rng.random((_PUBLISHED_ANTS, len(layout))):
            _kernel.build(model, layout, every, appeal, draws)
            front.offer(layout)
            figures = evaluator.figures(layout)
            cost = max(figures[: _kernel.SAIFI].sum(), 1.0) * (1 + _kernel.excess(figures, model.ceilings))
            pheromone[free, layout[free]] += _PUBLISHED_DEPOSIT / cost
    return front.result()


def greedy(evaluator: Evaluator, effort: SearchEffort) -> list[Evaluation]:
    """Make the best single change until none helps: from nothing, from today's layout, then at random."""
    front, rng = _Front(evaluator), np.random.default_rng(effort.seed)
    starts, sight = [_bare(evaluator), _lawful(evaluator, evaluator.feeder.layout)], _sight(evaluator, 0.1)
    for done in effort.rounds(len(starts)):
        layout = starts[min(done, 1)].copy()
        if done > 1:
            _kernel.build(
                evaluator.model, layout, np.ones(len(layout), np.bool_), sight, rng.random(len(layout))
            )
        _greedy_from(evaluator, layout, front)
    return front.result()


def _bare(evaluator: Evaluator) -> Layout:
    fixed = evaluator.model.tree[:, _kernel.FIXED] > 0
    layout = np.where(fixed, evaluator.feeder.layout, NONE).astype(np.int8)
    if evaluator.figures(layout)[_kernel.MISPLACED]:
        raise NoSolutionError(f"the fixed devices alone break a rule: {evaluator.violations(layout)[0]}")
    return layout


def _lawful(evaluator: Evaluator, layout: Layout) -> Layout:
    """Drop the devices that break a rule of placement."""
    layout, count = layout.copy(), len(layout)
    _kernel.build(evaluator.model, layout, np.zeros(count, np.bool_), np.ones((count, 4)), np.zeros(count))
    return _bare(evaluator) if evaluator.figures(layout)[_kernel.MISPLACED] else layout


def _sight(evaluator: Evaluator, bare_share: float) -> Floats:
    """Return (1 / cost) ** beta for each branch and choice."""
    costs = np.maximum(evaluator.model.equipment[:, : RECLOSER + 1], 1.0)
    costs[:, NONE] = bare_share * costs[:, NONE + 1 :].min(axis=1)
    return np.asarray(costs**-_BETA)


def _cost_scale(evaluator: Evaluator) -> float:
    return max(evaluator.evaluate(_bare(evaluator)).total_cost, float(evaluator.model.equipment.max()), 1.0)


def _greedy_from(evaluator: Evaluator, layout: Layout, front: _Front) -> Layout:
    _kernel.steepest(
        evaluator.model, layout, _STRICT * _cost_scale(evaluator), np.zeros(8), *evaluator.scratch
    )
    front.offer(layout)
    return layout


class _Colony:
    """Each ant redraws part of the colony's layout by the pheromone, and then improves it locally."""

    def __init__(self, evaluator: Evaluator, front: _Front, rng: np.random.Generator) -> None:
        self._evaluator, self._front, self._rng = evaluator, front, rng
        self._free = np.flatnonzero(evaluator.model.tree[:, _kernel.FIXED] == 0)
        self._windows = _nearest_free(evaluator, min(_WIDEST_WINDOW, len(self._free)))
        self._near = np.ascontiguousarray(self._windows[:, : _NEAR + 1])
        self._sight = _sight(evaluator, 0.25)
        self._scale = _cost_scale(evaluator)
        self._has_ceilings = bool(np.isfinite(evaluator.model.ceilings).any())
        self._figures = np.zeros(_kernel.MISPLACED + 1)

    def run(self, starts: list[Layout], per_saidi: float, rounds: Iterator[int]) -> Layout:
        """Return the layout with the least cost + per_saidi x SAIDI that was found."""
        best = current = min((self._polished(start.copy(), per_saidi) for start in starts), key=_merit)
        pheromone = np.ones_like(self._sight)
        for _ in rounds if len(self._free) else ():
            appeal = pheromone**_ALPHA * self._sight
            for _ in range(_ANTS):
                ant = self._ant(current[1], appeal, per_saidi)
                # A slightly worse layout may lead on, so that the colony can leave a valley.
                if ant[0] <= current[0] + self._rng.exponential(0.1 * best[0] / len(self._free)):
                    current = ant
                if ant[0] < best[0] * (1 - 1e-12):
                    best = current = self._polished(ant[1], per_saidi)
            pheromone *= 1 - _EVAPORATION
            for _, layout in (best, current):
                pheromone[self._free, layout[self._free]] += _EVAPORATION / 2
            np.maximum(pheromone, _LEAST_PHEROMONE, out=pheromone)
        return best[1]

    def _ant(self, start: Layout, appeal: Floats, per_saidi: float) -> tuple[float, Layout]:
        rng, layout = self._rng, start.copy()
        window = np.zeros(len(layout), dtype=np.bool_)
        centre = self._free[rng.integers(len(self._free))]
        window[self._windows[centre, : rng.integers(1, self._windows.shape[1] + 1)]] = True
        # Reclosers and ceilings couple distant branches, so some devices elsewhere are drawn again too.
        devices = np.flatnonzero(layout)
        window[
            devices[rng.random(len(devices)) < np.where(layout[devices] == RECLOSER, 0.15, 1 / len(devices))]
        ] = True
        _kernel.build(self._evaluator.model, layout, window, appeal, rng.random(len(layout)))
        if rng.random() < 0.3:
            # A dear device only pays once its surroundings have adapted, so it is held while they do.
            layout[centre] = rng.integers(1, len(KINDS) - 1)
            layout = _lawful(self._evaluator, layout)
            self._evaluator.model.tree[centre, _kernel.FIXED] = 1
            self._descend(layout, window | (layout != start), self._near[:, :0].copy(), per_saidi, _STRICT)
            self._evaluator.model.tree[centre, _kernel.FIXED] = 0
        window |= layout != start
        if self._has_ceilings:
            # A mild penalty first lets the ant cross ground that the ceilings forbid.
            self._descend(layout, window.copy(), self._near, per_saidi, 10 ** rng.uniform(-1.5, 1))
            window |= layout != NONE if len(devices) < _WIDEST_WINDOW else layout != start
        merit = self._descend(layout, window, self._near, per_saidi, _STRICT)
        self._front.offer(layout)
        return merit, layout

    def _polished(self, layout: Layout, per_saidi: float) -> tuple[float, Layout]:
        merit = self._descend(layout, np.ones(len(layout), dtype=np.bool_), self._near, per_saidi, _STRICT)
        self._front.offer(layout)
        return merit, layout

    def _descend(
        self, layout: Layout, awake: NDArray[np.bool_], near: Integers, per_saidi: float, strictness: float
    ) -> float:
        model, scratch = self._evaluator.model, self._evaluator.scratch
        penalty = strictness * self._scale
        return float(_kernel.descend(model, layout, awake, near, per_saidi, penalty, self._figures, *scratch))


def _merit(scored: tuple[float, Layout]) -> float:
    return scored[0]


def _nearest_free(evaluator: Evaluator, count: int) -> Integers:
    """Return, for each branch, the nearest ones that the search may change, starting with itself."""
    parents, fixed = evaluator.feeder.parents.tolist(), evaluator.model.tree[:, _kernel.FIXED].tolist()
    # The last entry stands for the source, which joins the feeders.
    touching: list[list[int]] = [[parent] for parent in parents] + [[]]
    for branch, parent in enumerate(parents):
        touching[parent].append(branch)
    nearest = np.zeros((len(parents), count), dtype=np.int64)
    for branch in (branch for branch in range(len(parents)) if not fixed[branch]):
        queue, seen, found = [branch], {branch}, []
        for other in queue:
            found += [other] * (other >= 0 and not fixed[other])
            if len(found) == count:
                break
            queue += (fresh := [each for each in touching[other] if each not in seen])
            seen.update(fresh)
        nearest[branch] = found
    return nearest
