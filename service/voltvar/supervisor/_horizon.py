"""The hours ahead, by the day planner: what to expect, and whether another switch layout would pay."""

import math
from dataclasses import dataclass, replace

import numpy as np

from voltvar.grid.network import GeneratingUnit, Layout, OperatingPoint
from voltvar.optimize.schedule.fast import plan_fast
from voltvar.optimize.schedule.problem import Problem, as_setting
from voltvar.optimize.schedule.result import DayPlan
from voltvar.site.devices import Switch, TapChanger
from voltvar.supervisor._dispatch import MARGIN_PU
from voltvar.supervisor.messages import Outlook, Request
from voltvar.supervisor.site_model import SiteModel

AHEAD_S = (0.0, 3600.0, 7200.0, 10800.0)


@dataclass(frozen=True)
class Horizon:
    outlook: tuple[Outlook, ...]
    layout: Layout
    """What the switches should be now."""
    saving_kwh: float
    """What that layout saves over the horizon, against the present one."""
    of_energy: bool = False
    """Whether that is in all the energy drawn, and not in the losses alone."""
    cut_short: bool = False
    """Whether the time limit ended the search."""


def plan_horizon(
    model: SiteModel,
    request: Request,
    hours: OperatingPoint,
    step_price_kwh: float,
    time_limit_s: float,
    least_energy: bool = False,
) -> Horizon:
    """`hours` has a column for each of `AHEAD_S`. Raises NoSolutionError."""
    problem = _problem(model, request, hours, step_price_kwh)
    problem = replace(problem, objective="energy" if least_energy else "losses")
    plan, saving_kwh = plan_fast(problem, time_limit_s), 0.0
    layout = problem.layout(plan.periods[0].setting)
    if layout != hours.closed:
        held = plan_fast(replace(problem, switching=False), time_limit_s)
        saving_kwh = held.energy_kwh - plan.energy_kwh if least_energy else held.loss_kwh - plan.loss_kwh
    return Horizon(_outlook(model, plan), layout, saving_kwh, least_energy, plan.timed_out)


def _problem(model: SiteModel, request: Request, hours: OperatingPoint, step_price_kwh: float) -> Problem:
    site, network = model.site, model.network
    assert site.supervisor is not None
    most_moves: list[int | None] = [0] * (len(hours.taps) + len(hours.steps) + len(hours.closed))
    for spec in site.stepped():
        standing = request.standings[spec.id]
        if standing.available:
            left = spec.max_operations_per_day - standing.operations_today
            most_moves[_place(model, spec.id)] = max(left, 0)
    units = [
        _watched(unit, kvar)
        for unit, kvar in zip(network.generators, hours.generator_kvar[:, 0], strict=True)
    ]
    available_kw = hours.generator_kw.copy()
    for unit in site.generators:
        if unit.commandable and request.standings[unit.id].available:
            index = model.index[unit.id]
            units[index] = replace(
                network.generators[index],
                kva=unit.kva,
                min_kvar=-unit.kva * unit.absorbs_kvar,
                max_kvar=unit.kva,
                min_power_factor=unit.min_power_factor,
            )
            if unit.kind == "dispatchable":
                units[index], available_kw[index] = replace(units[index], daily=None), unit.rated_kw
    low_pct, high_pct = site.voltage_limits_pct
    secure = site.supervisor.secure_against_generation_loss
    start = replace(network.start, taps=hours.taps, steps=hours.steps, closed=hours.closed)
    return Problem(
        replace(network, generators=tuple(units), start=start),
        replace(hours, generator_kw=available_kw),
        tuple(ahead_s / 3600 for ahead_s in AHEAD_S),
        voltage_limits_pu=(low_pct / 100 + MARGIN_PU, high_pct / 100 - MARGIN_PU),
        loss_cost_per_kwh=1.0,
        move_cost=step_price_kwh,
        states=2 if secure else 1,
        start=as_setting(np.array([*hours.taps, *hours.steps, *hours.closed])),
        max_moves=tuple(most_moves),
        switching=site.supervisor.switching != "off"
        and any(most_moves[len(hours.taps) + len(hours.steps) :]),
        loads_only=not secure,
        # Many models leave OpenDSS's default rating on every line. Each switching step has its own check.
        current_limits=False,
    )


def _watched(unit: GeneratingUnit, kvar: float) -> GeneratingUnit:
    """A unit that we cannot command keeps its vars, and like PV is curtailed last."""
    return replace(unit, kind="pvsystem", kva=math.hypot(unit.kva, kvar), min_kvar=kvar, max_kvar=kvar)


def _place(model: SiteModel, name: str) -> int:
    """A device's place in the planner's list of positions."""
    network, spec = model.network, next(each for each in model.site.stepped() if each.id == name)
    before = len(network.regulators) + (len(network.capacitors) if isinstance(spec, Switch) else 0)
    return model.index[name] + (0 if isinstance(spec, TapChanger) else before)


def _outlook(model: SiteModel, plan: DayPlan) -> tuple[Outlook, ...]:
    places = [(spec, _place(model, spec.id)) for spec in model.site.stepped()]
    outlook = []
    for ahead_s, period in zip(AHEAD_S, plan.periods, strict=True):
        lowest_pu, highest_pu = plan.voltage_range_pu(period.normal)
        outlook.append(
            Outlook(
                ahead_s,
                float(period.normal.load_kw.sum()),
                float(period.normal.point.generator_kw.sum()),
                float(period.normal.loss_kw),
                100 * lowest_pu,
                100 * highest_pu,
                {spec.id: model.site_position(spec, period.setting[place]) for spec, place in places},
            )
        )
    return tuple(outlook)
