"""Layouts as JSON, and as the tables that the terminal, the report and the layout file show."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from voltvar.studies.protection.evaluate import EFFECTS, Evaluation, Evaluator
from voltvar.studies.protection.feeder import KINDS, NONE, Layout, ProtectedFeeder

LAYOUT_COLUMNS = ("from_bus", "to_bus", "device", "change", "element")
MAX_MATRIX_SECTIONS = 400

_FIGURES = (
    ("Permanent faults", "permanent_cost", ",.2f"),
    ("Temporary faults", "temporary_cost", ",.2f"),
    ("Equipment", "equipment_cost", ",.2f"),
    ("Total cost", "total_cost", ",.2f"),
    ("SAIFI", "saifi", ".3f"),
    ("SAIDI, h", "saidi_h", ".3f"),
    ("MAIFI", "maifi", ".3f"),
    ("Not supplied, kWh", "unsupplied_kwh", ",.0f"),
)


def figures_json(result: Evaluation) -> dict[str, Any]:
    parts = ("permanent", "temporary", "equipment", "total")
    return {
        "cost": {part: getattr(result, f"{part}_cost") for part in parts},
        "saifi": result.saifi,
        "saidi_h": result.saidi_h,
        "maifi": result.maifi,
        "energy_not_supplied_kwh": result.unsupplied_kwh,
    }


def layout_rows(feeder: ProtectedFeeder, layout: Layout) -> list[tuple[str, ...]]:
    """Return LAYOUT_COLUMNS for each branch that has a device, or had one."""
    return [
        (branch.from_bus, branch.to_bus, KINDS[kind], _change(branch.device, kind), branch.element)
        for branch, kind in zip(feeder.branches, layout.tolist(), strict=True)
        if kind or branch.device
    ]


def _change(was: int, now: int) -> str:
    if was in (now, NONE):
        return "keep" if was == now else "install"
    return f"{'remove' if now == NONE else 'replace'} {KINDS[was]}"


def devices_json(feeder: ProtectedFeeder, layout: Layout) -> dict[str, Any]:
    rows = [dict(zip(LAYOUT_COLUMNS, row, strict=True)) for row in layout_rows(feeder, layout)]
    return {
        "devices": [row for row in rows if row["device"] != KINDS[NONE]],
        "removed": [row for row in rows if row["device"] == KINDS[NONE]],
    }


def fault_matrix(evaluator: Evaluator, layout: Layout) -> tuple[list[str], list[list[str]]] | None:
    """Return the sections, named by their first branch, and what a fault in each does to each."""
    if np.count_nonzero(layout) > MAX_MATRIX_SECTIONS:
        return None
    heads, matrix = evaluator.effects(layout)
    branches = [evaluator.feeder.branches[head] for head in heads]
    return [f"{b.from_bus}-{b.to_bus}" for b in branches], np.array(EFFECTS)[matrix].tolist()


def figures_table(results: Mapping[str, Evaluation]) -> tuple[list[str], list[list[str]]]:
    rows = [
        [name, *(format(getattr(r, key), style) for r in results.values())] for name, key, style in _FIGURES
    ]
    return ["For one year", *results], rows


def front_table(front: list[Evaluation], most: int) -> tuple[list[str], list[list[str]]]:
    places = np.unique(np.linspace(0, len(front) - 1, most).round().astype(int))
    rows = [
        [
            *(format(getattr(front[place], key), style) for _, key, style in _FIGURES[3:7]),
            *map(str, np.bincount(front[place].layout, minlength=len(KINDS))[1:4]),
        ]
        for place in places
    ]
    return [*(name for name, _, _ in _FIGURES[3:7]), "Switches", "Fuses", "Reclosers"], rows
