"""`voltvar plan`: the day's schedule of taps, capacitors, switches and generators."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_json, print_table, progress_bar, warn
from voltvar.errors import InputError
from voltvar.grid.positions import parse_numbers, parse_positions
from voltvar.optimize.schedule.fast import plan_fast
from voltvar.optimize.schedule.problem import Problem
from voltvar.optimize.schedule.read import read_problem
from voltvar.optimize.schedule.result import Plan
from voltvar.reports import plan_tables
from voltvar.tables.write import write_csv

if TYPE_CHECKING:
    from voltvar.optimize.schedule.bound import Certificate

_CSV_STARTS = ("hour,tap_", "hour,modules_", "hour,closed_", "hour,p_kw_", "hour,loss_kw")


def _option(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def command(
    path: Annotated[Path, typer.Argument(metavar="CASE|CIRCUIT.dss", help="A case folder or a circuit.")],
    load: Annotated[
        float | None, _option("Day", "Plan one hour at this percent of nominal.", metavar="PCT")
    ] = None,
    day: Annotated[Path | None, _option("Day", "Load levels, with columns hour and percent_of_peak.")] = None,
    start: Annotated[
        list[str] | None, _option("Day", "Where a device stands at first.", metavar="ID=N")
    ] = None,
    start_as_is: Annotated[
        bool, _option("Day", "All others stand as the input has them.", "--start-as-is")
    ] = False,
    states: Annotated[int, _option("Limits", "2: also with every generator tripped. 1: normal only.")] = 2,
    min_pu: Annotated[float | None, _option("Limits", "Lowest voltage (the case's, or 0.95).")] = None,
    max_pu: Annotated[float | None, _option("Limits", "Highest voltage (the case's, or 1.05).")] = None,
    loads_only: Annotated[bool, _option("Limits", "Limit voltage only at loads.", "--loads-only")] = False,
    current_limits: Annotated[bool, _option("Limits", "Keep lines within their stated ratings.")] = True,
    switching: Annotated[bool, _option("Limits", "Let the plan move switches.")] = True,
    max_moves: Annotated[
        list[str] | None, _option("Limits", "Daily moves of one device, or of each.", metavar="[ID=]N")
    ] = None,
    objective: Annotated[
        Literal["losses", "energy"], _option("Costs", "energy: loads plus losses.")
    ] = "losses",
    price: Annotated[float | None, _option("Costs", "Cost of a kWh (the case's, or 0.05).")] = None,
    move_cost: Annotated[float | None, _option("Costs", "Cost of a move (the case's, or 0.05).")] = None,
    contingency_weight: Annotated[
        float | None, _option("Costs", "Weight of the losses after a trip (the case's, or 0.01).")
    ] = None,
    method: Annotated[Literal["fast", "exact"], _option("Solver", "exact: SCIP, for small cases.")] = "fast",
    certify: Annotated[
        bool, _option("Solver", "Prove how near the best a case's plan is.", "--certify")
    ] = False,
    time_limit: Annotated[
        float, _option("Solver", "For the search, and again for the proof.", metavar="S")
    ] = 120.0,
    csv: Annotated[Path | None, typer.Option(help="Also write the schedule here.")] = None,
    report: Annotated[Path | None, typer.Option(help="Also write an HTML report here.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Plan taps, capacitors, switches and generators, within limits even if every generator trips."""
    for flag, value, lowest, highest in (
        ("--load", load, 0, 1e4),
        ("--states", states, 1, 2),
        ("--min-pu", min_pu, 0.5, 1.5),
        ("--max-pu", max_pu, 0.5, 2),
        ("--price", price, 1e-6, 1e6),
        ("--move-cost", move_cost, 0, 1e6),
        ("--contingency-weight", contingency_weight, 0, 100),
        ("--time-limit", time_limit, 0, math.inf),
    ):
        if value is not None and not lowest <= value <= highest:
            raise InputError(f"must be from {lowest:g} to {highest:g}, not {value:g}", place=flag)
    if load is not None and day is not None:
        raise InputError("--load plans one hour, so --day cannot go with it")
    _check_outputs(csv, report, [path, day])
    problem = read_problem(path, load, day)
    low, high = min_pu or problem.voltage_limits_pu[0], max_pu or problem.voltage_limits_pu[1]
    if low >= high:
        raise InputError(f"the lowest voltage, {low:g} pu, is not below the highest, {high:g} pu")
    problem = replace(
        _with_devices(problem, start or [], start_as_is, max_moves or []),
        states=states,
        voltage_limits_pu=(low, high),
        loads_only=loads_only,
        current_limits=current_limits,
        switching=switching,
        objective=objective,
        loss_cost_per_kwh=price or problem.loss_cost_per_kwh,
        move_cost=problem.move_cost if move_cost is None else move_cost,
        contingency_weight=problem.contingency_weight if contingency_weight is None else contingency_weight,
    )
    _show(*_solve(problem, method == "exact", certify, min(time_limit, 1e9)), csv, report, as_json)


def _check_outputs(csv: Path | None, report: Path | None, inputs: list[Path | None]) -> None:
    if csv and report and csv.resolve() == report.resolve():
        raise InputError("--csv and --report name the same file", file=csv)
    check_destination(report, HTML_START, inputs)
    # day.csv also begins with "hour", so an earlier schedule is known by its second column.
    first = csv.read_bytes()[:20].decode(errors="replace") if csv and csv.is_file() else ""
    check_destination(
        csv, next((each for each in _CSV_STARTS if first.startswith(each)), _CSV_STARTS[0]), inputs
    )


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
    problem: Problem, exact: bool, certified: bool, limit_s: float
) -> tuple[Plan, "Certificate | None"]:
    if (exact or certified) and problem.case is None:
        cause = "--method exact and --certify need a case folder: their model takes the phases as uncoupled"
        raise InputError(cause, file=problem.network.path)
    # cvxpy takes a second to import, so only those who use it wait for it.
    if exact:
        from voltvar.optimize.schedule.exact import plan_exact

        plan = plan_exact(problem, limit_s)
    else:
        with progress_bar("Planning") as progress:
            plan = plan_fast(problem, limit_s, progress=progress)
    if not certified:
        return plan, None
    from voltvar.optimize.schedule.bound import certify

    return plan, certify(plan, limit_s)


def _show(
    plan: Plan, certificate: "Certificate | None", csv: Path | None, report: Path | None, as_json: bool
) -> None:
    for message in plan_tables.warnings(plan):
        warn(message)
    if csv:
        write_csv(csv, *plan_tables.csv_table(plan))
    if report:
        from voltvar.reports.plan import write_report

        write_report(report, plan, certificate)
    if as_json:
        print_json(plan_tables.summary(plan, certificate))
    else:
        for table in plan_tables.schedule_tables(plan):
            print_table(*table)
        print_table(*plan_tables.totals_table(plan, certificate))
        if plan.violations:
            print_table(*plan_tables.violations_table(plan, most=25))
    if plan.violations:
        print(f"error: {plan_tables.failure(plan)}", file=sys.stderr)
        raise typer.Exit(1)
