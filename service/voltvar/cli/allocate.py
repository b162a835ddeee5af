"""`voltvar allocate`: where to add reactive power, and how little."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
import typer

from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_json, print_table, progress_bar, warn
from voltvar.errors import InputError
from voltvar.grid.read import case_folder, read_network
from voltvar.studies.allocation import summary
from voltvar.studies.allocation.case import read_meshed_case
from voltvar.studies.allocation.matpower import read_matpower
from voltvar.studies.allocation.meshed import MeshedNetwork
from voltvar.studies.allocation.methods import AllocationOptions, Solver, incremental, minimum
from voltvar.studies.allocation.problem import meshed_problem
from voltvar.tables.read import find_optional_table

if TYPE_CHECKING:
    from voltvar.studies.allocation.feeder import FeederStudy

_USUAL_LIMITS_PU = (0.95, 1.05)


def command(
    source: Annotated[
        Path, typer.Argument(metavar="CASE", help="A case folder, a MATPOWER .m file or a circuit.")
    ],
    method: Annotated[Literal["minimum", "incremental"], typer.Option(help="How to allocate.")] = "minimum",
    solver: Annotated[Solver, typer.Option(help="How to solve the linear programs.")] = "simplex",
    limits: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="The voltage limits, in pu.")
    ] = None,
    candidates: Annotated[str, typer.Option(help="The buses that may take a bank, such as 4,9,14.")] = "",
    reactors: Annotated[
        bool, typer.Option("--reactors", help="Allow reactors, against overvoltage.")
    ] = False,
    bank_pu: Annotated[float | None, typer.Option(help="Add only whole banks of this size.")] = None,
    bank_kvar: Annotated[float | None, typer.Option(help="The same, in kvar.")] = None,
    q_limits: Annotated[
        bool, typer.Option("--q-limits", help="Keep generators within their limits.")
    ] = False,
    load: Annotated[float, typer.Option(metavar="PCT", help="The load, in percent.")] = 100.0,
    move_devices: Annotated[
        bool | None,
        typer.Option(
            "--move-devices/--hold-devices",
            help="Use a feeder's own taps and capacitors first. Default: move a case's, hold a circuit's.",
        ),
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML report.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the least reactive power that brings every voltage within its limits."""
    _check_options(method, limits, [size for size in (bank_pu, bank_kvar) if size is not None], load)
    check_destination(report, HTML_START, [source])
    names = [name.strip() for name in candidates.split(",") if name.strip()]
    feeder = None
    with progress_bar("Allocating") as progress:
        options = AllocationOptions(reactors, solver, progress)
        if (network := _read_meshed(source)) is None:
            if q_limits:
                raise InputError("--q-limits applies only to a network with PV buses", file=source)
            feeder = _read_feeder(source, limits, names, load / 100)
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
                replace(network, load_pu=network.load_pu * load / 100), names, q_limits=q_limits
            )
            problem = replace(problem, limits_pu=limits or _USUAL_LIMITS_PU)
        if bank_kvar is not None:
            if problem.base_kvar is None:
                raise InputError(
                    "is in per unit with no base, so give the bank's size with --bank-pu", file=source
                )
            bank_pu = bank_kvar / problem.base_kvar
        allocation = (
            minimum(problem, options, bank_pu) if method == "minimum" else incremental(problem, options)
        )

    warnings, settings = (feeder.warnings, feeder.settings) if feeder else ([], {})
    for warning in warnings:
        warn(warning)
    notes = [
        f"With the {kind} at: {', '.join(f'{name} {at:g}' for name, at in own.items())}."
        for kind, own in settings.items()
        if own
    ]
    if report:
        from voltvar.reports.allocation import write_allocation_report

        write_allocation_report(
            report,
            source.resolve().name,
            problem,
            allocation,
            bank_pu,
            notes + [f"Note: {text}." for text in warnings],
        )
    if as_json:
        print_json(
            {
                "method": method,
                **summary.as_json(problem, allocation, bank_pu),
                **settings,
                "warnings": warnings,
            }
        )
        return
    print(summary.headline(problem, allocation), *notes, sep="\n")
    header, rows = summary.table(problem, allocation, bank_pu)
    if rows:
        print_table("What to add", header, rows)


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
