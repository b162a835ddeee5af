"""Released names of the circuit studies, on top of what has taken their place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from voltvar.reports.verdict import TITLES
from voltvar.site.schema import Site

COLUMNS = (
    "Controls",
    "Operations",
    "Out of band, kWh",
    "Losses, kWh",
    "PV, kWh",
    "Load, kWh",
    "Unconverged steps",
)


class Run(Protocol):
    @property
    def score(self) -> Any: ...
    @property
    def trace(self) -> Sequence[Any]: ...


def comparison_rows(runs: Mapping[str, Run | None]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for key, run in runs.items():
        if run is None:
            rows.append((TITLES[key], "did not settle", *[""] * (len(COLUMNS) - 2)))
            continue
        s = run.score
        energies = (f"{kwh:,.1f}" for kwh in (s.out_of_band_kwh, s.loss_kwh, s.pv_kwh, s.load_kwh))
        rows.append((TITLES[key], f"{s.operations:,.0f}", *energies, f"{s.unconverged_steps:.0f}"))
    return rows


def write_comparison(path: Path, site: Site, runs: Mapping[str, Run | None], warnings: Sequence[str]) -> None:
    from voltvar.reports.comparison import write_report
    from voltvar.reports.page import Report
    from voltvar.reports.verdict import Comparison

    if (
        runs.get("stock")
        and runs.get("voltvar")
        and all(hasattr(run, "generated_kwh") for run in runs.values() if run)
    ):
        write_report(path, Comparison(site, runs), warnings)
        return
    report = Report(f"{site.name}: one day under each kind of control")
    for warning in warnings:
        report.paragraph(f"Note: {warning}.")
    report.table(COLUMNS, comparison_rows(runs))
    report.write(path)


def default_day() -> list[float]:
    """The 24 hourly multipliers of the load shape that OpenDSS calls "default"."""
    from voltvar.grid.opendss import _new_context

    dss = _new_context()
    dss.Text.Command("New Circuit.empty")
    dss.LoadShape.Name("default")
    return list(dss.LoadShape.PMult())


@dataclass(frozen=True)
class CapControl:
    """Volts are primary ones."""

    close_below_v: float
    open_above_v: float
    delay_s: float


def read_stock_controls(dss: Any) -> tuple[dict[tuple[str, int], Any], dict[str, CapControl]]:
    from voltvar.studies.site_from_circuit._stock import read_bank_controls, read_regulator_controls

    banks = {}
    for name, each in read_bank_controls(dss).items():
        if each.enabled and (volts := (each.on, each.off) if each.kind == "voltage" else each.override_v):
            banks[name] = CapControl(volts[0] * each.pt_ratio, volts[1] * each.pt_ratio, each.delay_s)
    return read_regulator_controls(dss), banks
