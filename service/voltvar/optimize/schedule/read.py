"""Pose the problem of a case folder or of a circuit."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from voltvar.grid.case import Case, read_case, read_day
from voltvar.grid.day import at_load_levels, daily_points
from voltvar.grid.network import Floats, Network, OperatingPoint
from voltvar.grid.read import case_folder, read_network
from voltvar.optimize.schedule.problem import Problem


def read_problem(path: Path, load_pct: float | None = None, day_file: Path | None = None) -> Problem:
    """Pose a whole day, or one hour at `load_pct` of the nominal load.

    The day is that of `day_file`, or else the case's day.csv or the circuit's daily shapes.
    """
    folder = case_folder(path)
    case = read_case(folder) if folder else None
    network = case.network if case else read_network(path)
    if load_pct is not None:
        problem = Problem(network, _at_levels(network, np.array([load_pct / 100])), (1.0,))
    elif source := day_file or folder:
        hours, levels = read_day(source)
        period_h = float(hours[-1] - hours[0]) / (len(hours) - 1) if len(hours) > 1 else 1.0
        day = _at_levels(network, levels)
        if not case and np.isclose(period_h * len(hours), 24):
            day = replace(daily_points(network, len(hours)), load_scale=day.load_scale, load_kvar_scale=None)
        problem = Problem(network, day, tuple(hours.tolist()), period_h)
    else:
        problem = _circuit_day(network)
    return _with_case(problem, case) if case else problem


def _at_levels(network: Network, levels: Floats) -> OperatingPoint:
    available = np.array([unit.available_kw for unit in network.generators])
    return replace(at_load_levels(network, levels), generator_kw=available)


def _circuit_day(network: Network) -> Problem:
    day = daily_points(network)
    if network.loads and not any(load.daily for load in network.loads):
        from voltvar.grid.opendss import default_day

        day = replace(day, load_scale=at_load_levels(network, np.array(default_day())).load_scale)
        note = "no load has a daily shape, so all follow OpenDSS's default one; give another with --day"
        network = replace(network, warnings=(*network.warnings, note))
    return Problem(network, day, tuple(map(float, range(1, 25))))


def _with_case(problem: Problem, case: Case) -> Problem:
    file = case.file
    given = (*(each.tap for each in file.regulators), *(each.modules_on for each in file.capacitors))
    # A case always says how its switches stand, but means it as a start only if it places other devices too.
    placed = any(position is not None for position in given)
    return replace(
        problem,
        voltage_limits_pu=file.voltage_limits_pu,
        loss_cost_per_kwh=file.loss_cost_per_kwh,
        contingency_weight=file.contingency_weight,
        move_cost=file.move_cost,
        start=(*given, *(int(each.closed) for each in file.switches)) if placed else None,
        max_moves=tuple(
            each.max_moves for kind in (file.regulators, file.capacitors, file.switches) for each in kind
        ),
        case=case,
    )
