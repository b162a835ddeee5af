"""`voltvar plan`: the day's schedule of taps, capacitors, switches and generators."""

import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from voltvar._api.plan import plan
from voltvar.cli._flags import FirstDay
from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_result, progress_bar
from voltvar.errors import InputError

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
    first_day: FirstDay = None,
) -> None:
    """Plan taps, capacitors, switches and generators, within limits even if every generator trips."""
    _check_outputs(csv, report, [path, day])
    with progress_bar("Planning") as progress:
        result = plan(
            path, load_pct=load, day=day, first_day=first_day, start=start or (),
            start_as_is=start_as_is, states=states,
            min_pu=min_pu, max_pu=max_pu, loads_only=loads_only, current_limits=current_limits,
            switching=switching, max_moves=max_moves or (), objective=objective, price_per_kwh=price,
            move_cost=move_cost, contingency_weight=contingency_weight, method=method, certify=certify,
            time_limit_s=time_limit, progress=progress,
        )  # fmt: skip
    if csv:
        result.write_csv(csv)
    if report:
        result.write_report(report)
    print_result(result, as_json)
    if result.failure:
        print(f"error: {result.failure}", file=sys.stderr)
        raise typer.Exit(1)


def _check_outputs(csv: Path | None, report: Path | None, inputs: list[Path | None]) -> None:
    if csv and report and csv.resolve() == report.resolve():
        raise InputError("--csv and --report name the same file", file=csv)
    check_destination(report, HTML_START, inputs)
    # day.csv also begins with "hour", so an earlier schedule is known by its second column.
    first = csv.read_bytes()[:20].decode(errors="replace") if csv and csv.is_file() else ""
    check_destination(
        csv, next((each for each in _CSV_STARTS if first.startswith(each)), _CSV_STARTS[0]), inputs
    )
