"""State estimation: weighted least squares on the AC power flow, then a correction of what it leaves.

    minimise over x   sum(((z - h(x)) / sigma)^2)  +  (x - usual)' P (x - usual)

`z` are the live readings and `h` the power flow. `x` holds the supply voltage, the kW and kvar level of each
zone of loads, and whatever is unobserved. The prior `P` draws all zones towards one level. Gauss-Newton
solves it from the last state and with the last Jacobian, so a usual minute takes one power flow.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from voltvar.errors import NoSolutionError
from voltvar.grid.flow import PowerFlow, Sensitivities, Solution
from voltvar.grid.model_error import ModelError
from voltvar.grid.network import GROUND, Floats, Layout, OperatingPoint
from voltvar.grid.supply_paths import SupplyPaths
from voltvar.supervisor._correction import Correction, CustomerEstimate
from voltvar.supervisor._measurements import MeasurementSet, channels_of
from voltvar.supervisor._unobserved import Observer, Unobserved, controls_of
from voltvar.supervisor.messages import Request
from voltvar.supervisor.site_model import SiteModel

# What is believed before any reading, as standard deviations.
_COMMON_LEVEL = 1.0
_KVAR_FROM_KW_LEVEL = 0.2
_ZONE_LEVEL = 0.25
_SUPPLY_PU = 0.1
_LEAST_POWER_SHARE = 0.001
# A regulator outside the site holds its own bus this near to where the model has it.
_HELD_VOLTAGE_PU = 0.01
# What the fit leaves uncertain: of the supply, and of each unobserved device's own prior.
_FITTED_SUPPLY_PU = 0.02
_FITTED_SHARE = 0.1
_ITERATIONS = 8
# The fit ends when its next step would move nothing by more than this share of its prior's sigma.
_SETTLED = 0.03
_LINEAR_PU = 0.02
_LINEAR_LEVEL = 0.1
_FIRST_GUESS_LEVEL = 0.5


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The model linearised at some load levels, and the slopes there of readings of a given shape."""

    slopes: Sensitivities
    levels: Floats
    shape: object
    jacobian: Floats


def _nobody() -> CustomerEstimate:
    none = np.zeros(0)
    return CustomerEstimate(none, none, none, none, none, none > 0)


@dataclass(frozen=True, eq=False)
class StateEstimate:
    solution: Solution
    linear: Linearisation
    levels: Floats
    """The load level of each zone's kW, then of each zone's kvar."""
    bias_pu: Floats
    """What to add to each node's voltage in the model, to match the meters."""
    worst_meter: str | None
    disagreement_pct: float
    """The largest residual of a live meter that is not set aside."""
    customers: CustomerEstimate = field(default_factory=_nobody)
    odd_meters: dict[str, str] = field(default_factory=dict)
    """Those set aside, each with the reason."""
    distrust: str | None = None
    """Why no plan may rest on this estimate."""

    @property
    def slopes(self) -> Sensitivities:
        return self.linear.slopes


class StateEstimator:
    def __init__(self, model: SiteModel, flow: PowerFlow) -> None:
        self._model, self._flow = model, flow
        self._observer = Observer(model, flow)
        self._correction = Correction(model)
        self._layout: Layout | None = None
        self._solution: Solution | None = None
        self._linear: Linearisation | None = None
        self._unobserved: Unobserved | None = None
        self._modelled: tuple[object, Floats] | None = None

    def estimate(self, request: Request) -> StateEstimate:
        """Raises NoSolutionError if the model cannot be made to carry what the meters show."""
        measured = MeasurementSet(self._model, request.readings)
        try:
            return self._estimate(request, measured)
        except NoSolutionError:
            self._solution = self._linear = self._modelled = self._unobserved = None
            raise

    def with_levels(self, point: OperatingPoint, levels: Floats) -> OperatingPoint:
        """`levels` may have a column for each case."""
        zones = len(levels) // 2
        kw, kvar = levels[:zones][self.zone_of_load], levels[zones:][self.zone_of_load]
        return replace(point, load_scale=kw, load_kvar_scale=kvar)

    def save(self) -> dict[str, Any]:
        return self._correction.save()

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        """Takes all of it, or raises and takes none."""
        correction = Correction(self._model)
        correction.restore(saved, saved_s)
        self._correction, self._solution, self._layout = correction, None, None

    def _estimate(self, request: Request, measured: MeasurementSet) -> StateEstimate:
        correction, last = self._correction, self._solution
        known, unobserved = self._observer.read(request, last.point if last else self._flow.network.start)
        if last is None or known.closed != self._layout or unobserved is not self._unobserved:
            self._start(known, unobserved)
        voltages = len(measured.channels)
        # A meter that turns out odd has already bent the fit, which is then made again without it.
        for _ in range(3):
            set_aside = correction.odd_meters
            solution, linear, modelled = self._fit(known, unobserved, measured, set_aside)
            levels = self._unknowns[self._levels]
            level = float(levels[: len(self._zone_shares)] @ self._zone_shares)
            screening = correction.screen(
                measured.channels, measured.values[:voltages], modelled[:voltages], level
            )
            if correction.odd_meters.keys() == set_aside.keys():
                break
        fitted_pu = (self._customer_slopes, self._unknowns)
        bias_pu, customers = correction.correct(
            request.now_s, solution, level, request.bellwethers, fitted_pu
        )
        gaps_pct = 100 * abs(correction.residuals_pu)
        worst = (
            channels_of(self._model).keys[correction.used[np.argmax(gaps_pct)]][0] if len(gaps_pct) else None
        )
        return StateEstimate(
            solution,
            linear,
            levels,
            bias_pu,
            worst,
            float(gaps_pct.max(initial=0.0)),
            customers,
            correction.odd_meters,
            screening.disagreement,
        )

    def _fit(
        self,
        known: OperatingPoint,
        unobserved: Unobserved,
        measured: MeasurementSet,
        set_aside: dict[str, str],
    ) -> tuple[Solution, Linearisation, Floats]:
        solution, unknowns = self._solution, self._unknowns
        assert solution is not None
        held = len(self._held.highs)
        values = np.concatenate([measured.values, np.ones(held)])
        weights = (
            np.concatenate([measured.sigmas(self._least_kva, set_aside), [_HELD_VOLTAGE_PU] * held]) ** -2
        )
        linear = self._linearised(solution, unknowns, measured)
        if self._modelled and self._modelled[0] == measured.shape:
            modelled = self._modelled[1]
        else:
            modelled = self._modelled_at(solution, measured)
        moved = controls_of(unobserved.placed(known, unknowns[self._levels.stop :])) - controls_of(
            solution.point
        )
        modelled = modelled + self._control_jacobian @ moved
        for iteration in range(_ITERATIONS):
            change = self._step(unknowns, self._jacobian, weights, values - modelled)
            if iteration and (abs(change) < _SETTLED * self._sigma).all():
                break
            unknowns = unknowns + change
            point = unobserved.placed(
                replace(known, source_pu=float(unknowns[0])), unknowns[self._levels.stop :]
            )
            solution = self._flow.solve(self.with_levels(point, unknowns[self._levels]), solution, 1e-5)
            linear = self._linearised(solution, unknowns, measured)
            modelled = self._modelled_at(solution, measured)
        self._solution, self._unknowns, self._modelled = solution, unknowns, (measured.shape, modelled)
        return solution, linear, modelled

    def _modelled_at(self, solution: Solution, measured: MeasurementSet) -> Floats:
        modelled = measured.modelled(solution)
        return np.append(modelled, self._held.modelled_pu(solution)) if len(self._held.highs) else modelled

    def _step(self, unknowns: Floats, jacobian: Floats, weights: Floats, residuals: Floats) -> Floats:
        """One Gauss-Newton step. An unknown that would pass its bound is held there."""
        usual = self._usual.copy()
        usual[0], usual[self._levels] = (
            unknowns[0],
            (unknowns[self._levels].reshape(2, -1) @ self._zone_shares).mean(),
        )
        weighted = jacobian.T * weights
        curvature = weighted @ jacobian + self._prior_precision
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

    def _linearised(self, solution: Solution, unknowns: Floats, measured: MeasurementSet) -> Linearisation:
        """The last linearisation, for as long as the feeder stays near where it was made."""
        last, levels = self._linear, unknowns[self._levels]
        if last and self._is_near(last, solution, levels):
            if last.shape == measured.shape:
                return last
            slopes, levels = last.slopes, last.levels
        else:
            slopes = self._flow.linearize(solution, self.groups)
            self._customer_slopes = slopes.customer_pu @ self._directions
        jacobian = measured.jacobian(slopes)
        jacobian = np.vstack([jacobian, self._held.jacobian(slopes)])
        self._jacobian, self._control_jacobian = (
            jacobian @ self._directions,
            jacobian[:, slopes.variables.controls],
        )
        self._linear = Linearisation(
            slopes, levels, measured.shape, jacobian[:, slopes.variables.source_pu.start :]
        )
        return self._linear

    def _is_near(self, last: Linearisation, solution: Solution, levels: Floats) -> bool:
        there = last.slopes.solution
        return bool(
            abs(solution.point.steps - there.point.steps).max(initial=0) < 0.5
            and (abs(levels - last.levels).reshape(2, -1) @ self._zone_shares).max() < _LINEAR_LEVEL
            and abs(solution.magnitudes_pu - there.magnitudes_pu).max() < _LINEAR_PU
        )

    def _start(self, known: OperatingPoint, unobserved: Unobserved) -> None:
        """Begin anew from one level for all loads, after a change of the layout or of what is heard."""
        network = self._flow.network
        level = float(known.load_scale.mean()) if self._solution else _FIRST_GUESS_LEVEL
        point = replace(known, load_scale=np.full(len(network.loads), level), load_kvar_scale=None)
        solution = self._solution = self._flow.solve(unobserved.placed(point, unobserved.usual))
        if known.closed != self._layout:
            self._lay_out(solution)
        levels = 2 * len(self._zone_shares)
        self._levels = slice(1, 1 + levels)
        self._usual = np.concatenate([[known.source_pu], np.full(levels, level), unobserved.usual])
        free = np.full(1 + levels, np.inf)
        self._bounds = np.array([np.append(-free, unobserved.least), np.append(free, unobserved.most)])
        self._sigma = np.concatenate([[_SUPPLY_PU], np.full(levels, _COMMON_LEVEL), unobserved.sigma])
        kinds = np.kron(np.eye(2), np.ones((levels // 2,) * 2))
        of_levels = _COMMON_LEVEL**2 + _KVAR_FROM_KW_LEVEL**2 * kinds + _ZONE_LEVEL**2 * np.eye(levels)
        self._prior_precision = np.linalg.inv(
            block_diag(_SUPPLY_PU**2, of_levels, np.diag(unobserved.sigma**2))
        )
        controls, extra = unobserved.directions.shape
        self._directions = np.block(
            [
                [np.zeros((controls, 1 + levels)), unobserved.directions],
                [np.eye(1 + levels), np.zeros((1 + levels, extra))],
            ]
        )
        self._held = unobserved.held

        slopes = self._flow.linearize(solution)
        by_supply = _FITTED_SUPPLY_PU * slopes.magnitudes_pu[:, slopes.variables.source_pu]
        by_device = slopes.magnitudes_pu[:, slopes.variables.controls] @ unobserved.directions
        self._correction.lay_out(
            self._error, np.hstack([by_supply, _FITTED_SHARE * by_device * unobserved.sigma])
        )
        self._unknowns, self._unobserved, self._linear, self._modelled = self._usual, unobserved, None, None
        self._layout = known.closed

    def _lay_out(self, solution: Solution) -> None:
        """Give the loads behind each power meter, phase by phase, a zone of their own."""
        model, network = self._model, self._flow.network
        self.paths = SupplyPaths(solution)
        heads = {
            int(node) for meter in model.meters.values() if model.sees_flow(meter) for node in meter.highs
        }
        self._error = ModelError(self._flow, self.paths, heads)
        zone = self.zone_of_node = self.paths.zones(heads)
        keys = [
            frozenset(int(zone[n]) for n in load.nodes if n != GROUND and network.is_phase[n])
            for load in network.loads
        ]
        number = {key: index for index, key in enumerate(dict.fromkeys(keys))}
        self.zone_of_load = np.array([number[key] for key in keys], dtype=int)
        members = np.eye(len(number))[self.zone_of_load]
        self.groups = np.hstack([members, 1j * members])
        zone_kva = members.T @ np.array([abs(complex(load.kw, load.kvar)) for load in network.loads]) + 1e-9
        self._zone_shares = zone_kva / zone_kva.sum()
        self._least_kva = _LEAST_POWER_SHARE * float(zone_kva.sum())
