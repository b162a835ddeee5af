"""One period under AC power flow: the true cost of a setting, and the local models around it."""

from dataclasses import dataclass

import numpy as np

from voltvar.errors import InputError
from voltvar.grid.flow import PowerFlow, Solution
from voltvar.grid.network import Floats, Layout, OperatingPoint
from voltvar.grid.topology import Layouts
from voltvar.optimize.objective import CURTAILMENT_PRICE
from voltvar.optimize.schedule._limits import TOLERANCE_PU, Limits
from voltvar.optimize.schedule._model import Model
from voltvar.optimize.schedule._space import Space
from voltvar.optimize.schedule.problem import Problem, Setting, as_setting, tripped

MAX_NODES_TIMES_CONTROLS = 3_000_000
# Any violation at all costs as much as this one, so the slightest still loses to a plan that has none.
_LEAST_VIOLATION_PU = 1e-4
_SLIGHT_VIOLATION_PU = 0.003
_WORTHLESS_ROOM_PU = 3e-5
_MAX_CORRECTIONS = 6
_MAX_RELAXATIONS = 12
_REACH_STEPS = 6.0


class Study:
    """What all periods of a problem share."""

    def __init__(self, problem: Problem, flow: PowerFlow | None = None) -> None:
        self.problem, network = problem, problem.network
        controls = problem.stepped + 2 * len(network.generators)
        if controls * len(network.node_names) > MAX_NODES_TIMES_CONTROLS:
            sizes = f"{len(network.node_names):,} nodes x {controls:,} controls"
            raise InputError(
                f"{sizes} is past the planner's limit of {MAX_NODES_TIMES_CONTROLS:,}", file=network.path
            )
        self.flow = flow or PowerFlow(network)
        self.layouts = Layouts(network)
        self.notes: list[str] = []
        self.layout, self.switching = self._first_layout()
        self.limits = Limits(problem, self.layouts, self.layout)
        self.checks_trip = problem.states == 2 and bool(network.generators)
        size_kw = sum(abs(load.kw) for load in network.loads) * float(
            np.max(problem.day.load_scale, initial=0)
        )
        self.size_kw = max(size_kw + sum(unit.kva for unit in network.generators), 1.0)
        self.move_kw = problem.prices.operation_kwh / problem.period_h
        self.penalty = 1e4 * max(self.size_kw, 100 * self.move_kw)
        distinct: dict[bytes, Period] = {}
        self.periods = []
        for column in range(len(problem.hours)):
            point = problem.day.take(column)
            parts = (point.load_scale, point.load_kvar_scale, point.generator_kw, point.source_pu)
            key = b"".join(np.asarray(part).tobytes() for part in parts if part is not None)
            self.periods.append(distinct.setdefault(key, Period(self, point)))

    def _first_layout(self) -> tuple[Layout, bool]:
        problem = self.problem
        layout = problem.layout(problem.standing)
        if not problem.switching or self.layouts.is_valid(layout):
            if problem.case and not self.layouts.is_connected(layout):
                raise InputError("with the switches held, some loads are cut off", file=problem.network.path)
            return layout, problem.switching
        if problem.case is None:
            self.notes.append(
                "the circuit has a closed loop or a section switched off, so its switches are held"
            )
            return layout, False
        repaired = self.layouts.repaired(layout)
        if repaired is None:
            raise InputError(
                "no layout of the switches is radial and feeds every load", file=problem.network.path
            )
        return repaired, True


@dataclass(frozen=True, eq=False)
class Trial:
    """A setting with its setpoints, priced by AC power flow. The cost is infinite if that failed."""

    setting: Setting
    controls: Floats
    cost: float
    violation_pu: float


@dataclass(frozen=True, eq=False)
class _States:
    controls: Floats
    normal: Solution
    after_trip: Solution | None


class Period:
    """Remembers every setting that was tried. Periods with the same conditions share one of these."""

    def __init__(self, study: Study, conditions: OperatingPoint) -> None:
        self._study, self._conditions = study, conditions
        problem, units = study.problem, study.problem.network.generators
        self.trials: dict[Setting, Trial] = {}
        self._last: _States | None = None
        self._starts_cold = False
        available = np.minimum(conditions.generator_kw, [unit.kva for unit in units])
        held = np.array([unit.kind == "storage" for unit in units], dtype=bool) | (available < 0)
        lowest, highest = (ends[: problem.stepped] for ends in problem.position_ranges)
        factors = np.array([unit.min_power_factor for unit in units])
        with np.errstate(divide="ignore"):
            kvar_per_kw = np.sqrt(1 - factors**2) / factors
        q_free = kvar_per_kw > 0
        self.space = Space(
            regulators=len(problem.network.regulators),
            stepped=problem.stepped,
            lowest=np.concatenate([lowest, available * held, q_free * [unit.min_kvar for unit in units]]),
            highest=np.concatenate([highest, available, q_free * [unit.max_kvar for unit in units]]),
            kva=np.array([unit.kva for unit in units]),
            kvar_per_kw=np.where(q_free, kvar_per_kw, np.inf),
            cost_unit_kw=study.size_kw / 100,
            penalty=study.penalty,
        )
        self._curtailment = np.zeros(len(self.space.lowest))
        self._curtailment[problem.stepped :][: len(units)] = CURTAILMENT_PRICE * np.array(problem.curtailable)
        self.load_kw = float(conditions.load_scale @ [load.kw for load in problem.network.loads])
        self.net_load_kw = self.load_kw - float(available @ problem.curtailable)

    def idle_controls(self, positions: Setting) -> Floats:
        """Return these positions with all the power that would be lost otherwise, and no other."""
        controls = np.where(self._curtailment > 0, self.space.highest, 0.0)
        controls[: self.space.stepped] = positions[: self.space.stepped]
        return self.space.clipped(controls)

    def _solve(self, controls: Floats, closed: Layout, after_trip: Solution | None = None) -> _States | None:
        study, last = self._study, self._last
        if self._starts_cold or (last is not None and last.normal.point.closed != closed):
            last = None
        if last is not None and np.array_equal(last.controls, controls):
            return last
        point = study.problem.point(self._conditions, controls, closed)
        if study.checks_trip and after_trip is None:
            after_trip = study.flow.solve_each(tripped(point), last.after_trip if last else None)[0]
            if after_trip is None:
                return None
        normal = study.flow.solve_each(point, last.normal if last else None)[0]
        if normal is None:
            return None
        self._last = _States(controls, normal, after_trip)
        return self._last

    def _cost(self, states: _States) -> float:
        problem, normal = self._study.problem, states.normal
        cost = problem.prices.power_kw(normal) + self._curtailment @ (self.space.highest - states.controls)
        if problem.states == 2:
            cost += problem.contingency_weight * (states.after_trip or normal).loss_kw
        return float(cost)

    def model(self, controls: Floats, closed: Layout) -> Model | None:
        """Return the local model, or None where the power flow has no solution."""
        study, problem = self._study, self._study.problem
        states = self._solve(controls, closed)
        if states is None:
            return None
        slopes = study.flow.linearize(states.normal)
        own = slopes.variables.controls
        weight = 1 + problem.contingency_weight * (problem.states == 2 and states.after_trip is None)
        gradient = (problem.prices.gradient(slopes) + (weight - 1) * slopes.loss_kw)[own] - self._curtailment
        curvature = weight * slopes.loss_curvature[own, own]
        excess, after_trip = study.limits.excess(states.normal), None
        normal = (excess, study.limits.slopes(slopes), np.arange(len(excess)))
        if self.space.dispatchable.any():
            more = study.limits.tangents(slopes)
            normal = (np.r_[normal[0], more[0]], np.r_[normal[1], more[1]], np.r_[normal[2], more[2]])
        if states.after_trip is not None:
            slopes, acts = study.flow.linearize(states.after_trip), np.arange(len(controls)) < problem.stepped
            gradient += problem.contingency_weight * slopes.loss_kw[own] * acts
            curvature += problem.contingency_weight * slopes.loss_curvature[own, own] * np.outer(acts, acts)
            after_trip = (study.limits.excess(states.after_trip), study.limits.slopes(slopes) * acts)
        return Model(
            self.space,
            controls,
            (self._cost(states), gradient, _convex(curvature, self.space)),
            normal,
            after_trip,
        )

    def attempt(self, setting: Setting, controls: Floats, model: Model | None = None) -> Trial:
        """Price a setting by AC power flow, and return the best trial of it so far.

        With a model, the setpoints are corrected for as long as that lessens a violation in the normal state.
        """
        study, closed = self._study, self._study.problem.layout(setting)
        best = self.trials.get(setting) or Trial(setting, controls, np.inf, np.inf)
        after_trip, before, renewed = None, np.inf, False
        for correction in range(_MAX_CORRECTIONS + 1):
            states = self._solve(controls, closed, after_trip)
            if states is None:
                break
            after_trip, excess = states.after_trip, study.limits.excess(states.normal)
            normal = _violation(excess)
            violation = normal + (0.0 if after_trip is None else _violation(study.limits.excess(after_trip)))
            cost = self._cost(states) + study.penalty * (violation + _LEAST_VIOLATION_PU * (violation > 0))
            if cost < best.cost:
                best = Trial(setting, controls, cost, violation)
            # A limit that the model aimed at and fell short of leaves room that is worth one correction.
            fell_short = (
                not correction and -_SLIGHT_VIOLATION_PU < excess.max(initial=-1.0) < -_WORTHLESS_ROOM_PU
            )
            if not (normal or fell_short) or model is None or not self.space.dispatchable.any():
                break
            if normal > 0.3 * before:
                # The model is too far from here to steer by. A new one pays only where the miss is slight.
                if renewed or normal > _SLIGHT_VIOLATION_PU:
                    break
                model, renewed = self.model(controls, closed) or model, True
            controls = model.dispatch(controls[: self.space.stepped], (controls, excess)).controls
            before = normal or np.inf
        self.trials[setting] = best
        return best

    def holds_from_cold(self, trial: Trial) -> bool:
        """Say whether a trial that met the limits still does when the power flow starts afresh.

        A jump in a load's law can allow two solutions, and the final check takes the cold one. If it does not
        hold, every trial is forgotten but this one, which is priced again, and all later solves start cold.
        """
        if trial.violation_pu or self._starts_cold:
            return True
        self._last, closed, limits = None, self._study.problem.layout(trial.setting), self._study.limits
        states = self._solve(trial.controls, closed)
        solutions = (states.normal, states.after_trip or states.normal) if states else ()
        if states and not any(_violation(limits.excess(each)) for each in solutions):
            return True
        self._starts_cold, self.trials = True, {}
        self.attempt(trial.setting, trial.controls, self.model(trial.controls, closed))
        return False

    def relax(self, guess: Floats, closed: Layout) -> tuple[Model, Floats, float] | None:
        """Optimise with fractions of a step allowed. Return the last model, its optimum and the cost."""
        space = self.space
        model = self.model(space.clipped(guess), closed) or self.model(self._boosted(), closed)
        if model is None:
            return None
        reach, before = _REACH_STEPS, np.zeros(len(guess))
        for round_ in range(_MAX_RELAXATIONS):
            optimum = model.relax(*space.around(model.centre, reach))
            change = (optimum.controls - model.centre) / space.units
            change[space.stepped :] *= 10
            if np.abs(change).max(initial=0) < 1.6 or round_ == _MAX_RELAXATIONS - 1:
                break
            moved = self.model(optimum.controls, closed)
            # A step that turns back shows that the last one went further than the model holds.
            if moved is None or change @ before < 0 or round_ > 4:
                reach /= 2
            model, before = moved or model, change
        return model, optimum.controls, optimum.cost

    def _boosted(self) -> Floats:
        """Where the power flow fails for too much load, this is the setting that is likeliest to carry it."""
        controls, count = self.space.highest.copy(), len(self.space.kva)
        controls[len(controls) - count :] = 0
        return self.space.clipped(controls)

    def setting_of(self, controls: Floats, closed: Layout) -> Setting:
        return (*as_setting(controls[: self.space.stepped]), *map(int, closed))


def _violation(excess: Floats) -> float:
    return float(excess[excess > TOLERANCE_PU / 2].sum())


def _convex(curvature: Floats, space: Space) -> Floats:
    """Remove the negative curvature that rounding leaves across a near-ideal regulator."""
    scale = np.outer(space.units, space.units)
    values, vectors = np.linalg.eigh(curvature * scale)
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T / scale)
