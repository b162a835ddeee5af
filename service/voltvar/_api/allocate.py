"""Where to add reactive power, and how little."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from voltvar._api.result import Progress, Result, Table, unwatched
from voltvar.errors import InputError
from voltvar.grid.read import case_folder, read_network
from voltvar.studies.allocation import summary
from voltvar.studies.allocation.case import read_meshed_case
from voltvar.studies.allocation.matpower import read_matpower
from voltvar.studies.allocation.meshed import MeshedNetwork
from voltvar.studies.allocation.methods import Allocation, AllocationOptions, Solver, incremental, minimum
from voltvar.studies.allocation.problem import AllocationProblem, meshed_problem
from voltvar.tables.read import find_optional_table

if TYPE_CHECKING:
    from voltvar.studies.allocation.feeder import FeederStudy

_USUAL_LIMITS_PU = (0.95, 1.05)


@dataclass(frozen=True)
class AllocateResult(Result):
    total_pu: float
    q_pu: dict[str, float] = field(repr=False)
    """What to add, by bus."""
    voltages_pu: dict[str, float] = field(repr=False)
    _name: str
    _problem: AllocationProblem = field(repr=False)
    _allocation: Allocation = field(repr=False)
    _bank_pu: float | None = field(repr=False)
    _notes: list[str] = field(repr=False)

    def describe(self) -> Iterator[str | Table]:
        yield summary.headline(self._problem, self._allocation)
        yield from self._notes
        header, rows = summary.table(self._problem, self._allocation, self._bank_pu)
        if rows:
            yield "What to add", header, rows

    def write_report(self, path: str | Path) -> None:
        from voltvar.reports.allocation import write_allocation_report
        from voltvar.reports.page import sentence

        notes = self._notes + list(map(sentence, self.warnings))
        write_allocation_report(Path(path), self._name, self._problem, self._allocation, self._bank_pu, notes)


def allocate(
    source: str | Path,
    *,
    method: Literal["minimum", "incremental"] = "minimum",
    solver: Solver = "simplex",
    limits_pu: tuple[float, float] | None = None,
    candidates: Sequence[str] = (),
    reactors: bool = False,
    bank_pu: float | None = None,
    bank_kvar: float | None = None,
    q_limits: bool = False,
    load_pct: float = 100.0,
    move_devices: bool | None = None,
    progress: Progress = unwatched,
) -> AllocateResult:
    """Find the least reactive power that brings every voltage within its limits.

    Args:
        source: A case folder, a MATPOWER `.m` file or a circuit's master file.
        method: `incremental` is the published method, which overshoots.
        solver: How to solve the linear programs.
        limits_pu: The lowest and the highest voltage.
        candidates: The buses that may take a bank; by default all.
        reactors: Allow reactors, against overvoltage.
        bank_pu, bank_kvar: Add only whole banks of this size.
        q_limits: Keep generators within their reactive limits.
        load_pct: The load, in percent of nominal.
        move_devices: Use a feeder's own taps and capacitors first. By default a case's move.
        progress: Called with the fraction done.

    Returns:
        What to add at each bus, and the voltages with it.

    Raises:
        InputError: The file or an argument is wrong.
        NoSolutionError: No allocation meets the limits.
    """
    _check_options(method, limits_pu, [size for size in (bank_pu, bank_kvar) if size is not None], load_pct)
    source, names, feeder = Path(source), [name.strip() for name in candidates if name.strip()], None
    options = AllocationOptions(reactors, solver, progress)
    if (network := _read_meshed(source)) is None:
        if q_limits:
            raise InputError("--q-limits applies only to a network with PV buses", file=source)
        feeder = _read_feeder(source, limits_pu, names, load_pct / 100)
        if case_folder(source) if move_devices is None else move_devices:
            feeder.move_devices(options)
        problem = feeder.problem()
    else:
        if move_devices is not None:
            raise InputError("--move-devices and --hold-devices apply only to a feeder", file=source)
        if q_limits and np.isinf([network.q_min_pu, network.q_max_pu]).all():
            raise InputError(
                "--q-limits needs generator limits (q_min_pu, q_max_pu), and it has none", file=source
            )
        problem = meshed_problem(
            replace(network, load_pu=network.load_pu * load_pct / 100), names, q_limits=q_limits
        )
        problem = replace(problem, limits_pu=limits_pu or _USUAL_LIMITS_PU)
    if bank_kvar is not None:
        if problem.base_kvar is None:
            raise InputError(
                "is in per unit with no base, so give the bank's size with --bank-pu", file=source
            )
        bank_pu = bank_kvar / problem.base_kvar
    allocation = minimum(problem, options, bank_pu) if method == "minimum" else incremental(problem, options)

    warnings, settings = (feeder.warnings, feeder.settings) if feeder else ([], {})
    notes = [
        f"With the {kind} at: {', '.join(f'{name} {at:g}' for name, at in own.items())}."
        for kind, own in settings.items()
        if own
    ]
    figures = {"method": method, **summary.as_json(problem, allocation, bank_pu), **settings}
    headline = allocation.total_pu, figures["q_pu"], figures["voltages_pu"]
    name = source.resolve().name
    return AllocateResult(tuple(warnings), figures, *headline, name, problem, allocation, bank_pu, notes)


def _check_options(method: str, limits: tuple[float, float] | None, banks: list[float], load: float) -> None:
    if limits and not 0.5 <= limits[0] < limits[1] <= 1.5:
        raise InputError("--limits takes a lower and then a higher voltage in pu, such as 0.95 1.05")
    if len(banks) > 1 or not all(1e-6 <= size < math.inf for size in banks):
        raise InputError("give one size of bank, above 0, with --bank-pu or --bank-kvar")
    if banks and method == "incremental":
        raise InputError("whole banks need the method minimum")
    if not 0 <= load <= 10_000:
        raise InputError("--load takes a percentage from 0 to 10000")


def _read_meshed(source: Path) -> MeshedNetwork | None:
    """Return None for a feeder: a circuit, or a case that has lines.csv."""
    if folder := case_folder(source):
        return None if find_optional_table(folder, "lines") else read_meshed_case(folder)
    if source.suffix.lower() in (".mat", ".csv", ".xlsx"):
        raise InputError(
            "give a case's folder, a MATPOWER case saved as .m, or an OpenDSS circuit", file=source
        )
    return read_matpower(source) if source.suffix.lower() == ".m" else None


def _read_feeder(
    source: Path, limits: tuple[float, float] | None, names: list[str], load: float
) -> "FeederStudy":
    # These bring the compiled power flow, which a meshed network does not need.
    from voltvar.grid.case import read_case
    from voltvar.studies.allocation.feeder import FeederStudy

    if folder := case_folder(source):
        case = read_case(folder)
        return FeederStudy(case.network, limits or case.file.voltage_limits_pu, names, load)
    return FeederStudy(read_network(source), limits or _USUAL_LIMITS_PU, names, load)
