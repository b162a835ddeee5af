"""One minute's dispatch: the objective over the forecast's scenarios, and the AC power flow that checks it.

The objective is in `optimize/objective.py`. Here it is a function of the controls' changes, in two forms:
`costs_kw` on the linearised model, to compare many moves, and `check` by AC power flow, to confirm one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from voltvar.grid.flow import PowerFlow, Solution
from voltvar.grid.network import Floats, OperatingPoint
from voltvar.optimize.dispatch import Choice, DispatchProblem
from voltvar.optimize.exposure import FLOOR_PU, Exposure
from voltvar.optimize.objective import CURTAILMENT_PRICE, DEPTH_PRICE, Objective
from voltvar.optimize.schedule.problem import tripped
from voltvar.supervisor._constraints import Constraint, Constraints, as_arrays
from voltvar.supervisor._controls import Controls
from voltvar.supervisor._convex import MARGIN_PU, ConvexModel
from voltvar.supervisor._forecast import Forecast, Scenario
from voltvar.supervisor._state_estimation import StateEstimate, StateEstimator
from voltvar.supervisor._watched import WatchedVoltages
from voltvar.supervisor.site_model import SiteModel

__all__ = ["MARGIN_PU", "Dispatch", "VerifiedChoice", "scenario_points"]

_SKIES = 3
_MOST_OF_THE_SKIES_SPREAD = 0.25
_SECURITY_PRICE = 10.0
_FLOOR_OVER_SAVING = 2.0
_TOLERANCE_PU = 1e-5
# Curtailment is a cure for a customer this near the limit, if cutting all PV would lower it by the second.
_CURE_LOOKS_FROM_PU, _LEAST_CURE_PU = 0.005, 0.01
_CURE_ROUNDING_PU = 0.002
_MOST_CURED_ROWS = 8


@dataclass(frozen=True, eq=False)
class VerifiedChoice:
    """A choice as the AC power flow finds it. Voltages include the bias."""

    choice: Choice
    solution: Solution
    voltages_pu: Floats
    """Nodes by scenarios."""
    cost_kw: float
    loss_kw: float
    watched_pu: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """Scenarios by the rows of `Dispatch.watched`."""


class Dispatch:
    """Its scenarios begin with `skies` that are the present under each sky. With setpoints, they end
    with the one ahead."""

    def __init__(
        self,
        model: SiteModel,
        flow: PowerFlow,
        estimator: StateEstimator,
        state: StateEstimate,
        forecast: Forecast,
        controls: Controls,
        objective: Objective | None = None,
        constraints: Constraints | None = None,
        hidden_gradient_kw: Floats | float = 0.0,
    ) -> None:
        assert model.site.supervisor is not None
        self._model, self._flow, self._estimator = model, flow, estimator
        self._secured = model.site.supervisor.secure_against_generation_loss
        self.state, self.forecast, self.controls = state, forecast, controls
        self.objective, self._constraints = objective or Objective(0.0, 1.0), constraints or Constraints()
        self.limits_pu = (model.site.voltage_limits_pct[0] / 100, model.site.voltage_limits_pct[1] / 100)
        self.watched = WatchedVoltages(model, state)
        self.nodes = self.watched.nodes

        skies, ahead = forecast.scenarios[:_SKIES], forecast.scenarios[_SKIES:]
        if not controls.continuous:
            # The steps alone are weighed over the hours ahead, by the daily profile.
            total = sum(each.chance for each in skies)
            skies, ahead = tuple(replace(each, chance=each.chance / total) for each in skies), ()
        sunless = not (controls.continuous or any(each.sun_kw.any() for each in skies))
        if sunless:
            skies = (replace(skies[0], chance=sum(each.chance for each in skies)),)
        self.scenarios, self.skies = (*skies, *ahead), len(skies)
        self.chance = np.array([each.chance for each in self.scenarios])
        self._shifts = self._scenario_shifts()
        self.voltage_gradient = self.watched.gradient(state.slopes)
        # With no sun to come and go, the scenarios are so near the estimate that its slopes serve.
        self._linear = sunless and not self._secured
        if self._linear:
            self._before_pu = self.watched.present_pu + self._shifts.T @ self.voltage_gradient.T
        else:
            self._before_pu = self.watched.of(self._before)
        if self.skies > 1 and not controls.continuous:
            # With no inverter to answer them, the skies between the darkest and the brightest matter too.
            spread_pu = np.ptp(self._before_pu[: self.skies], axis=0)
            self.watched.widen(spread_pu * min(np.sqrt(forecast.variability), _MOST_OF_THE_SKIES_SPREAD))
        self.slopes = self.voltage_gradient @ controls.matrix
        """Of each row of `exposure`, by the controls."""
        self.exposure = self._exposure(model.site.supervisor.voltage_weight)
        self._hidden_kw = self.objective.load_weight * hidden_gradient_kw * np.ones(len(controls.matrix))
        self.power_gradient_kw = self.objective.gradient(state.slopes) + self._hidden_kw
        """By the model's variables."""
        self.gradient_kw, self.curvature_kw = self._priced_power()
        self._rows = (*self._constraints.rows, *self._no_saving_by_vars())
        self._limit(self._rows)

    def cure_overvoltage(self) -> bool:
        """From now on, price the customers' limits above curtailment. False if that could not help."""
        cures = tuple(self._overvoltage_cures())
        self._limit((*self._rows, *cures))
        vars(self).pop("_convex", None)
        return bool(cures)

    def _limit(self, rows: Sequence[Constraint]) -> None:
        controls = self.controls
        gradients, rooms, self.limit_prices_kw, self.limit_roundings = as_arrays(rows, len(controls.matrix))
        self.limit_slopes, self.limit_rooms = (
            gradients @ controls.matrix,
            rooms - (gradients @ self._shifts).T,
        )

    @cached_property
    def points(self) -> OperatingPoint:
        return scenario_points(self._estimator, self.state, self.scenarios)

    @property
    def problem(self) -> DispatchProblem:
        """The convex model, from which the generators' setpoints are found."""
        return self._convex.problem

    def relaxations(self, choice: Choice) -> Iterator[DispatchProblem]:
        return self._convex.relaxations(choice)

    def costs_kw(self, moves: Floats, ceilings_kw: Floats) -> Floats:
        """The cost after each row of steps, with the setpoints held. Past its ceiling it may be infinite."""
        other_kw, slopes = self.other_costs_kw(moves), self.slopes[:, : moves.shape[1]].T
        return other_kw + self.exposure.costs_kw(slopes, moves, ceilings_kw - other_kw)

    def other_costs_kw(self, moves: Floats) -> Floats:
        """The part of `costs_kw` that is not the customers' voltages."""
        count = moves.shape[1]
        power_kw = moves @ (self.chance @ self.gradient_kw[:, :count])
        power_kw += ((moves @ self.curvature_kw[:count, :count]) * moves).sum(axis=1) / 2
        return np.asarray(power_kw + self.limit_costs_kw(moves))

    def limit_costs_kw(self, moves: Floats) -> Floats:
        """The part of `other_costs_kw` that is ratings, written limits and the power factor."""
        if not len(self.limit_prices_kw):
            return np.zeros(len(moves))
        return self._limits_kw((moves @ self.limit_slopes[:, : moves.shape[1]].T)[:, None])

    def unchanged(self) -> VerifiedChoice:
        """Nothing moves. Its `cost_kw` is only that of `check` where `check` had to be run."""
        count, state = len(self.controls.stepped), self.state
        choice = Choice(np.zeros(count), np.zeros((len(self.chance), 0)), 0.0, np.zeros(count))
        if not self._linear:
            return self._verified(choice, self._before, self._before_pu, 0.0)
        voltages_pu = (state.solution.magnitudes_pu + state.bias_pu)[:, None]
        return VerifiedChoice(
            choice, state.solution, voltages_pu, 0.0, state.solution.loss_kw, self._before_pu
        )

    def check(self, choice: Choice) -> VerifiedChoice:
        """Raises NoSolutionError if the power flow has none."""
        point = self.controls.moved(self.points, choice.steps, choice.setpoints)
        solution = self._flow.solve(point, self._before, _TOLERANCE_PU)
        changes_pu = rise_pu = self.watched.of(solution) - self.watched.of(self._before)
        if self._secured:
            after_trip = self._flow.solve(tripped(point), self._tripped, _TOLERANCE_PU)
            changes_pu = np.hstack([rise_pu, self.watched.of(after_trip) - self.watched.of(self._tripped)])
        changes = choice.changes @ self.limit_slopes.T
        if len(loadings := self._constraints.loadings(solution)):
            changes[:, : len(loadings)] = (loadings - self._constraints.loadings(self._before)).T
        power_kw = self.objective.power_kw(solution) + choice.setpoints @ self._setpoint_prices_kw
        power_kw = power_kw + choice.changes @ (self._hidden_kw @ self.controls.matrix)
        cost_kw = self.chance @ power_kw + self.exposure.cost_kw(changes_pu) + self._limits_kw(changes)
        return self._verified(choice, solution, self._before_pu + rise_pu, float(cost_kw))

    def _verified(
        self, choice: Choice, solution: Solution, watched_pu: Floats, cost_kw: float
    ) -> VerifiedChoice:
        voltages_pu, loss_kw = (
            solution.magnitudes_pu + self.state.bias_pu[:, None],
            self.chance @ solution.loss_kw,
        )
        return VerifiedChoice(choice, solution, voltages_pu, cost_kw, float(loss_kw), watched_pu)

    def _limits_kw(self, changes: Floats) -> Floats:
        """The last two axes of `changes` are scenarios and constraints."""
        return np.asarray(np.maximum(changes - self.limit_rooms, 0) @ self.limit_prices_kw @ self.chance)

    @cached_property
    def _before(self) -> Solution:
        return self._flow.solve(self.points, self.state.solution, _TOLERANCE_PU)

    @cached_property
    def _tripped(self) -> Solution:
        return self._flow.solve(tripped(self.points), self._before, _TOLERANCE_PU)

    @cached_property
    def _convex(self) -> ConvexModel:
        return ConvexModel(self._model, self)

    @cached_property
    def _setpoint_prices_kw(self) -> Floats:
        """The cost of a unit rise of each setpoint, beyond what it does to the priced power.

        A generator's power is never cut just to lower the loads' voltage, so that saving is taken back.
        """
        controls, slopes = self.controls, self.state.slopes
        if not controls.continuous:
            return np.zeros(0)
        by_loads_kw = (self.power_gradient_kw - slopes.loss_kw) @ controls.matrix[:, len(controls.stepped) :]
        solar_kva, active = np.array([(each.solar_kva, each.active) for each in controls.continuous]).T
        return np.asarray(-active * (CURTAILMENT_PRICE * solar_kva + by_loads_kw))

    def _scenario_shifts(self) -> Floats:
        """Each scenario as a change of the model's variables from the estimate: variables by scenarios."""
        state, variables = self.state, self.state.slopes.variables
        shifts = np.zeros((variables.count, len(self.scenarios)))
        if state.solution.network.generators:
            suns_kw = _outputs_kw(state, self.scenarios)
            shifts[variables.generator_kw] = suns_kw - state.solution.point.generator_kw[:, None]
        shifts[variables.source_pu] = [s.source_pu - state.solution.point.source_pu for s in self.scenarios]
        shifts[variables.load_groups] = np.outer(state.levels, [s.load_ratio - 1 for s in self.scenarios])
        return shifts

    def _priced_power(self) -> tuple[Floats, Floats]:
        """Its gradient in each scenario, and its curvature, by the controls."""
        state, matrix, slopes = self.state, self.controls.matrix, self.state.slopes
        here, there = state.solution.point, slopes.solution.point
        drift = np.concatenate(
            [
                here.taps - there.taps,
                here.steps - there.steps,
                here.generator_kw - there.generator_kw,
                here.generator_kvar - there.generator_kvar,
                [here.source_pu - there.source_pu],
                state.levels - state.linear.levels,
            ]
        )
        bent = slopes.loss_curvature @ matrix
        gradient = self.power_gradient_kw @ matrix + (self._shifts.T + drift) @ bent
        if self.controls.continuous:
            gradient[:, len(self.controls.stepped) :] += self._setpoint_prices_kw
        return gradient, matrix.T @ bent

    def _exposure(self, weight: float) -> Exposure:
        watched, (low_pu, high_pu) = self.watched, self.limits_pu
        lowest_pu = highest_pu = self._before_pu[:, None, :]
        load_kw = np.broadcast_to(watched.load_kw, lowest_pu.shape).copy()
        below_pu, above_pu = watched.sigma_below_pu, watched.sigma_above_pu
        if self.controls.continuous:
            # A second band is for the moment after the sky has changed, before the inverters have answered.
            lowest_pu, highest_pu, load_kw = (
                np.repeat(a, 2, axis=1) for a in (lowest_pu, highest_pu, load_kw)
            )
            skies_pu = self._before_pu[: self.skies]
            lowest_pu[: self.skies, 1], highest_pu[: self.skies, 1] = (
                skies_pu.min(axis=0),
                skies_pu.max(axis=0),
            )
            load_kw[: self.skies, 1] *= self.forecast.variability
            load_kw[self.skies :, 1] = 0
        if self._secured:
            self.slopes = np.vstack([self.slopes, self._slopes_after_trip()])
            after_pu = np.broadcast_to(watched.of(self._tripped)[:, None, :], load_kw.shape)
            after_kw = np.zeros_like(load_kw)
            after_kw[:, 0] = _SECURITY_PRICE * watched.load_kw
            lowest_pu, highest_pu = np.dstack([lowest_pu, after_pu]), np.dstack([highest_pu, after_pu])
            load_kw, below_pu, above_pu = (
                np.dstack([load_kw, after_kw]),
                np.tile(below_pu, 2),
                np.tile(above_pu, 2),
            )
        prices = (weight * self.objective.out_of_band_price, weight * DEPTH_PRICE)
        return Exposure(
            lowest_pu - low_pu,
            high_pu - highest_pu,
            load_kw,
            below_pu,
            above_pu,
            self.chance,
            *prices,
            np.tile(watched.ends, 1 + self._secured),
            weight * self._floor_price_kw(),
        )

    def _floor_price_kw(self) -> float:
        """The customers who are under the floor share a price that outweighs what all the others save."""
        slopes, under = self.state.slopes, self.watched.present_pu < self.limits_pu[0] - FLOOR_PU
        saving_kw = self.objective.load_weight * slopes.load_kw[:, slopes.variables.source_pu].sum()
        return float(_FLOOR_OVER_SAVING * max(saving_kw, 0.0) / max(int(under.sum()), 1))

    def _slopes_after_trip(self) -> Floats:
        """With every generator gone, only the whole steps are left."""
        slopes = self._flow.linearize(self._tripped.take(0))
        rows = self.watched.gradient(slopes) @ self.controls.matrix[: slopes.variables.count]
        rows[:, len(self.controls.stepped) :] = 0
        return rows

    def _no_saving_by_vars(self) -> Iterator[Constraint]:
        """A tap lowers the voltage for nothing, where absorbed vars cost losses and may be gone a moment
        later. So where there is a tap to do it, this row takes back what the loads save by such vars."""
        controls, slopes = self.controls, self.state.slopes
        if (
            controls.generators
            and self.objective.load_weight
            and not all(c.is_bank for c in controls.stepped)
        ):
            units = [self._model.index[unit.id] for unit in controls.generators]
            columns = slopes.variables.generator_kvar.start + np.array(units)
            gradient = np.zeros(slopes.variables.count)
            gradient[columns] = (slopes.loss_kw - self.power_gradient_kw)[columns]
            saved_kw = gradient[columns] @ self.state.solution.point.generator_kvar[units]
            reach_kw = abs(gradient[columns]) @ [unit.kva for unit in controls.generators]
            yield Constraint(gradient, -saved_kw, 1.0, 0.01 * reach_kw + 1e-6)

    def _overvoltage_cures(self) -> Iterator[Constraint]:
        """A customer's own kW would never pay for curtailing a large plant, so these rows are priced to. So
        are those of the lowest customers, or the taps would push them out to spare the curtailment."""
        solar = [self._model.index[unit.id] for unit in self.controls.generators if unit.kind == "pv"]
        if not solar:
            return
        (low_pu, high_pu), skies_pu = self.limits_pu, self._before_pu[: self.skies]
        highest_pu, present_pu = skies_pu.max(axis=0), skies_pu[0]
        high = np.flatnonzero(highest_pu > high_pu - _CURE_LOOKS_FROM_PU)
        per_kw = self.voltage_gradient[high][:, self.state.slopes.variables.generator_kw][:, solar]
        output_kw = self.points.generator_kw[solar, : self.skies].max(axis=1)
        relief_pu = np.maximum(per_kw, 0) @ output_kw
        if not (curable := relief_pu > _LEAST_CURE_PU).any():
            return
        price_kw = 2 * CURTAILMENT_PRICE * output_kw.sum() / relief_pu[curable].min()
        high, low = high[curable], np.flatnonzero(present_pu > low_pu - _CURE_LOOKS_FROM_PU)
        sides = (
            (1, high_pu, high[np.argsort(-highest_pu[high])]),
            (-1, low_pu, low[np.argsort(present_pu[low])]),
        )
        for side, limit_pu, rows in sides:
            for row in rows[:_MOST_CURED_ROWS]:
                gradient = side * self.voltage_gradient[row]
                room_pu = side * (limit_pu - present_pu[row]) + gradient @ self._shifts[:, 0]
                yield Constraint(gradient, room_pu, price_kw, _CURE_ROUNDING_PU)


def scenario_points(
    estimator: StateEstimator, state: StateEstimate, scenarios: Sequence[Scenario]
) -> OperatingPoint:
    """A batch with a column for each scenario, and the devices as they stand."""
    now = state.solution.point
    point = replace(
        now,
        generator_kw=_outputs_kw(state, scenarios),
        generator_kvar=np.repeat(now.generator_kvar[:, None], len(scenarios), axis=1),
        source_pu=np.array([each.source_pu for each in scenarios]),
    )
    return estimator.with_levels(point, np.outer(state.levels, [each.load_ratio for each in scenarios]))


def _outputs_kw(state: StateEstimate, scenarios: Sequence[Scenario]) -> Floats:
    """Generators by scenarios: PV gives what the sun allows, and the others what they give now."""
    units = state.solution.network.generators
    solar = np.array([each.kind == "pvsystem" for each in units], dtype=bool)
    suns_kw = np.minimum([each.sun_kw for each in scenarios], [each.rated_kw for each in units]).T
    return np.where(solar[:, None], suns_kw, state.solution.point.generator_kw[:, None])
