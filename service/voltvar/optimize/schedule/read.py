"""Pose the problem of a case folder or of a circuit."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from voltvar.errors import InputError
from voltvar.grid.case import Case, read_case, read_day
from voltvar.grid.day import at_load_levels, daily_points
from voltvar.grid.network import Floats, Network, OperatingPoint
from voltvar.grid.read import case_folder, read_network
from voltvar.grid.shapes import DayChoice
from voltvar.optimize.schedule.problem import Problem


def read_problem(
    path: Path, load_pct: float | None = None, day_file: Path | None = None, first_day: int | None = None
) -> Problem:
    """Pose a whole day, or one hour at `load_pct` of the nominal load.

    The day is that of `day_file`, or else the case's day.csv or the one that `choose_days` finds.
    """
    folder = case_folder(path)
    case = read_case(folder) if folder else None
    if first_day is not None and (case or load_pct is not None):
        raise InputError("--first-day applies only to a circuit's whole day")
    choice = DayChoice(first_day=first_day, file=day_file) if load_pct is None else None
    network = case.network if case else read_network(path, choice).with_locked_taps_fixed()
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
        problem = Problem(network, daily_points(network), tuple(map(float, range(1, 25))))
    return _with_case(problem, case) if case else problem


def _at_levels(network: Network, levels: Floats) -> OperatingPoint:
    available = np.array([unit.available_kw for unit in network.generators])
    return replace(at_load_levels(network, levels), generator_kw=available)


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
