"""Local search over whole days: offer each period candidates, and let dynamic programming choose."""

import numpy as np

from voltvar.errors import NoSolutionError
from voltvar.grid.network import Floats
from voltvar.optimize.schedule._candidates import Candidates, rounded_day, steps_around
from voltvar.optimize.schedule._model import Model
from voltvar.optimize.schedule._paths import Trellis
from voltvar.optimize.schedule._period import Period, Study, Trial
from voltvar.optimize.schedule._tracks import Clock, Tracks

_MAX_ROUNDS = 30
_LEAP_STEPS = (8, 6, 4, 3)
_MAX_PASSES = 40
_MAX_CHECKS = 6
_DISPATCHES_BEFORE_PRUNING = 24
_KEPT_FOR_EACH_REASON = 40


class Search:
    """A path is one trial for each period. Only trials, which AC power flow has priced, become a plan."""

    def __init__(self, study: Study, clock: Clock) -> None:
        self.study, self._problem, self.clock = study, study.problem, clock
        self.tracks = Tracks(study, clock)
        # With free moves, a trace of a price still breaks ties in favour of holding still.
        self.move_prices = np.full(len(self._problem.device_names), max(study.move_kw, 1e-9 * study.size_kw))
        self.surcharges = np.zeros((len(study.periods), 1))
        """Added to the price of any move into each period."""
        # Progress is judged against the part of the cost that is not the loads' own energy.
        loads_kw = sum(period.load_kw for period in study.periods)
        self._load_kw = 0.9 * loads_kw * self._problem.prices.load_weight

    def moves(self, path: list[Trial]) -> Floats:
        return self._problem.moves([trial.setting for trial in path])

    def trellis(self, settings: list[Floats]) -> Trellis:
        return Trellis(settings, self.move_prices + self.surcharges, self._problem.given_positions)

    def total(self, path: list[Trial]) -> float:
        settings = [np.array([trial.setting], dtype=float) for trial in path]
        return self.trellis(settings).cheapest([np.array([trial.cost]) for trial in path])[1]

    def known(self) -> tuple[list[list[Trial]], list[Floats], list[Floats]]:
        """Return every period's converged trials, with their settings and their costs."""
        known = [
            [each for each in period.trials.values() if np.isfinite(each.cost)]
            for period in self.study.periods
        ]
        if failed := [f"{hour:g}" for hour, own in zip(self._problem.hours, known, strict=True) if not own]:
            cause = (
                "the time ran out first"
                if self.clock.ran_out
                else "the load is more than the network can carry"
            )
            raise NoSolutionError(
                f"no setting tried gives a power flow solution in hour {', '.join(failed)}: {cause}. "
                "`voltvar allocate` finds where reactive support would help"
            )
        settings = [np.array([trial.setting for trial in own], dtype=float) for own in known]
        return known, settings, [np.array([trial.cost for trial in own]) for own in known]

    def best_known(self) -> list[Trial]:
        known, settings, costs = self.known()
        path = self.trellis(settings).cheapest(costs)[0]
        return [own[index] for own, index in zip(known, path, strict=True)]

    def improve(self, path: list[Trial], rounds: int = _MAX_ROUNDS) -> list[Trial]:
        """Search around the path until a round gains next to nothing."""
        coupled = self._problem.stepped > 0 and (len(path) > 1 or self._problem.start is not None)
        reaches = list(_LEAP_STEPS) if coupled and rounds > 2 else []
        for round_ in range(rounds):
            before = self.total(path)
            leaping = bool(reaches) and round_ % 3 == 1
            self._search_around(self._leap(path, reaches.pop(0)) if leaping else path)
            path = self.best_known()
            self.clock.progress(1 - 0.5 / (round_ + 2))
            gain = before - self.total(path)
            gain -= 5e-3 * self.study.penalty * sum(trial.violation_pu for trial in path)
            reaches = reaches if gain > 0 or not leaping else []
            stalled = gain <= 2e-5 * (abs(before) - self._load_kw)
            if self.clock.is_up() or (stalled and not leaping and (round_ or not coupled)):
                break
        return path

    def _leap(self, path: list[Trial], reach: int) -> list[Trial]:
        """Go straight to where the local models, with moves paid for, put the whole day."""
        problem, periods = self._problem, self.study.periods
        models = []
        for period, trial in zip(periods, path, strict=True):
            if self.clock.is_up():
                return path
            models.append(self.tracks.model_at(period, trial))
        stepped = problem.stepped
        reaches = [1 if trial.violation_pu else reach for trial in path]
        day = rounded_day(models, self.move_prices[:stepped], problem.given_positions[:stepped], reaches)
        if day is None:
            return path
        landed = []
        for period, trial, positions in zip(periods, path, day, strict=True):
            setting = period.setting_of(positions, problem.layout(trial.setting))
            self.tracks.price(period, setting)
            new = period.trials.get(setting, trial)
            landed.append(new if np.isfinite(new.cost) else trial)
        return landed

    def _search_around(self, path: list[Trial]) -> None:
        offers = self._offers(path)
        if offers is None:
            return
        rows = [[(own, index) for own in lists for index in range(len(own.positions))] for lists in offers]
        settings = [np.concatenate([own.settings for own in lists]) for lists in offers]
        trellis, checks = self.trellis(settings), 0
        for pass_ in range(_MAX_PASSES):
            prices = [np.concatenate([own.prices for own in lists]) for lists in offers]
            chosen = [row[index] for row, index in zip(rows, trellis.cheapest(prices)[0], strict=True)]
            rough = [(own, index) for own, index in chosen if not own.is_modelled(index)]
            doubtful = [(own, index) for own, index in chosen if not own.is_true(index)]
            checking = not rough or pass_ % 10 == 9
            checks += checking
            for own, index in rough + (doubtful if checking else []):
                if self.clock.is_up():
                    return
                own.refine(index)
            if not doubtful or checks == _MAX_CHECKS:
                return

    def _offers(self, path: list[Trial]) -> list[list[Candidates]] | None:
        """Return the candidates of each period, in a list for each layout, or None if the time ran out."""
        self.tracks.forget_all_but(path)
        day = np.array([trial.setting[: self._problem.stepped] for trial in path], dtype=float)
        used = list(dict.fromkeys(self._problem.layout(trial.setting) for trial in path))
        offers = []
        for period, trial in zip(self.study.periods, path, strict=True):
            if self.clock.is_up():
                return None
            anchors = self.tracks.anchors(period, trial, used)
            offers.append([self._candidates(period, *anchor, day, anchor[0] is trial) for anchor in anchors])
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
        offer.tighten(_DISPATCHES_BEFORE_PRUNING // len(day))
        is_wanted = {row.tobytes() for row in wanted + 0.0}
        first = [
            index for index, row in enumerate(offer.positions[: len(wanted)]) if row.tobytes() in is_wanted
        ]
        apart = np.abs(offer.positions - centre) @ self.move_prices[: len(centre)]
        count = _KEPT_FOR_EACH_REASON if on_path else _KEPT_FOR_EACH_REASON // 4
        best = [np.argsort(offer.prices + share * apart, kind="stable")[:count] for share in (0.0, 0.5)]
        offer.keep(np.unique(np.concatenate([np.array(first, dtype=np.intp), *best])))
        return offer
