"""The fast planner: local models give each period candidates, and dynamic programming picks the day."""

from collections.abc import Callable

import numpy as np

from voltvar.errors import NoSolutionError
from voltvar.grid.flow import PowerFlow
from voltvar.grid.network import Floats
from voltvar.optimize.schedule._period import Study, Trial
from voltvar.optimize.schedule._search import Search
from voltvar.optimize.schedule._tracks import Clock
from voltvar.optimize.schedule.problem import Problem
from voltvar.optimize.schedule.result import DayPlan, checked_plan

_MAX_COLD_CHECKS = 3
_MAX_PRICE_RISES = 40
_MAX_SEARCHES_FOR_LIMITS = 6
# Where the limits cannot be met, this much more than the least violation is accepted if it saves moves.
_VIOLATION_GIVEN_UP = 0.01


def plan_fast(
    problem: Problem,
    time_limit_s: float = 120.0,
    flow: PowerFlow | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> DayPlan:
    """Plan every period, and check the plan by AC power flow in both states.

    Where no setting meets the limits, the plan has the least violation that was found, and lists it. At the
    time limit the best plan so far is checked and returned. Pass a `flow` to reuse its factorisations.
    """
    study = Study(problem, flow)
    search = Search(study, Clock(time_limit_s, progress))
    _try_holding_still(study)
    search.tracks.open_all()
    path = _calmed(search, search.improve(search.best_known()))
    for _ in range(_MAX_COLD_CHECKS):
        holding = [period.holds_from_cold(trial) for period, trial in zip(study.periods, path, strict=True)]
        if all(holding):
            break
        _try_holding_still(study)
        path = _calmed(search, search.improve(search.best_known(), rounds=2))
    if (search.moves(path) > problem.move_limits).any():
        path = _within_move_limits(search, path)
    return checked_plan(study, path, method="fast", timed_out=search.clock.ran_out)


def _try_holding_still(study: Study) -> None:
    """This day is always on offer, whatever the time limit and the move limits."""
    problem = study.problem
    standing = (*problem.standing[: problem.stepped], *map(int, study.layout))
    for period in dict.fromkeys(study.periods):
        period.attempt(standing, period.idle_controls(standing))


def _calmed(search: Search, path: list[Trial]) -> list[Trial]:
    """Drop the moves that buy next to nothing in periods that stay out of limits whatever is done."""
    broken = np.array([trial.violation_pu > 0 for trial in path])
    least, moves = sum(trial.violation_pu for trial in path), search.moves(path).sum()
    if not least or not moves:
        return path
    touching = (broken | np.concatenate([[False], broken[:-1]]))[:, None]
    price = 4 * _VIOLATION_GIVEN_UP * least * search.study.penalty / moves
    search.surcharges = price * touching
    search.improve(search.best_known(), rounds=2)
    for share in (1, 1 / 2, 1 / 4, 1 / 16):
        search.surcharges = share * price * touching
        pairs = zip(path, search.best_known(), strict=True)
        calm = [old if new.violation_pu and not old.violation_pu else new for old, new in pairs]
        if sum(trial.violation_pu for trial in calm) <= (1 + _VIOLATION_GIVEN_UP) * least:
            path = calm
            break
    search.surcharges = 0 * search.surcharges
    return path


def _within_move_limits(search: Search, path: list[Trial]) -> list[Trial]:
    """Search with a dearer price on each device that moves too often, then choose among all trials."""
    study, limits, prices = search.study, search.study.problem.move_limits, search.move_prices.copy()
    searches = 0
    _try_all_day(search, path)
    for _ in range(_MAX_PRICE_RISES):
        over = search.moves(path) > limits
        if not over.any():
            break
        search.move_prices[over] = np.maximum(3 * search.move_prices[over], 1e-5 * study.size_kw)
        before, path = path, search.best_known()
        if path != before and searches < _MAX_SEARCHES_FOR_LIMITS:
            path, searches = search.improve(path, rounds=1), searches + 1
    dear = search.move_prices
    search.move_prices = prices
    for _ in range(_MAX_SEARCHES_FOR_LIMITS):
        _try_all_day(search, path)
        _try_shifts(search, path)
        before, path = path, _best_within(search, dear - prices)
        if path == before or search.clock.is_up():
            break
    return path


def _best_within(search: Search, surcharges: Floats) -> list[Trial]:
    known, settings, costs = search.known()
    chosen = search.trellis(settings).cheapest_within(costs, search.study.problem.move_limits, surcharges)
    if chosen is None:
        raise NoSolutionError("no radial schedule with a power flow solution keeps within the move limits")
    return [own[index] for own, index in zip(known, chosen, strict=True)]


def _try_all_day(search: Search, path: list[Trial]) -> None:
    """Try the path's settings in every period, so that the moves allowed can fall where they gain most."""
    for setting in dict.fromkeys(trial.setting for trial in path):
        for period in search.study.periods:
            search.tracks.price(period, setting)


def _try_shifts(search: Search, path: list[Trial]) -> None:
    """Try each device one step up and one step down. Held for some hours, that may need no move."""
    problem = search.study.problem
    lowest, highest = problem.position_ranges
    for period, trial in zip(search.study.periods, path, strict=True):
        for device, position in enumerate(trial.setting[: problem.stepped]):
            for shifted in (position - 1, position + 1):
                if lowest[device] <= shifted <= highest[device]:
                    search.tracks.price(
                        period, (*trial.setting[:device], shifted, *trial.setting[device + 1 :])
                    )
