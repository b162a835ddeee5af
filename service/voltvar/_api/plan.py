"""The day's schedule of taps, capacitors, switches and generators."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from voltvar._api.result import Progress, Result, Table, unwatched
from voltvar.errors import InputError
from voltvar.grid.positions import parse_numbers, parse_positions
from voltvar.grid.shapes import DayChoice
from voltvar.optimize.schedule.baseline import Baseline, baseline_of
from voltvar.optimize.schedule.fast import plan_fast
from voltvar.optimize.schedule.problem import Problem
from voltvar.optimize.schedule.read import read_problem
from voltvar.optimize.schedule.result import DayPlan
from voltvar.reports import plan_tables, plan_verdict
from voltvar.tables.write import write_csv

if TYPE_CHECKING:
    from voltvar.optimize.schedule.bound import Certificate


@dataclass(frozen=True)
class PlanResult(Result):
    loss_cost: float
    moves: int
    periods: list[dict[str, Any]] = field(repr=False)
    """Each has `taps`, `modules`, `closed` and `generators`, by device."""
    failure: str | None
    """Why the plan is outside its limits, or None if it keeps them."""
    _plan: DayPlan = field(repr=False)
    _certificate: "Certificate | None" = field(repr=False)
    baseline: Baseline | None = None
    """The same day with no plan, unless its power flow has no solution."""

    def describe(self) -> Iterator[str | Table]:
        yield from plan_tables.schedule_tables(self._plan)
        yield plan_tables.totals_table(self._plan, self._certificate)
        if self.failure:
            yield plan_tables.violations_table(self._plan, most=25)
        if self.baseline:
            yield plan_verdict.baseline_table(self._plan, self.baseline)
        # Last, since the tables are longer than a screen.
        yield from self._figures["conclusion"]

    def write_csv(self, path: str | Path) -> None:
        """Write the schedule."""
        write_csv(Path(path), *plan_tables.csv_table(self._plan))

    def write_report(self, path: str | Path) -> None:
        from voltvar.reports.plan import write_report

        write_report(Path(path), self._plan, self._certificate, self.baseline)


def plan(
    source: str | Path,
    *,
    load_pct: float | None = None,
    day: str | Path | None = None,
    first_day: int | None = None,
    start: Sequence[str] = (),
    start_as_is: bool = False,
    states: int = 2,
    min_pu: float | None = None,
    max_pu: float | None = None,
    loads_only: bool = False,
    current_limits: bool = True,
    switching: bool = True,
    max_moves: Sequence[str] = (),
    objective: Literal["losses", "energy"] = "losses",
    price_per_kwh: float | None = None,
    move_cost: float | None = None,
    contingency_weight: float | None = None,
    method: Literal["fast", "exact"] = "fast",
    certify: bool = False,
    time_limit_s: float = 120.0,
    progress: Progress = unwatched,
) -> PlanResult:
    """Plan taps, capacitors, switches and generators for a day, within limits even if every generator trips.

    Args:
        source: A circuit's master file or a case folder. A case gives the defaults for limits and prices.
        load_pct: Plan one hour at this percent of the nominal load.
        day: A table of load levels, with the columns `hour` and `percent_of_peak`.
        first_day: The day of a circuit's yearly shapes to plan; 0 is the first.
        start: Where devices stand at first, such as `"reg1=4"`.
        start_as_is: All others stand as the input has them.
        states: 2 holds the limits with every generator tripped too; 1 only in the normal state.
        min_pu, max_pu: The voltage limits.
        loads_only: Limit the voltage only at loads.
        current_limits: Keep lines within their stated ratings.
        switching: Let the plan move switches.
        max_moves: Daily moves of one device (`"reg1=6"`), or of each (`"6"`).
        objective: `energy` counts the loads as well as the losses.
        price_per_kwh, move_cost: The prices, in one currency.
        contingency_weight: The weight of the losses after a trip.
        method: `exact` uses SCIP, for small cases.
        certify: Prove how near the best a case's plan is.
        time_limit_s: For the search, and again for the proof.
        progress: Called with the fraction done.

    Returns:
        The best plan found. If none keeps the limits, its `failure` says so.

    Raises:
        InputError: The file or an argument is wrong.
        NoSolutionError: The power flow does not converge.
    """
    for flag, value, lowest, highest in (
        ("--load", load_pct, 0, 1e4),
        ("--states", states, 1, 2),
        ("--min-pu", min_pu, 0.5, 1.5),
        ("--max-pu", max_pu, 0.5, 2),
        ("--price", price_per_kwh, 1e-6, 1e6),
        ("--move-cost", move_cost, 0, 1e6),
        ("--contingency-weight", contingency_weight, 0, 100),
        ("--time-limit", time_limit_s, 0, math.inf),
    ):
        if value is not None and not lowest <= value <= highest:
            raise InputError(f"must be from {lowest:g} to {highest:g}, not {value:g}", place=flag)
    if load_pct is not None and day is not None:
        raise InputError("--load plans one hour, so --day cannot go with it")
    choice = DayChoice(first_day=first_day, file=None if day is None else Path(day))
    problem = read_problem(Path(source), load_pct, choice.file, first_day)
    low, high = min_pu or problem.voltage_limits_pu[0], max_pu or problem.voltage_limits_pu[1]
    if low >= high:
        raise InputError(f"the lowest voltage, {low:g} pu, is not below the highest, {high:g} pu")
    problem = replace(
        _with_devices(problem, start, start_as_is, max_moves),
        states=states,
        voltage_limits_pu=(low, high),
        loads_only=loads_only,
        current_limits=current_limits,
        switching=switching,
        objective=objective,
        loss_cost_per_kwh=price_per_kwh or problem.loss_cost_per_kwh,
        move_cost=problem.move_cost if move_cost is None else move_cost,
        contingency_weight=problem.contingency_weight if contingency_weight is None else contingency_weight,
    )
    best, certificate = _solve(problem, method == "exact", certify, min(time_limit_s, 1e9), progress)
    baseline = baseline_of(best, choice)
    figures: dict[str, Any] = plan_tables.summary(best, certificate) | {
        "baseline": baseline and asdict(baseline),
        "money_saved": baseline and plan_verdict.money_saved(best, baseline),
        "conclusion": list(plan_verdict.conclusion(best, baseline)),
    }
    failure = plan_tables.failure(best) if best.violations else None
    headline = best.loss_cost, best.moves, figures["periods"], failure
    return PlanResult(tuple(figures["warnings"]), figures, *headline, best, certificate, baseline)


def _with_devices(problem: Problem, start: Sequence[str], as_is: bool, max_moves: Sequence[str]) -> Problem:
    places = range(len(problem.device_names))
    given = dict(enumerate(problem.standing if as_is else problem.start or ()))
    given |= parse_positions(problem.network, "--start", start)
    limits = dict(enumerate(problem.max_moves or ()))
    for entry in sorted(max_moves, key=lambda entry: "=" in entry):
        if entry.strip().lstrip("-").isdecimal():
            limits = dict.fromkeys(places, int(entry))
        else:
            limits |= parse_numbers(problem.network, "--max-moves", [entry])
    if any(not 0 <= (limit or 0) <= 10**6 for limit in limits.values()):
        raise InputError("must be from 0 to 1000000", place="--max-moves")
    starts = tuple(map(given.get, places)) if given else None
    return replace(problem, start=starts, max_moves=tuple(map(limits.get, places)))


def _solve(
    problem: Problem, exact: bool, certified: bool, limit_s: float, progress: Progress
) -> tuple[DayPlan, "Certificate | None"]:
    if (exact or certified) and problem.case is None:
        cause = "--method exact and --certify need a case folder: their model takes the phases as uncoupled"
        raise InputError(cause, file=problem.network.path)
    # cvxpy takes a second to import, so only those who use it wait for it.
    if exact:
        from voltvar.optimize.schedule.exact import plan_exact

        plan = plan_exact(problem, limit_s)
    else:
        plan = plan_fast(problem, limit_s, progress=progress)
    if not certified:
        return plan, None
    from voltvar.optimize.schedule.bound import certify

    return plan, certify(plan, limit_s)
