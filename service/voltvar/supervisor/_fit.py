"""Weighted least squares on the AC power flow:

    minimise over x   sum(((z - h(x)) / sigma)^2)  +  (x - usual)' P (x - usual)

`z` are the live readings and `h` the power flow. `x` holds the supply voltage, the kW and kvar level of each
zone of loads, and whatever is unobserved. The prior `P` draws all zones towards one level. Gauss-Newton
solves it from the last state, with the last Jacobian. While no device moves and the feeder stays close to
its last power flow, the sensitivities stand in for a new one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from voltvar.grid.flow import PowerFlow, Sensitivities, Solution
from voltvar.grid.network import GROUND, Floats, OperatingPoint
from voltvar.grid.supply_paths import SupplyPaths
from voltvar.supervisor._measurements import MeasurementSet
from voltvar.supervisor._unobserved import Unobserved, controls_of

# What is believed before any reading, as standard deviations.
_COMMON_LEVEL = 1.0
_KVAR_FROM_KW_LEVEL = 0.2
_ZONE_LEVEL = 0.25
_SUPPLY_PU = 0.1
_LEAST_POWER_SHARE = 0.001
# A regulator outside the site holds its own bus this near to where the model has it.
_HELD_VOLTAGE_PU = 0.01
_ITERATIONS = 8
# The fit ends when its next step would move nothing by more than this share of its prior's sigma.
_SETTLED = 0.03
# How far the voltages and the load level may go before a new linearisation, and before a new power flow.
_LINEAR_PU, _LINEAR_LEVEL = 0.02, 0.1
_CALM_PU, _CALM_LEVEL = 0.004, 0.06
_TOLERANCE_PU = 1e-5


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The model linearised at some load levels, and the slopes there of readings of a given shape."""

    slopes: Sensitivities
    levels: Floats
    shape: object
    jacobian: Floats


class LoadZones:
    """The loads behind each of `heads`, the nodes where power is measured, form a zone."""

    def __init__(self, paths: SupplyPaths, heads: set[int]) -> None:
        network = paths.solution.network
        self.of_node = paths.zones(heads)
        keys = [
            frozenset(int(self.of_node[n]) for n in load.nodes if n != GROUND and network.is_phase[n])
            for load in network.loads
        ]
        number = {key: index for index, key in enumerate(dict.fromkeys(keys))}
        self.of_load = np.array([number[key] for key in keys], dtype=int)
        members = np.eye(len(number))[self.of_load]
        self.groups = np.hstack([members, 1j * members])
        zone_kva = members.T @ np.array([abs(complex(load.kw, load.kvar)) for load in network.loads]) + 1e-9
        self.total_kva = float(zone_kva.sum())
        self._shares = zone_kva / self.total_kva

    def with_levels(self, point: OperatingPoint, levels: Floats) -> OperatingPoint:
        zones = len(self._shares)
        kw, kvar = levels[:zones][self.of_load], levels[zones:][self.of_load]
        return replace(point, load_scale=kw, load_kvar_scale=kvar)

    def mean(self, levels: Floats) -> Floats:
        """Over the whole feeder: of the kW, and of the kvar."""
        return np.asarray(levels.reshape(2, -1) @ self._shares)


@dataclass(frozen=True, eq=False)
class _Solved:
    """The last power flow, and what the meters of one shape of readings show in it."""

    solution: Solution
    variables: Floats
    shape: object
    modelled: Floats


class LeastSquares:
    """`start` is a solution with every load at `level`."""

    def __init__(
        self, flow: PowerFlow, zones: LoadZones, unobserved: Unobserved, start: Solution, level: float
    ) -> None:
        self._flow, self._zones, self.unobserved, self.solution = flow, zones, unobserved, start
        count, (controls, extra) = zones.groups.shape[1], unobserved.directions.shape
        self._levels = slice(1, 1 + count)
        self._usual = np.concatenate(
            [np.ravel(start.point.source_pu), np.full(count, level), unobserved.usual]
        )
        self.unknowns = self._usual
        free = np.full(1 + count, np.inf)
        self._bounds = np.array([np.append(-free, unobserved.least), np.append(free, unobserved.most)])
        self._settled = _SETTLED * np.concatenate(
            [[_SUPPLY_PU], np.full(count, _COMMON_LEVEL), unobserved.sigma]
        )
        same_kind = np.kron(np.eye(2), np.ones((count // 2, count // 2)))
        of_levels = _COMMON_LEVEL**2 + _KVAR_FROM_KW_LEVEL**2 * same_kind + _ZONE_LEVEL**2 * np.eye(count)
        self._prior_precision = np.linalg.inv(
            block_diag(_SUPPLY_PU**2, of_levels, np.diag(unobserved.sigma**2))
        )
        self._directions = np.zeros((controls + 1 + count, 1 + count + extra))
        self._directions[:controls, 1 + count :] = unobserved.directions
        self._directions[controls:, : 1 + count] = np.eye(1 + count)
        self._solved = _Solved(start, self._variables(start.point, self._usual), None, np.zeros(0))
        self._take_slopes(flow.linearize(start, zones.groups), self.levels)
        self._jacobian = self._by_unknowns = np.zeros((0, 0))

    @property
    def levels(self) -> Floats:
        return self.unknowns[self._levels]

    def fit(self, known: OperatingPoint, measured: MeasurementSet, set_aside: dict[str, str]) -> Floats:
        """Bring `solution` and `unknowns` up to date, and return `h`. Raises NoSolutionError."""
        held = len(self.unobserved.held.highs)
        values, sigmas = (
            measured.values,
            measured.sigmas(_LEAST_POWER_SHARE * self._zones.total_kva, set_aside),
        )
        if held:
            values, sigmas = np.append(values, np.ones(held)), np.append(sigmas, [_HELD_VOLTAGE_PU] * held)
        if self._solved.shape != measured.shape:
            self._take_solution(self._solved.solution, self._solved.variables, measured)
        solved, unknowns, weights = self._solved, self.unknowns, sigmas**-2
        known = self.unobserved.placed(known, unknowns[self._levels.stop :])
        modelled = solved.modelled + self._jacobian @ (self._variables(known, unknowns) - solved.variables)
        for iteration in range(_ITERATIONS):
            change = self._step(unknowns, weights, values - modelled)
            if iteration and (abs(change) < self._settled).all():
                break
            unknowns = unknowns + change
            point = self.unobserved.placed(known, unknowns[self._levels.stop :])
            point = self._zones.with_levels(
                replace(point, source_pu=float(unknowns[0])), unknowns[self._levels]
            )
            variables = self._variables(point, unknowns)
            if not iteration and self._is_calm(moved := variables - solved.variables, measured):
                self.solution = solved.solution.shifted(point, self.linear.slopes.voltages @ moved)
                modelled = solved.modelled + self._jacobian @ moved
                break
            self.solution = self._flow.solve(point, self.solution, _TOLERANCE_PU)
            self._take_solution(self.solution, variables, measured)
            modelled = self._solved.modelled
        self.unknowns = unknowns
        return modelled

    def _variables(self, point: OperatingPoint, unknowns: Floats) -> Floats:
        return np.concatenate([controls_of(point), unknowns[: self._levels.stop]])

    def _step(self, unknowns: Floats, weights: Floats, residuals: Floats) -> Floats:
        """One Gauss-Newton step. An unknown that would pass its bound is held there."""
        usual = self._usual.copy()
        usual[0], usual[self._levels] = unknowns[0], self._zones.mean(unknowns[self._levels]).sum() / 2
        weighted = self._by_unknowns.T * weights
        curvature = weighted @ self._by_unknowns + self._prior_precision
        gradient = weighted @ residuals + self._prior_precision @ (usual - unknowns)
        change = np.linalg.solve(curvature, gradient)
        if len(unknowns) == self._levels.stop:
            return np.asarray(change)
        least, most = self._bounds - unknowns
        free = np.ones(len(change), dtype=bool)
        while (beyond := free & ((change < least) | (change > most))).any():
            change, free = np.clip(change, least, most), free & ~beyond
            pushed = gradient[free] - curvature[free][:, ~free] @ change[~free]
            change[free] = np.linalg.solve(curvature[free][:, free], pushed)
        return np.asarray(change)

    def _is_calm(self, moved: Floats, measured: MeasurementSet) -> bool:
        slopes, solved = self.linear.slopes, self._solved
        variables = slopes.variables
        if (
            moved[: variables.steps.stop].any()
            or self._zones.mean(abs(moved[variables.load_groups])).max() > _CALM_LEVEL
            or abs(slopes.customer_pu @ moved).max(initial=0.0) > _CALM_PU
        ):
            return False
        # A regulator has so little impedance that slopes taken at another tap would put its current far out.
        if (slopes.solution.point.taps != solved.solution.point.taps).any():
            self._take_slopes(
                self._flow.linearize(solved.solution, self._zones.groups),
                solved.variables[variables.load_groups],
            )
            self._take_jacobian(measured)
        return True

    def _take_solution(self, solution: Solution, variables: Floats, measured: MeasurementSet) -> None:
        modelled, held = measured.modelled(solution), self.unobserved.held
        if len(held.highs):
            modelled = np.append(modelled, held.modelled_pu(solution))
        self._solved = _Solved(solution, variables, measured.shape, modelled)
        there, levels = self.linear.slopes.solution, variables[self.linear.slopes.variables.load_groups]
        if (
            abs(solution.point.steps - there.point.steps).max(initial=0) >= 0.5
            or self._zones.mean(abs(levels - self.linear.levels)).max() > _LINEAR_LEVEL
            or abs(solution.magnitudes_pu - there.magnitudes_pu).max() > _LINEAR_PU
        ):
            self._take_slopes(self._flow.linearize(solution, self._zones.groups), levels)
        if self.linear.shape != measured.shape:
            self._take_jacobian(measured)

    def _take_slopes(self, slopes: Sensitivities, levels: Floats) -> None:
        self.linear = Linearisation(slopes, levels, None, np.zeros((0, 0)))
        self.customer_slopes: Floats = slopes.customer_pu @ self._directions
        """By the unknowns."""

    def _take_jacobian(self, measured: MeasurementSet) -> None:
        slopes = self.linear.slopes
        self._jacobian = np.vstack([measured.jacobian(slopes), self.unobserved.held.jacobian(slopes)])
        self._by_unknowns = self._jacobian @ self._directions
        by_state = self._jacobian[:, slopes.variables.source_pu.start :]
        self.linear = replace(self.linear, shape=measured.shape, jacobian=by_state)
