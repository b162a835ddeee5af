"""The fast planner: local models give each period candidates, and dynamic programming picks the day."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from voltvar.errors import NoSolutionError
from voltvar.grid.flow import PowerFlow
from voltvar.grid.network import Floats, Layout
from voltvar.optimize.schedule._candidates import Candidates, rounded, rounded_day, steps_around
from voltvar.optimize.schedule._model import Model
from voltvar.optimize.schedule._paths import Trellis, cheapest_within_limits
from voltvar.optimize.schedule._period import Period, Study, Trial
from voltvar.optimize.schedule._shortlist import shortlist
from voltvar.optimize.schedule.problem import Problem, Setting
from voltvar.optimize.schedule.result import Plan, checked_plan

_MAX_ROUNDS = 30
_LEAP_STEPS = (8, 6, 4, 3)
_MAX_DESCENTS = 3
_MAX_PASSES = 40
_MAX_CHECKS = 6
_MAX_PRICE_RISES = 14
_KEPT_FOR_EACH_REASON = 40


def plan_fast(
    problem: Problem,
    time_limit_s: float = 120.0,
    flow: PowerFlow | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Plan:
    """Plan every period, and check the plan by AC power flow in both states.

    Where no setting meets the limits, the plan has the least violation that was found, and lists it. At the
    time limit the best plan so far is checked and returned. Pass a `flow` to reuse its factorisations.
    """
    search = _Search(Study(problem, flow), time_limit_s, progress)
    trials = search.run()
    return checked_plan(search.study, trials, method="fast", timed_out=search.timed_out)


@dataclass
class _Track:
    """One layout in one period."""

    floor: float
    """Its cost with fractions of a step allowed."""
    model: Model


class _Search:
    def __init__(self, study: Study, time_limit_s: float, progress: Callable[[float], None]) -> None:
        self.study, self._problem, self._progress = study, study.problem, progress
        self._limit_s, self._began = time_limit_s, time.monotonic()
        self.timed_out = False
        self._tracks: dict[Period, dict[Layout, _Track]] = {period: {} for period in study.periods}
        self._models: dict[Trial, Model] = {}
        # With free moves, a trace of a price still breaks ties in favour of holding still.
        self._move_prices = np.full(len(self._problem.device_names), max(study.move_kw, 1e-9 * study.size_kw))
        # Progress is judged against the part of the cost that is not the loads' own energy.
        loads_kw = sum(period.load_kw for period in study.periods)
        self._load_kw = 0.9 * loads_kw if self._problem.objective == "energy" else 0.0

    def _out_of_time(self, share: float = 1.0) -> bool:
        late = time.monotonic() - self._began > share * self._limit_s
        self.timed_out |= late
        return late

    def run(self) -> list[Trial]:
        study, problem = self.study, self._problem
        standing = (*problem.standing[: problem.stepped], *map(int, study.layout))
        for period in self._tracks:
            period.attempt(standing, period.idle_controls(standing))
        self._open_tracks()
        path = self._improve(self._best_known())
        if (self._moves(path) > problem.move_limits).any():
            path = self._keep_move_limits(path)
        return path

    def _moves(self, path: list[Trial]) -> Floats:
        return self._problem.moves([trial.setting for trial in path])

    def _total(self, path: list[Trial]) -> float:
        return sum(trial.cost for trial in path) + float(self._moves(path) @ self._move_prices)

    def _known(self) -> tuple[list[list[Trial]], list[Floats], list[Floats]]:
        """Return every period's converged trials, with their settings and their costs."""
        known = [
            [each for each in period.trials.values() if np.isfinite(each.cost)]
            for period in self.study.periods
        ]
        if failed := [f"{hour:g}" for hour, own in zip(self._problem.hours, known, strict=True) if not own]:
            cause = (
                "the time ran out first" if self.timed_out else "the load is more than the network can carry"
            )
            raise NoSolutionError(
                f"no setting that was tried gives a power flow solution in hour {', '.join(failed)}: {cause}. "
                "`voltvar allocate` finds where reactive support would help"
            )
        settings = [np.array([trial.setting for trial in own], dtype=float) for own in known]
        return known, settings, [np.array([trial.cost for trial in own]) for own in known]

    def _best_known(self) -> list[Trial]:
        known, settings, costs = self._known()
        path = Trellis(settings, self._move_prices, self._problem.given_positions).cheapest(costs)[0]
        return [own[index] for own, index in zip(known, path, strict=True)]

    def _open_tracks(self) -> None:
        """Find a good setting for each period on its own, in each layout that is worth it."""
        layouts = shortlist(self.study, lambda: self._out_of_time(0.4))
        latest: dict[Layout, Floats] = {}
        for rank in range(max(map(len, layouts.values()))):
            for done, (period, guesses) in enumerate(layouts.items()):
                if self._out_of_time(0.8 if rank else 1.0):
                    return
                if rank < len(guesses):
                    layout, guess = list(guesses.items())[rank]
                    if guess is None:
                        guess = latest.get(layout, period.idle_controls(self._problem.standing))
                    if (relaxed := self._open_track(period, layout, guess)) is not None:
                        latest[layout] = relaxed
                self._progress(0.5 if rank else 0.5 * (done + 1) / len(layouts))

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
            if best is None or not best.violation_pu or descent == _MAX_DESCENTS - 1 or self._out_of_time():
                break
            # The limits leave so little room that rounding missed it, if there is any.
            track.model = self._model_at(period, best)
            centre = track.model.least_violation(reach=3 - descent)
        self._models.clear()
        return relaxed

    def _may_win(self, period: Period, layout: Layout) -> bool:
        """A layout is out if it costs more than moving every device to the best setting and back."""
        best = min(trial.cost for trial in period.trials.values())
        return bool(self._tracks[period][layout].floor <= 1.002 * best + 4 * self._move_prices.sum())

    def _best_in(self, period: Period, layout: Layout) -> Trial | None:
        own = [
            t for t in period.trials.values() if self._problem.layout(t.setting) == layout and t.cost < np.inf
        ]
        return min(own, key=lambda trial: trial.cost, default=None)

    def _model_at(self, period: Period, trial: Trial) -> Model:
        if trial not in self._models:
            layout = self._problem.layout(trial.setting)
            model = period.model(trial.controls, layout) or self._tracks[period][layout].model
            self._models[trial] = model
            if period.space.dispatchable.any():
                controls = model.dispatch(trial.controls[: period.space.stepped]).controls
                self._models[period.attempt(trial.setting, controls, model)] = model
        return self._models[trial]

    def _improve(self, path: list[Trial]) -> list[Trial]:
        """Search around the path until a round gains next to nothing."""
        coupled = self._problem.stepped > 0 and (len(path) > 1 or self._problem.start is not None)
        reaches = list(_LEAP_STEPS) if coupled else []
        for round_ in range(_MAX_ROUNDS):
            before = self._total(path)
            leaping = bool(reaches) and round_ % 3 == 1
            self._search_around(self._leap(path, reaches.pop(0)) if leaping else path)
            path = self._best_known()
            self._progress(1 - 0.5 / (round_ + 2))
            gain = before - self._total(path)
            gain -= 5e-3 * self.study.penalty * sum(trial.violation_pu for trial in path)
            reaches = reaches if gain > 0 or not leaping else []
            stalled = gain <= 2e-5 * (abs(before) - self._load_kw)
            if self._out_of_time() or (stalled and not leaping and (round_ or not coupled)):
                break
        return path

    def _leap(self, path: list[Trial], reach: int) -> list[Trial]:
        """Go straight to where the local models, with moves paid for, put the whole day."""
        problem, periods = self._problem, self.study.periods
        models = []
        for period, trial in zip(periods, path, strict=True):
            if self._out_of_time():
                return path
            models.append(self._model_at(period, trial))
        stepped = problem.stepped
        reaches = [1 if trial.violation_pu else reach for trial in path]
        day = rounded_day(models, self._move_prices[:stepped], problem.given_positions[:stepped], reaches)
        if day is None:
            return path
        landed = []
        for period, trial, model, positions in zip(periods, path, models, day, strict=True):
            setting = period.setting_of(positions, problem.layout(trial.setting))
            if setting not in period.trials and not self._out_of_time():
                period.attempt(setting, model.dispatch(positions).controls, model)
            new = period.trials.get(setting, trial)
            landed.append(new if np.isfinite(new.cost) else trial)
        return landed

    def _search_around(self, path: list[Trial]) -> None:
        offers = self._offers(path)
        if offers is None:
            return
        rows = [
            [(own, index) for own in lists.values() for index in range(len(own.positions))]
            for lists in offers
        ]
        settings = [
            np.concatenate(
                [
                    np.column_stack([own.positions, np.tile(layout, (len(own.positions), 1))])
                    for layout, own in lists.items()
                ]
            )
            for lists in offers
        ]
        trellis, checks = Trellis(settings, self._move_prices, self._problem.given_positions), 0
        for pass_ in range(_MAX_PASSES):
            prices = [np.concatenate([own.prices for own in lists.values()]) for lists in offers]
            chosen = [row[index] for row, index in zip(rows, trellis.cheapest(prices)[0], strict=True)]
            rough = [(own, index) for own, index in chosen if not own.is_modelled(index)]
            doubtful = [(own, index) for own, index in chosen if not own.is_true(index)]
            checking = not rough or pass_ % 10 == 9
            checks += checking
            for own, index in rough + (doubtful if checking else []):
                if self._out_of_time():
                    return
                own.refine(index)
            if not doubtful or checks == _MAX_CHECKS:
                return

    def _offers(self, path: list[Trial]) -> list[dict[Layout, Candidates]] | None:
        """Return the candidates of each period by layout, or None if the time ran out."""
        stepped, periods = self._problem.stepped, self.study.periods
        self._models = {trial: self._models[trial] for trial in path if trial in self._models}
        day = np.array([trial.setting[:stepped] for trial in path], dtype=float)
        used = [self._problem.layout(trial.setting) for trial in path]
        offers: list[dict[Layout, Candidates]] = []
        for period, trial, layout in zip(periods, path, used, strict=True):
            if self._out_of_time():
                return None
            for other in dict.fromkeys(used):
                if other not in self._tracks[period]:
                    self._open_track(period, other, trial.controls)
            anchors = {layout: (trial, self._model_at(period, trial))}
            for other, track in self._tracks[period].items():
                if (
                    other != layout
                    and self._may_win(period, other)
                    and (best := self._best_in(period, other))
                ):
                    anchors[other] = (best, track.model)
            offers.append(
                {
                    closed: self._candidates(period, anchor, model, day, closed == layout)
                    for closed, (anchor, model) in anchors.items()
                }
            )
        return offers

    def _candidates(
        self, period: Period, anchor: Trial, model: Model, day: Floats, on_path: bool
    ) -> Candidates:
        """Offer the anchor's best neighbours, and the settings that would save moves to other periods."""
        centre, layout = anchor.controls[: day.shape[1]], self._problem.layout(anchor.setting)
        single = np.eye(len(centre))
        others = np.concatenate([day, [self._problem.standing[: len(centre)]]])
        saving = [centre[None], others]
        if on_path:
            saving += [centre + single, centre - single]
            saving += [
                centre + np.outer(np.unique(others[:, i]) - centre[i], single[i]) for i in range(len(centre))
            ]
        wanted = np.concatenate(saving)
        positions = np.concatenate([wanted, centre + steps_around(len(centre))])
        offer = Candidates(period, model, layout, positions, feasible=not anchor.violation_pu)
        is_wanted = {row.tobytes() for row in wanted + 0.0}
        first = [
            index for index, row in enumerate(offer.positions[: len(wanted)]) if row.tobytes() in is_wanted
        ]
        apart = np.abs(offer.positions - centre) @ self._move_prices[: len(centre)]
        count = _KEPT_FOR_EACH_REASON if on_path else _KEPT_FOR_EACH_REASON // 4
        best = [np.argsort(offer.prices + share * apart, kind="stable")[:count] for share in (0.0, 0.5)]
        offer.keep(np.unique(np.concatenate([np.array(first, dtype=np.intp), *best])))
        return offer

    def _keep_move_limits(self, path: list[Trial]) -> list[Trial]:
        """Raise the price of moving each device that moves too often, then choose among all that was tried."""
        problem, study, price = self._problem, self.study, float(self._move_prices[0])
        for _ in range(_MAX_PRICE_RISES):
            over = self._moves(path) > problem.move_limits
            if not over.any() or self._out_of_time():
                break
            self._move_prices[over] = np.maximum(8 * self._move_prices[over], 1e-5 * study.size_kw)
            path = self._improve(self._best_known())
        self._try_holding_still(path)
        known, settings, costs = self._known()
        left_s = max(self._limit_s - (time.monotonic() - self._began), 2.0)
        chosen = cheapest_within_limits(
            settings, costs, price, problem.given_positions, problem.move_limits, left_s
        )
        if chosen is None:
            raise NoSolutionError(
                "no radial schedule with a power flow solution keeps within the move limits"
            )
        return [own[index] for own, index in zip(known, chosen, strict=True)]

    def _try_holding_still(self, path: list[Trial]) -> None:
        """Try each setting of the path in every period, so that the moves allowed can fall where they gain most."""
        settings: list[Setting] = list(dict.fromkeys(trial.setting for trial in path))
        for period, tracks in self._tracks.items():
            for setting in settings:
                track = tracks.get(self._problem.layout(setting))
                if track is not None and setting not in period.trials and not self._out_of_time():
                    positions = np.array(setting[: period.space.stepped], dtype=float)
                    period.attempt(setting, track.model.dispatch(positions).controls, track.model)
