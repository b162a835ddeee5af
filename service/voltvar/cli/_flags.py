"""The flags that several commands share, so that each means the same everywhere."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer


def _flag(panel: str, metavar: str | None, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


Days = Annotated[int | None, _flag("Day", "N", "Follow the yearly shapes for this many days.")]
FirstDay = Annotated[int | None, _flag("Day", "D", "Follow the yearly shapes from this day; 0 is the first.")]
DayFile = Annotated[Path | None, _flag("Day", "FILE", "Load levels, with columns hour and percent_of_peak.")]

Objective = Annotated[
    Literal["losses", "energy", "peak"] | None,
    _flag("Objective", None, "Least losses (the default), least energy drawn (CVR), or the lowest peak."),
]
CvrFactor = Annotated[
    float | None,
    _flag("Objective", "F", "Percent of energy saved by 1% less voltage, if the model has none."),
]
Price = Annotated[float | None, _flag("Objective", "MONEY", "The price of a kWh.")]
OperationPrice = Annotated[float | None, _flag("Objective", "MONEY", "The wear of one operation.")]
PeakPrice = Annotated[float | None, _flag("Objective", "MONEY", "The monthly charge on a kW of peak.")]

_FIELD = "A plant like the field"
Model = Annotated[Path | None, _flag(_FIELD, "M.dss", "The site and the supervisor know only this circuit.")]
GainError = Annotated[float | None, _flag(_FIELD, "PCT", "The meters' class: 0.2 with --model, otherwise 0.")]
ReportEvery = Annotated[
    float | None, _flag(_FIELD, "S", "The meters report this often; by default each step.")
]
MeterDelay = Annotated[float | None, _flag(_FIELD, "S", "The meters' reports arrive this late.")]
Seed = Annotated[int | None, _flag(_FIELD, "N", "Seeds the meters' errors.")]
