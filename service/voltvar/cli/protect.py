"""`voltvar protect`: evaluate or place switches, fuses and reclosers."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from pydantic import ValidationError

from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_json, print_table, progress_bar, warn
from voltvar.errors import InputError
from voltvar.grid.read import case_folder, read_network
from voltvar.studies.protection import search, summary
from voltvar.studies.protection.case import read_feeder, read_layout
from voltvar.studies.protection.circuit import feeder_from_network
from voltvar.studies.protection.evaluate import Evaluation, Evaluator
from voltvar.studies.protection.feeder import ProtectedFeeder
from voltvar.studies.protection.settings import PUBLISHED, CircuitSettings, Constraints, ProtectionSettings
from voltvar.tables.read import find_file
from voltvar.tables.write import write_csv
from voltvar.tables.yaml_file import load_yaml

_METHODS = {"colony": search.colony, "published": search.published_colony, "greedy": search.greedy}
_INDICES = {"saifi": "SAIFI", "saidi_h": "SAIDI", "maifi": "MAIFI"}
_MOST_SHOWN = 40
_MOST_IN_TERMINAL = 10


def command(
    source: Annotated[Path, typer.Argument(metavar="CASE|CIRCUIT.dss", help="A case folder or a circuit.")],
    evaluate: Annotated[
        bool, typer.Option("--evaluate", help="Judge the layout, and do not search.")
    ] = False,
    layout: Annotated[Path | None, typer.Option(help="Judge the devices of this CSV file instead.")] = None,
    settings: Annotated[
        Path | None, typer.Option(help="Rates, prices and constraints, in place of case.yaml.")
    ] = None,
    no_worse: Annotated[
        bool, typer.Option("--no-worse", help="Keep SAIFI, SAIDI and MAIFI from rising.")
    ] = False,
    budget: Annotated[float | None, typer.Option(help="A ceiling on the equipment cost.")] = None,
    max_saifi: Annotated[float | None, typer.Option(help="A ceiling on SAIFI.")] = None,
    max_saidi_h: Annotated[float | None, typer.Option(help="A ceiling on SAIDI.")] = None,
    max_maifi: Annotated[float | None, typer.Option(help="A ceiling on MAIFI.")] = None,
    method: Annotated[
        Literal["colony", "published", "greedy"], typer.Option(help="How to search.")
    ] = "colony",
    iterations: Annotated[int | None, typer.Option(min=1, max=1_000_000, help="How long to search.")] = None,
    seconds: Annotated[
        float | None, typer.Option(help="Search for this much processor time instead.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same layout.")] = 0,
    bus: Annotated[str | None, typer.Option(help="A circuit's source bus, if not the substation's.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write the layout as CSV.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML report.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the layout of switches, fuses and reclosers with the least yearly cost."""
    if seconds is not None and (iterations is not None or not 0 < seconds <= 86_400):
        raise InputError("--seconds takes a time above 0 and up to 86400, and does not go with --iterations")
    check_destination(report, HTML_START, [source, settings, layout])
    check_destination(output, ",".join(summary.LAYOUT_COLUMNS), [source, settings, layout])
    feeder, study, warnings = _read(source, settings, bus)
    present = Evaluator(feeder, study).evaluate(feeder.layout)
    ceilings = {"budget": budget, "max_saifi": max_saifi, "max_saidi_h": max_saidi_h, "max_maifi": max_maifi}
    evaluator = Evaluator(feeder, _constrained(study, ceilings, present if no_worse else None))
    results, front = {"Present": present}, []
    if layout is not None:
        results["Given"] = evaluator.evaluate(read_layout(layout, feeder))
    elif not evaluate:
        with progress_bar("Searching") as progress:
            front = _METHODS[method](evaluator, search.SearchEffort(iterations, seconds, seed, progress))
        results["Proposed"] = front[0]
        if worse := [
            name for key, name in _INDICES.items() if getattr(front[0], key) > getattr(present, key) + 1e-9
        ]:
            warnings.append(f"the cheapest layout makes {' and '.join(worse)} worse; --no-worse forbids that")
    result = list(results.values())[-1]
    violations = evaluator.violations(result.layout)
    notes = warnings + [f"a constraint is broken: {text}" for text in violations[:_MOST_IN_TERMINAL]]
    for note in notes:
        warn(note)
    if output:
        write_csv(output, summary.LAYOUT_COLUMNS, summary.layout_rows(feeder, result.layout))
    if report:
        from voltvar.reports.protection import write_protection_report

        write_protection_report(report, source.resolve().name, evaluator, results, front, notes)
    if as_json:
        print_json(
            {**_json(evaluator, present, result, front), "violations": violations, "warnings": warnings}
        )
    else:
        _show(evaluator, results, front)


def _read(
    source: Path, path: Path | None, bus: str | None
) -> tuple[ProtectedFeeder, ProtectionSettings, list[str]]:
    if (folder := case_folder(source)) is None:
        settings = PUBLISHED if path is None else load_yaml(path, ProtectionSettings)
        feeder, notes = feeder_from_network(read_network(source), settings.circuit or CircuitSettings(), bus)
        assumed = "published rates and prices are assumed, and all load is residential; see --settings"
        return feeder, settings, notes + [assumed] * (path is None)
    if (path := path or find_file(folder, "case.yaml", "case.yml")) is None:
        raise InputError("has no case.yaml, which holds the rates and prices", file=folder)
    settings = load_yaml(path, ProtectionSettings)
    if bus is not None or settings.circuit is not None:
        raise InputError("--bus and the settings under `circuit` apply only to a circuit", file=folder)
    return read_feeder(folder), settings, []


def _constrained(
    settings: ProtectionSettings, ceilings: dict[str, float | None], at_most: Evaluation | None
) -> ProtectionSettings:
    rules = settings.constraints.model_dump() | {key: top for key, top in ceilings.items() if top is not None}
    try:
        constraints = Constraints.model_validate(rules)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"--{str(first['loc'][0]).replace('_', '-')}: {first['msg']}") from None
    if at_most is not None:
        tops = {f"max_{key}": getattr(at_most, key) for key in _INDICES}
        constraints = constraints.model_copy(update={k: min(top, rules[k] or top) for k, top in tops.items()})
    return settings.model_copy(update={"constraints": constraints})


def _json(
    evaluator: Evaluator, present: Evaluation, result: Evaluation, front: list[Evaluation]
) -> dict[str, Any]:
    matrix = summary.fault_matrix(evaluator, result.layout)
    return {
        **summary.figures_json(result),
        **summary.devices_json(evaluator.feeder, result.layout),
        "present": summary.figures_json(present),
        "fault_matrix": matrix and {"sections": matrix[0], "effects": matrix[1]},
        "front": [summary.figures_json(each) for each in front],
    }


def _show(evaluator: Evaluator, results: dict[str, Evaluation], front: list[Evaluation]) -> None:
    layout = list(results.values())[-1].layout
    print_table("Cost and reliability", *summary.figures_table(results))
    rows = [row[:4] for row in summary.layout_rows(evaluator.feeder, layout)]
    print_table("Devices", ["From", "To", "Device", "Change"], rows[:_MOST_SHOWN])
    if len(rows) > _MOST_SHOWN:
        print(f"--output writes these and the other {len(rows) - _MOST_SHOWN}.")
    if len(front) > 1:
        print_table("Cost against reliability", *summary.front_table(front, _MOST_IN_TERMINAL))
    elif (matrix := summary.fault_matrix(evaluator, layout)) and len(matrix[0]) <= _MOST_IN_TERMINAL:
        faults = [[name, *row] for name, row in zip(*matrix, strict=True)]
        print_table("What a permanent fault does to each section", ["Fault in", *matrix[0]], faults)
