"""The same day with no plan: a circuit under its own controls, or a case with its devices held."""

from dataclasses import dataclass, replace

import numpy as np

from voltvar.grid.flow import PowerFlow
from voltvar.grid.network import Floats
from voltvar.grid.shapes import DayChoice
from voltvar.optimize.schedule.problem import as_setting
from voltvar.optimize.schedule.result import DayPlan


@dataclass(frozen=True)
class Baseline:
    """Its figures are for the normal state, and come from the same power flow as the plan's."""

    own_controls: bool
    loss_kwh: float
    energy_kwh: float
    moves: int
    lowest_pu: float
    highest_pu: float
    periods_outside: int
    """Those in which a voltage is outside the limits."""


def baseline_of(plan: DayPlan, choice: DayChoice) -> Baseline | None:
    """None where the power flow has no solution without a plan."""
    problem, network = plan.problem, plan.problem.network
    count, taps = len(problem.hours), len(network.regulators)
    positions = np.tile(np.array(problem.standing[: problem.stepped], dtype=float), (count, 1))
    if problem.case is None:
        positions = _own_positions(plan, choice)
    available_kw = np.reshape(
        problem.day.generator_kw, (len(network.generators), -1 if network.generators else 1)
    )
    follows_day = np.array(problem.curtailable, dtype=bool)[:, None]
    point = replace(
        problem.day,
        taps=positions.T[:taps],
        steps=positions.T[taps:],
        closed=problem.layout(problem.standing),
        generator_kw=np.where(follows_day, available_kw, network.start.generator_kw[:, None]),
    )
    day, converged = PowerFlow(network).solve_each(point)
    if day is None or not converged.all():
        return None
    lowest, highest = np.array([plan.voltage_range_pu(day.take(column)) for column in range(count)]).T
    low, high = problem.voltage_limits_pu
    settings = [(*as_setting(row), *problem.standing[problem.stepped :]) for row in positions]
    loss_kwh = float(day.loss_kw.sum() * problem.period_h)
    return Baseline(
        problem.case is None,
        loss_kwh,
        loss_kwh + float(day.load_kw.sum() * problem.period_h),
        int(problem.moves(settings).sum()),
        float(lowest.min()),
        float(highest.max()),
        int(((lowest < low - 1e-6) | (highest > high + 1e-6)).sum()),
    )


def _own_positions(plan: DayPlan, choice: DayChoice) -> Floats:
    """Where OpenDSS's controls put the taps and banks in the middle of each period: periods by devices."""
    from voltvar.grid.stepper import Stepper

    problem, network = plan.problem, plan.problem.network
    stepper = Stepper(network.path, 3600 * problem.period_h, choice)
    stepper.prepare()
    solution, rows = stepper.dss.Solution, []
    whole_day, own_level = np.isclose(problem.period_h * len(problem.hours), 24), solution.LoadMult()
    varying = [index for index, load in enumerate(network.loads) if not load.fixed]
    if not whole_day:
        stepper.run("Set mode=snapshot")
    for column in range(len(problem.hours)):
        if whole_day:
            # Just past the middle, an hourly shape is on the point that ends the period.
            stepper.set_time(3600 * problem.period_h * (column + 0.51))
        elif varying:
            solution.LoadMult(own_level * float(problem.day.load_scale[varying[0], column]))
        stepper.solve(advance=False)
        rows.append(
            [*map(stepper.tap_position, network.regulators), *map(stepper.closed_steps, network.capacitors)]
        )
    stepper.close()
    return np.array(rows, dtype=float).reshape(len(rows), problem.stepped)
