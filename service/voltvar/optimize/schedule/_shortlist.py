"""Choose the few switch layouts that are worth planning in each period."""

from collections.abc import Callable

import numpy as np

from voltvar.grid.network import Floats, Layout
from voltvar.optimize.schedule._period import Period, Study

_SAMPLES = 4
_ALL_LAYOUTS_UP_TO = 40
_MAX_LAYOUTS = 150
_BEST_IN_PERIOD = 3
_BEST_ALL_DAY = 2


def shortlist(study: Study, out_of_time: Callable[[], bool]) -> dict[Period, dict[Layout, Floats | None]]:
    """Return each period's layouts, with a first guess at the controls where there is one.

    Layouts are priced, with fractions of a step allowed, in a few periods from the lightest to the heaviest.
    """
    periods = sorted(dict.fromkeys(study.periods), key=lambda period: period.net_load_kw)
    nearby = study.layouts.around(study.layout, _ALL_LAYOUTS_UP_TO + 1) if study.switching else [study.layout]
    if len(nearby) == 1:
        return {period: {study.layout: None} for period in periods}
    loads = np.array([period.net_load_kw for period in periods])
    picks = sorted(
        {int(np.argmin(np.abs(loads - level))) for level in np.linspace(loads[0], loads[-1], _SAMPLES)}
    )
    survey = _Survey(study, [periods[pick] for pick in picks], out_of_time)
    survey.price(nearby[:_ALL_LAYOUTS_UP_TO])
    if len(nearby) > _ALL_LAYOUTS_UP_TO:
        survey.descend()
    layouts, costs = list(survey.costs), np.minimum(np.array(list(survey.costs.values())), 1e30)
    nearest = {period: int(np.argmin(np.abs(loads[picks] - period.net_load_kw))) for period in periods}
    all_day = costs @ np.bincount([nearest[period] for period in study.periods], minlength=len(picks))
    chosen = {}
    for period in periods:
        around = np.unique(
            np.clip(np.searchsorted(loads[picks], period.net_load_kw) + np.array([-1, 0]), 0, None)
        )
        best = [np.argsort(costs[:, sample], kind="stable")[:_BEST_IN_PERIOD] for sample in around]
        rows = np.concatenate([np.argsort(all_day, kind="stable")[:_BEST_ALL_DAY], *best, [0]])
        chosen[period] = {layouts[row]: survey.controls.get((layouts[row], nearest[period])) for row in rows}
    return chosen


class _Survey:
    def __init__(self, study: Study, samples: list[Period], out_of_time: Callable[[], bool]) -> None:
        self._study, self._samples, self._out_of_time = study, samples, out_of_time
        self._guesses = [period.idle_controls(study.problem.standing) for period in samples]
        self.costs: dict[Layout, Floats] = {}
        self.controls: dict[tuple[Layout, int], Floats] = {}

    def price(self, layouts: list[Layout]) -> None:
        for layout in layouts:
            if self.costs and (self._out_of_time() or len(self.costs) >= _MAX_LAYOUTS):
                return
            if layout in self.costs or (self.costs and not self._study.problem.can_reach(layout)):
                continue
            self.costs[layout] = np.full(len(self._samples), np.inf)
            for sample, period in enumerate(self._samples):
                if found := period.relax(self._guesses[sample], layout):
                    _, self.controls[layout, sample], cost = found
                    if cost <= min(costs[sample] for costs in self.costs.values()):
                        self._guesses[sample] = self.controls[layout, sample]
                    self.costs[layout][sample] = cost

    def descend(self) -> None:
        """With too many layouts to try all, try the neighbours of each sample's best until none is better."""
        expanded: set[Layout] = set()
        while True:
            layouts, costs = list(self.costs), np.array(list(self.costs.values()))
            rows = (np.argmin(costs.sum(axis=1)), *np.argmin(costs, axis=0))
            fresh = [layouts[row] for row in rows if layouts[row] not in expanded]
            if not fresh:
                return
            expanded.add(fresh[0])
            self.price(self._study.layouts.neighbours(fresh[0]))
