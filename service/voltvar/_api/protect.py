"""Evaluating or placing switches, fuses and reclosers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationError

from voltvar._api.result import Progress, Result, Table, unwatched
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


@dataclass(frozen=True)
class ProtectResult(Result):
    cost: dict[str, float]
    """For one year: `permanent`, `temporary`, `equipment` and `total`."""
    devices: list[dict[str, str]] = field(repr=False)
    violations: list[str]
    """The constraints that the layout breaks."""
    _name: str
    _evaluator: Evaluator = field(repr=False)
    _layouts: dict[str, Evaluation] = field(repr=False)
    _front: list[Evaluation] = field(repr=False)

    @property
    def cautions(self) -> list[str]:
        """The warnings, and the first few violations."""
        broken = [f"a constraint is broken: {text}" for text in self.violations[:_MOST_IN_TERMINAL]]
        return [*self.warnings, *broken]

    def describe(self) -> Iterator[str | Table]:
        layout = list(self._layouts.values())[-1].layout
        yield "Cost and reliability", *summary.figures_table(self._layouts)
        rows = [row[:4] for row in summary.layout_rows(self._evaluator.feeder, layout)]
        yield "Devices", ["From", "To", "Device", "Change"], rows[:_MOST_SHOWN]
        if len(rows) > _MOST_SHOWN:
            yield f"--output writes these and the other {len(rows) - _MOST_SHOWN}."
        if len(self._front) > 1:
            yield "Cost against reliability", *summary.front_table(self._front, _MOST_IN_TERMINAL)
        elif (matrix := summary.fault_matrix(self._evaluator, layout)) and len(
            matrix[0]
        ) <= _MOST_IN_TERMINAL:
            faults = [[name, *row] for name, row in zip(*matrix, strict=True)]
            yield "What a permanent fault does to each section", ["Fault in", *matrix[0]], faults

    def write_csv(self, path: str | Path) -> None:
        """Write the layout."""
        layout = list(self._layouts.values())[-1].layout
        write_csv(Path(path), summary.LAYOUT_COLUMNS, summary.layout_rows(self._evaluator.feeder, layout))

    def write_report(self, path: str | Path) -> None:
        from voltvar.reports.protection import write_protection_report

        write_protection_report(
            Path(path), self._name, self._evaluator, self._layouts, self._front, self.cautions
        )


def protect(
    source: str | Path,
    *,
    evaluate: bool = False,
    layout: str | Path | None = None,
    settings: str | Path | None = None,
    no_worse: bool = False,
    budget: float | None = None,
    max_saifi: float | None = None,
    max_saidi_h: float | None = None,
    max_maifi: float | None = None,
    method: Literal["colony", "published", "greedy"] = "colony",
    iterations: int | None = None,
    seconds: float | None = None,
    seed: int = 0,
    bus: str | None = None,
    progress: Progress = unwatched,
) -> ProtectResult:
    """Find the layout of switches, fuses and reclosers with the least yearly cost.

    Args:
        source: A case folder or a circuit's master file.
        evaluate: Judge the present layout, and do not search.
        layout: Judge the devices of this CSV file instead.
        settings: A YAML file of rates, prices and constraints, in place of case.yaml.
        no_worse: Keep SAIFI, SAIDI and MAIFI from rising.
        budget, max_saifi, max_saidi_h, max_maifi: Ceilings on the equipment's cost and on each index.
        method: How to search.
        iterations, seconds: How long to search; give one at most.
        seed: The same seed gives the same layout.
        bus: A circuit's source bus, if not the substation's.
        progress: Called with the fraction done.

    Returns:
        The layout, and its cost.

    Raises:
        InputError: A file or an argument is wrong.
        NoSolutionError: No layout was found within the constraints.
    """
    if seconds is not None and (iterations is not None or not 0 < seconds <= 86_400):
        raise InputError("--seconds takes a time above 0 and up to 86400, and does not go with --iterations")
    feeder, study, warnings = _read(Path(source), Path(settings) if settings else None, bus)
    present = Evaluator(feeder, study).evaluate(feeder.layout)
    ceilings = {"budget": budget, "max_saifi": max_saifi, "max_saidi_h": max_saidi_h, "max_maifi": max_maifi}
    evaluator = Evaluator(feeder, _constrained(study, ceilings, present if no_worse else None))
    results, front = {"Present": present}, []
    if layout is not None:
        results["Given"] = evaluator.evaluate(read_layout(Path(layout), feeder))
    elif not evaluate:
        front = _METHODS[method](evaluator, search.SearchEffort(iterations, seconds, seed, progress))
        results["Proposed"] = front[0]
        if worse := [
            name for key, name in _INDICES.items() if getattr(front[0], key) > getattr(present, key) + 1e-9
        ]:
            warnings.append(f"the cheapest layout makes {' and '.join(worse)} worse; --no-worse forbids that")
    result = list(results.values())[-1]
    violations = evaluator.violations(result.layout)
    figures = {**_json(evaluator, present, result, front), "violations": violations}
    headline = figures["cost"], figures["devices"], violations
    return ProtectResult(
        tuple(warnings), figures, *headline, Path(source).resolve().name, evaluator, results, front
    )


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
