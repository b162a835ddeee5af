"""The feeder's scenarios as one dispatch problem, and the AC power flow that checks an answer to it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from voltvar.control.generator import sun_margin_kw
from voltvar.grid.flow import PowerFlow, Solution
from voltvar.grid.network import Floats, OperatingPoint
from voltvar.optimize.dispatch import Choice, DispatchProblem
from voltvar.optimize.objective import CURTAILMENT_PRICE
from voltvar.optimize.schedule.problem import tripped
from voltvar.supervisor._controls import Controls
from voltvar.supervisor._forecast import Forecast, Scenario
from voltvar.supervisor._state_estimation import StateEstimate, StateEstimator
from voltvar.supervisor.site_model import SiteModel

# A voltage starts to cost this far inside its limit. At the limit, a kW of load costs this many kW of losses.
MARGIN_PU = 0.003
_PRICE_AT_LIMIT = 0.25
_STRAIGHT_FROM_PU = 2 * MARGIN_PU
# From this far past the margin a customer is simply out of limits, and each further margin adds little.
_OUT_PU = 1.5 * MARGIN_PU
_DEPTH_PRICE = 0.03
# A small customer counts as at least this share of the mean load, so that none is given up for nothing.
_LEAST_LOAD_SHARE = 0.25
_SECURITY_PRICE = 10.0
# The inverters answer a cloud one reading late. This is the chance of being caught so, at full variability.
_CAUGHT_CHANCE = 1.0
# Past the room that full sun leaves, vars of x per unit cost about this times x squared in active power.
_HEADROOM_LOSS = 2.0
_LIVE_PU = 0.5
_TOLERANCE_PU = 1e-5
_FACETS = np.radians([-75, -45, -25, -10, 10, 25, 45, 75])
_RATING_PRICE = 100.0


@dataclass(frozen=True, eq=False)
class VerifiedChoice:
    """A choice as the AC power flow finds it. Voltages include the bias, a column for each scenario."""

    choice: Choice
    solution: Solution
    voltages_pu: Floats
    cost_kw: float
    loss_kw: float


class Dispatch:
    def __init__(
        self,
        model: SiteModel,
        flow: PowerFlow,
        estimator: StateEstimator,
        state: StateEstimate,
        forecast: Forecast,
        controls: Controls,
    ) -> None:
        assert model.site.supervisor is not None
        self._model, self._flow, self._settings = model, flow, model.site.supervisor
        self.state, self.forecast, self.controls = state, forecast, controls
        self.limits_pu = (model.site.voltage_limits_pct[0] / 100, model.site.voltage_limits_pct[1] / 100)
        self._points = scenario_points(estimator, state, forecast.scenarios)
        self._before = flow.solve(self._points, state.solution, _TOLERANCE_PU)
        self._watch()
        self.problem = self._pose()

    def check(self, choice: Choice) -> VerifiedChoice:
        """Raises NoSolutionError if the power flow has none."""
        problem, count = self.problem, len(self.nodes)
        point = self.controls.moved(self._points, choice.steps, choice.setpoints)
        solution = self._flow.solve(point, self._before, _TOLERANCE_PU)
        changes = self._linear_changes(choice)
        changes[:, :count] = (solution.magnitudes_pu - self._before.magnitudes_pu)[self.nodes].T
        if self._tripped is not None:
            after_trip = self._flow.solve(tripped(point), self._tripped, _TOLERANCE_PU)
            changes[:, count : 2 * count] = (after_trip.magnitudes_pu - self._tripped.magnitudes_pu)[
                self.nodes
            ].T
        excess = np.maximum(np.maximum(problem.low - changes[:, None], changes[:, None] - problem.high), 0)
        harm = np.minimum(excess, _OUT_PU) ** 2 + _DEPTH_PRICE * MARGIN_PU * np.maximum(excess - _OUT_PU, 0)
        costs_kw = (problem.price * harm).sum(axis=(1, 2))
        loss_kw = float(problem.chance @ solution.loss_kw)
        cost_kw = loss_kw + problem.chance @ (costs_kw + choice.setpoints @ self._curtailment_kw)
        return VerifiedChoice(
            choice, solution, solution.magnitudes_pu + self.state.bias_pu[:, None], cost_kw, loss_kw
        )

    def relaxations(self, choice: Choice) -> Iterator[DispatchProblem]:
        """Where even this choice leaves customers out of limits, the problem with the low ones, or the high
        ones, given up. To share a violation out would only put more customers outside."""
        problem, watched = self.problem, np.arange(self.problem.low.shape[2]) < self._voltage_rows_count
        changes = self._linear_changes(choice)[:, None]
        for excess in (problem.low - changes, changes - problem.high):
            out = (excess > MARGIN_PU) & watched
            if (problem.chance @ out[:, 0]).any():
                price = problem.price * np.where(out, _DEPTH_PRICE * MARGIN_PU / (2 * _STRAIGHT_FROM_PU), 1)
                yield replace(problem, price=price)

    def _linear_changes(self, choice: Choice) -> Floats:
        steps = np.tile(choice.steps, (len(choice.setpoints), 1))
        return np.asarray(np.hstack([steps, choice.setpoints]) @ self.problem.slopes.T)

    def _shifts(self) -> Floats:
        """Each scenario as a change of the model's variables, from where it was linearised."""
        linear, points = self.state.linear, self._points
        variables, origin = linear.slopes.variables, linear.slopes.solution.point
        ratios = [each.load_ratio for each in self.forecast.scenarios]
        shifts = np.zeros((variables.count, len(ratios)))
        shifts[variables.generator_kw] = points.generator_kw - origin.generator_kw[:, None]
        shifts[variables.generator_kvar] = points.generator_kvar - origin.generator_kvar[:, None]
        shifts[variables.source_pu] = points.source_pu - origin.source_pu
        shifts[variables.load_groups] = np.outer(self.state.levels, ratios) - linear.levels[:, None]
        return shifts

    def _watch(self) -> None:
        """Choose the nodes whose voltage matters, and weigh each by the load on it."""
        network, solution = self._flow.network, self.state.solution
        nodes, owners = network.load_phases
        load_kw = abs(solution.load_kw)
        least_kw = _LEAST_LOAD_SHARE * load_kw.mean()
        weights_kw = np.bincount(nodes, np.maximum(load_kw, least_kw)[owners], len(network.node_names))
        if self._settings.secure_against_generation_loss:
            weights_kw = np.maximum(weights_kw, least_kw * network.is_phase)
            weights_kw[list(network.bus_nodes[network.sources[0].bus])] = 0
        self.nodes = np.flatnonzero((weights_kw > 0) & (solution.magnitudes_pu > _LIVE_PU))
        self._prices = self._settings.voltage_weight * _PRICE_AT_LIMIT * weights_kw[self.nodes] / MARGIN_PU**2

    def _pose(self) -> DispatchProblem:
        slopes, controls = self.state.slopes, self.controls
        steps = len(controls.stepped)
        blocks = [self._voltage_rows()]
        self._tripped: Solution | None = None
        if self._settings.secure_against_generation_loss:
            blocks.append(self._tripped_rows())
        self._voltage_rows_count = len(blocks) * len(self.nodes)
        least, most, ratings = self._setpoint_limits()
        blocks += [*ratings, self._headroom_rows()]
        solar_kva = [sum(u.kva for u in s.members if u.kind == "pv") * s.active for s in controls.continuous]
        self._curtailment_kw = -CURTAILMENT_PRICE * np.array(solar_kva, dtype=float)
        gradient = (slopes.loss_kw[:, None] + slopes.loss_curvature @ self._shifts()).T @ controls.matrix
        gradient[:, steps:] += self._curtailment_kw
        rows, low, high, price = zip(*blocks, strict=True)
        return DispatchProblem(
            steps,
            np.vstack(rows),
            np.concatenate(low, axis=2),
            np.concatenate(high, axis=2),
            np.concatenate(price, axis=2),
            _STRAIGHT_FROM_PU,
            gradient,
            controls.matrix.T @ slopes.loss_curvature @ controls.matrix,
            least,
            most,
            np.array([each.chance for each in self.forecast.scenarios]),
        )

    def _bands(self, solution: Solution) -> tuple[Floats, Floats, Floats]:
        """Scenarios by two bands by nodes. The second band costs nothing until it is given a price."""
        voltages_pu = (solution.magnitudes_pu[self.nodes] + self.state.bias_pu[self.nodes, None]).T
        twice = np.repeat(voltages_pu[:, None, :], 2, axis=1)
        price = np.zeros_like(twice)
        price[:, 0] = self._prices
        return self.limits_pu[0] + MARGIN_PU - twice, self.limits_pu[1] - MARGIN_PU - twice, price

    def _voltage_rows(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The second band is for the moment after the sun has changed, before the inverters have answered."""
        low, high, price = self._bands(self._before)
        voltages_pu = self._before.magnitudes_pu[self.nodes].T
        skies_pu = voltages_pu[:3]
        low[:3, 1] += skies_pu - skies_pu.min(axis=0)
        high[:3, 1] -= skies_pu.max(axis=0) - skies_pu
        price[:3, 1] = self._prices * _CAUGHT_CHANCE * self.forecast.variability
        return self.state.slopes.magnitudes_pu[self.nodes] @ self.controls.matrix, low, high, price

    def _tripped_rows(self) -> tuple[Floats, Floats, Floats, Floats]:
        """With every generator gone only the whole steps are left, standing where they stood."""
        self._tripped = self._flow.solve(tripped(self._points), self._before, _TOLERANCE_PU)
        slopes = self._flow.linearize(self._tripped.take(0))
        rows = slopes.magnitudes_pu[self.nodes] @ self.controls.matrix[: slopes.variables.count]
        rows[:, len(self.controls.stepped) :] = 0
        low, high, price = self._bands(self._tripped)
        return rows, low, high, _SECURITY_PRICE * price

    def _setpoint_limits(self) -> tuple[Floats, Floats, list[tuple[Floats, Floats, Floats, Floats]]]:
        """A box for each control. A dispatchable unit's kVA and power factor are rows with a high price."""
        continuous, index = self.controls.continuous, self._model.index
        kw, kvar = self._points.generator_kw.tolist(), self._points.generator_kvar.tolist()
        least, most = (
            np.full((2, len(self.forecast.scenarios), len(continuous)), np.inf)
            * np.array([-1, 1])[:, None, None]
        )
        ratings = []
        for column, control in enumerate(continuous):
            for unit in control.members:
                p_kw, q_kvar = kw[index[unit.id]], kvar[index[unit.id]]
                if control.active:
                    ranges = [(0.0, p if unit.kind == "pv" else unit.rated_kw) for p in p_kw]
                elif unit.kind == "pv":
                    ranges = [unit.q_range_kvar(p, room_for_kw=p + sun_margin_kw(unit, p)) for p in p_kw]
                else:
                    ranges = [(-unit.kva * unit.absorbs_kvar, unit.kva)] * len(p_kw)
                    ratings.append(self._rating_rows(column, np.array([p_kw, q_kvar]) / unit.kva))
                room = (np.array(ranges).T - (p_kw if control.active else q_kvar)) / unit.kva
                least[:, column] = np.maximum(least[:, column], room[0])
                most[:, column] = np.minimum(most[:, column], room[1])
        return np.minimum(least, most), most, ratings

    def _headroom_rows(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Vars that leave no room for the brightest sky cost the energy that is lost when it returns."""
        controls, index, points = self.controls, self._model.index, self._points
        solar = [
            (n, s) for n, s in enumerate(controls.continuous) if not s.active and s.members[0].kind == "pv"
        ]
        rows = np.zeros((len(solar), controls.matrix.shape[1]))
        low, high, price = np.zeros((3, len(self.forecast.scenarios), 2, len(solar)))
        for row, (column, control) in enumerate(solar):
            units = [index[unit.id] for unit in control.members]
            kva = sum(unit.kva for unit in control.members)
            free_pu = np.sqrt(max(1 - (points.generator_kw[units].sum(axis=0).max() / kva) ** 2, 0))
            used_pu = points.generator_kvar[units].sum(axis=0)[:, None] / kva
            rows[row, len(controls.stepped) + column] = MARGIN_PU
            low[..., row], high[..., row] = MARGIN_PU * (-free_pu - used_pu), MARGIN_PU * (free_pu - used_pu)
            price[:, 0, row] = _HEADROOM_LOSS * kva * self.forecast.variability / MARGIN_PU**2
        return rows, low, high, price

    def _rating_rows(self, column: int, output_pu: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        controls = self.controls
        (unit,) = controls.continuous[column].members
        angle = np.arccos(unit.min_power_factor)
        facets = np.concatenate([np.clip(_FACETS, -angle, angle), [angle + np.pi / 2, -angle - np.pi / 2]])
        normals = np.stack([np.cos(facets), np.sin(facets)], axis=1)
        rows = np.zeros((len(facets), controls.matrix.shape[1]))
        first = len(controls.stepped) + column
        # Scaled, so that a unit's whole rating is as far out of band as the margin is for a voltage.
        rows[:, [first + len(controls.continuous) // 2, first]] = MARGIN_PU * normals
        room = MARGIN_PU * ((np.arange(len(facets)) < len(_FACETS)) - (normals @ output_pu).T)
        high = np.repeat(room[:, None, :], 2, axis=1)
        return (
            rows,
            np.full_like(high, -np.inf),
            high,
            np.full_like(high, _RATING_PRICE * unit.kva / MARGIN_PU**2),
        )


def scenario_points(
    estimator: StateEstimator, state: StateEstimate, scenarios: Sequence[Scenario]
) -> OperatingPoint:
    """A batch with a column for each scenario, and the devices as they stand."""
    now, units = state.solution.point, state.solution.network.generators
    solar = np.array([each.kind == "pvsystem" for each in units], dtype=bool)
    suns_kw = np.minimum([each.sun_kw for each in scenarios], [each.rated_kw for each in units]).T
    point = replace(
        now,
        generator_kw=np.where(solar[:, None], suns_kw, now.generator_kw[:, None]),
        generator_kvar=np.repeat(now.generator_kvar[:, None], len(scenarios), axis=1),
        source_pu=np.array([each.source_pu for each in scenarios]),
    )
    return estimator.with_levels(point, np.outer(state.levels, [each.load_ratio for each in scenarios]))
