"""Each period on its own: a good setting, and a local model, in every layout that is worth planning."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from voltvar.grid.network import Floats, Layout
from voltvar.optimize.schedule._candidates import Candidates, rounded, steps_around
from voltvar.optimize.schedule._model import Model
from voltvar.optimize.schedule._period import Period, Study, Trial
from voltvar.optimize.schedule._shortlist import shortlist
from voltvar.optimize.schedule.problem import Setting

_MAX_DESCENTS = 3
# Setpoints that move by less than this share of their kVA need no new model.
_SAME_MODEL = 0.02


class Clock:
    """The time limit, and where progress is reported."""

    def __init__(self, limit_s: float, progress: Callable[[float], None]) -> None:
        self._limit_s, self._began = limit_s, time.monotonic()
        self.progress = progress
        self.ran_out = False

    def is_up(self, share: float = 1.0) -> bool:
        late = time.monotonic() - self._began >= share * self._limit_s
        self.ran_out |= late
        return late


@dataclass
class _Track:
    """One layout in one period."""

    floor: float
    """Its cost with fractions of a step allowed."""
    model: Model


class Tracks:
    def __init__(self, study: Study, clock: Clock) -> None:
        self._study, self._problem, self._clock = study, study.problem, clock
        self._tracks: dict[Period, dict[Layout, _Track]] = {period: {} for period in study.periods}
        self._models: dict[Trial, Model] = {}
        self._margin_kw = 4 * study.move_kw * len(self._problem.device_names)

    def open_all(self) -> None:
        """Find a good setting for each period on its own, in each layout that is worth it."""
        layouts = shortlist(self._study, lambda: self._clock.is_up(0.4))
        latest: dict[Layout, Floats] = {}
        for rank in range(max(map(len, layouts.values()))):
            for done, (period, guesses) in enumerate(layouts.items()):
                if self._clock.is_up(0.8 if rank else 1.0):
                    return
                if rank < len(guesses):
                    layout, guess = list(guesses.items())[rank]
                    if guess is None:
                        guess = latest.get(layout, period.idle_controls(self._problem.standing))
                    if (relaxed := self._open_track(period, layout, guess)) is not None:
                        latest[layout] = relaxed
                self._clock.progress(0.5 if rank else 0.5 * (done + 1) / len(layouts))

    def _open_track(self, period: Period, layout: Layout, guess: Floats) -> Floats | None:
        found = period.relax(guess, layout)
        if found is None:
            return None
        model, relaxed, floor = found
        self._tracks[period][layout] = track = _Track(floor, model)
        if not self._may_win(period, layout):
            return relaxed
        centre = rounded(model, relaxed)
        for descent in range(_MAX_DESCENTS):
            positions = centre + steps_around(len(centre))
            Candidates(period, track.model, layout, positions, feasible=False).settle(patience=8)
            best = self._best_in(period, layout)
            if best is None or not best.violation_pu or descent == _MAX_DESCENTS - 1 or self._clock.is_up():
                break
            # The limits leave so little room that rounding missed it, if there is any.
            centre = self.model_at(period, best).least_violation(reach=3 - descent)
        self._models.clear()
        return relaxed

    def _may_win(self, period: Period, layout: Layout) -> bool:
        """A layout is out if even its floor is further above the period's best than moves could repay."""
        best = min(trial.cost for trial in period.trials.values())
        return bool(self._tracks[period][layout].floor <= 1.002 * best + self._margin_kw)

    def _best_in(self, period: Period, layout: Layout) -> Trial | None:
        own = [
            t for t in period.trials.values() if self._problem.layout(t.setting) == layout and t.cost < np.inf
        ]
        return min(own, key=lambda trial: trial.cost, default=None)

    def model_at(self, period: Period, trial: Trial) -> Model:
        if trial not in self._models:
            layout = self._problem.layout(trial.setting)
            model = period.model(trial.controls, layout) or self._tracks[period][layout].model
            self._models[trial] = model
            if layout in self._tracks[period]:
                self._tracks[period][layout].model = model
            if period.space.dispatchable.any():
                controls = model.dispatch(trial.controls[: period.space.stepped]).controls
                better = period.attempt(trial.setting, controls, model)
                if (np.abs(better.controls - trial.controls) < _SAME_MODEL * period.space.units).all():
                    self._models[better] = model
        return self._models[trial]

    def forget_all_but(self, trials: list[Trial]) -> None:
        """Models take most of the planner's memory."""
        self._models = {trial: self._models[trial] for trial in trials if trial in self._models}

    def anchors(self, period: Period, trial: Trial, wanted: list[Layout]) -> list[tuple[Trial, Model]]:
        """Return this trial with its model, then the best of each other layout that might win."""
        for layout in wanted:
            if layout not in self._tracks[period]:
                self._open_track(period, layout, trial.controls)
        own, anchors = self._problem.layout(trial.setting), [(trial, self.model_at(period, trial))]
        for layout, track in self._tracks[period].items():
            if layout != own and self._may_win(period, layout) and (best := self._best_in(period, layout)):
                anchors.append((best, track.model))
        return anchors

    def price(self, period: Period, setting: Setting) -> None:
        """Give a setting its true cost in a period, if it has none yet."""
        if setting in period.trials or self._clock.is_up():
            return
        idle, layout = period.idle_controls(setting), self._problem.layout(setting)
        if layout not in self._tracks[period]:
            self._open_track(period, layout, idle)
        if track := self._tracks[period].get(layout):
            period.attempt(setting, track.model.dispatch(idle[: period.space.stepped]).controls, track.model)
