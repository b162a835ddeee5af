"""The feeder's state from its meters: loads by zone and phase, the supply voltage, and the model's bias."""

from dataclasses import dataclass, field, replace

import numpy as np

from voltvar.errors import NoSolutionError
from voltvar.grid.flow import PowerFlow, Sensitivities, Solution
from voltvar.grid.network import GROUND, Floats, Layout, Mask, OperatingPoint
from voltvar.supervisor._measurements import MeasurementSet
from voltvar.supervisor._paths import SupplyPaths
from voltvar.supervisor.messages import Request
from voltvar.supervisor.site_model import SiteModel

# What is believed before any reading, as standard deviations.
_COMMON_LEVEL = 1.0
_ZONE_LEVEL = 0.25
_SUPPLY_PU = 0.1
_LEAST_POWER_SHARE = 0.001
_BIAS_NOISE_PU = 2e-5
_BIAS_MEMORY = 0.5
_ITERATIONS = 8
_SETTLED_LEVEL = 0.03
_LINEAR_PU = 0.015
_LINEAR_LEVEL = 0.04
_FIRST_GUESS_LEVEL = 0.5


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The model linearised at some load levels, and the slopes there of readings of a given shape."""

    slopes: Sensitivities
    levels: Floats
    shape: object
    jacobian: Floats


@dataclass(frozen=True, eq=False)
class CustomerEstimate:
    """Each array has a row for each of `network.customers`."""

    voltage_pu: Floats
    bias_pu: Floats
    """What to add to the model's voltage."""
    sigma_below_pu: Floats
    sigma_above_pu: Floats
    """The standard deviation of the true voltage about the estimate until the next plan, on each side."""
    at_risk_kw: Floats
    """What the row's whole load is likely to be drawing if its voltage turns out low."""
    watched: Mask
    """Whether it is fed."""


_NO_CUSTOMERS = CustomerEstimate(*np.zeros((5, 0)), np.zeros(0, dtype=bool))  # type: ignore[call-arg]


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
    customers: CustomerEstimate = field(default_factory=lambda: _NO_CUSTOMERS)

    @property
    def slopes(self) -> Sensitivities:
        return self.linear.slopes


class StateEstimator:
    def __init__(self, model: SiteModel, flow: PowerFlow) -> None:
        self._model = model
        self._flow = flow
        self._layout: Layout | None = None
        self._solution: Solution | None = None
        self._linear: Linearisation | None = None
        self._source_pu = float(flow.network.start.source_pu)
        self._residuals_pu: dict[tuple[str, int], float] = {}
        self._spreading: tuple[object, Floats] | None = None

    def estimate(self, request: Request) -> StateEstimate:
        """Raises NoSolutionError if the model cannot be made to carry what the meters show."""
        known = self._known(request)
        if known.closed != self._layout:
            self._lay_out(known)
        measured = MeasurementSet(self._model, request.readings)
        try:
            state = self._fit(known, measured)
        except NoSolutionError:
            self._layout = self._solution = None
            raise
        self._solution, self._levels = state.solution, state.levels
        self._source_pu = float(state.solution.point.source_pu)
        return state

    def with_levels(self, point: OperatingPoint, levels: Floats) -> OperatingPoint:
        """`levels` may have a column for each case."""
        zones = len(levels) // 2
        kw, kvar = levels[:zones][self.zone_of_load], levels[zones:][self.zone_of_load]
        return replace(point, load_scale=kw, load_kvar_scale=kvar)

    def _fit(self, known: OperatingPoint, measured: MeasurementSet) -> StateEstimate:
        """Gauss-Newton, drawn towards all zones keeping one level."""
        unknown = np.concatenate([[self._source_pu], self._levels])
        solution = self._solve(known, unknown, self._solution)
        for _ in range(_ITERATIONS):
            linear = self._linearised(solution, unknown[1:], measured)
            residuals, sigma = measured.residuals(solution, self._least_kva)
            weighted = linear.jacobian / sigma[:, None]
            levels = unknown[1:].reshape(2, -1) @ self._zone_kva / self._zone_kva.sum()
            usual = np.concatenate([[self._source_pu], np.repeat(levels, len(self._zone_kva))])
            gradient = weighted.T @ (residuals / sigma) + self._prior_precision @ (usual - unknown)
            change = np.linalg.solve(weighted.T @ weighted + self._prior_precision, gradient)
            unknown = unknown + change
            solution = self._solve(known, unknown, solution)
            if abs(change).max() < _SETTLED_LEVEL:
                break
        residuals_pu = measured.voltage_residuals(solution)
        worst = int(np.argmax(abs(residuals_pu)))
        bias_pu = self._bias(measured, residuals_pu)
        rows = solution.network.customers
        own_bias_pu, sigma_pu = bias_pu[rows.highs], np.full(len(rows.highs), 0.0015)
        voltage_pu, load_kw = solution.customer_pu + own_bias_pu, abs(solution.load_kw)[rows.owners]
        customers = CustomerEstimate(voltage_pu, own_bias_pu, sigma_pu, sigma_pu, load_kw, voltage_pu > 0.5)
        return StateEstimate(
            solution,
            linear,
            unknown[1:],
            bias_pu,
            measured.keys[worst][0],
            100 * abs(residuals_pu[worst]),
            customers,
        )

    def _linearised(self, solution: Solution, levels: Floats, measured: MeasurementSet) -> Linearisation:
        """The last linearisation, for as long as the feeder stays near where it was made."""
        if last := self._linear:
            here, there = solution.point, last.slopes.solution.point
            drift_pu = abs(solution.magnitudes_pu - last.slopes.solution.magnitudes_pu).max()
            drift = abs(levels - last.levels).reshape(2, -1) @ self._zone_kva / self._zone_kva.sum()
            unmoved = np.array_equal(here.taps, there.taps) and np.array_equal(here.steps, there.steps)
            if (
                unmoved
                and last.shape == measured.shape
                and drift_pu < _LINEAR_PU
                and drift.max() < _LINEAR_LEVEL
            ):
                return last
        slopes = self._flow.linearize(solution, self.groups)
        jacobian = measured.jacobian(slopes)[:, slopes.variables.source_pu.start :]
        self._linear = Linearisation(slopes, levels, measured.shape, jacobian)
        return self._linear

    def _solve(self, known: OperatingPoint, unknown: Floats, start: Solution | None) -> Solution:
        point = self.with_levels(replace(known, source_pu=float(unknown[0])), unknown[1:])
        return self._flow.solve(point, start, tolerance_pu=1e-5)

    def _bias(self, measured: MeasurementSet, residuals_pu: Floats) -> Floats:
        """Spread the meters' residuals over all nodes, by how much of their paths they share."""
        smooth = np.array(
            [
                _BIAS_MEMORY * self._residuals_pu.get(key, gap) + (1 - _BIAS_MEMORY) * gap
                for key, gap in zip(measured.keys, residuals_pu.tolist(), strict=True)
            ]
        )
        self._residuals_pu = dict(zip(measured.keys, smooth.tolist(), strict=True))
        if self._spreading is None or self._spreading[0] != measured.keys:
            shared = self.paths.shared_drop_pu(measured.highs)
            among = shared[measured.highs] + _BIAS_NOISE_PU * np.eye(len(smooth))
            self._spreading = (measured.keys, np.linalg.solve(among, shared.T).T)
        return np.asarray(self._spreading[1] @ smooth)

    def _known(self, request: Request) -> OperatingPoint:
        """The devices' positions and the generators' outputs. What is not heard from stays as it was."""
        model, network = self._model, self._flow.network
        site, last = model.site, self._solution.point if self._solution else network.start
        taps, steps, closed = last.taps.copy(), last.steps.copy(), np.array(last.closed)
        for specs, values in ((site.tap_changers, taps), (site.capacitors, steps), (site.switches, closed)):
            for spec in specs:
                if (position := request.standings[spec.id].position) is not None:
                    values[model.index[spec.id]] = model.model_position(spec, position)
        kw, kvar = last.generator_kw.copy(), last.generator_kvar.copy()
        heard = np.zeros(len(kw), dtype=bool)
        for unit in site.generators:
            reading, index = request.readings.get(unit.id), model.index[unit.id]
            if reading and reading.p_kw is not None:
                kw[index], kvar[index], heard[index] = reading.p_kw, reading.q_kvar or 0.0, True
        solar = np.array([each.kind == "pvsystem" for each in network.generators], dtype=bool)
        if (solar & heard).any() and (solar & ~heard).any():
            # PV that is not heard from is taken to have the same sun as the rest.
            rated_kw = np.array([each.rated_kw for each in network.generators])
            kw[solar & ~heard] = (
                rated_kw[solar & ~heard] * kw[solar & heard].sum() / rated_kw[solar & heard].sum()
            )
        layout = tuple(bool(each) for each in closed)
        return replace(last, taps=taps, steps=steps, closed=layout, generator_kw=kw, generator_kvar=kvar)

    def _lay_out(self, known: OperatingPoint) -> None:
        """Give the loads behind each power meter, phase by phase, a zone of their own."""
        network = self._flow.network
        level = float(known.load_scale.mean()) if self._solution else _FIRST_GUESS_LEVEL
        scale = np.full(len(network.loads), level)
        self._solution = self._flow.solve(replace(known, load_scale=scale, load_kvar_scale=None))
        self.paths = SupplyPaths(self._solution)
        heads = {
            int(node)
            for meter in self._model.meters.values()
            if self._model.sees_flow(meter)
            for node in meter.highs
        }
        zone = self.zone_of_node = self.paths.zones(heads)
        keys = [
            frozenset(int(zone[n]) for n in load.nodes if n != GROUND and network.is_phase[n])
            for load in network.loads
        ]
        number = {key: index for index, key in enumerate(dict.fromkeys(keys))}
        self.zone_of_load = np.array([number[key] for key in keys], dtype=int)
        members = np.eye(len(number))[self.zone_of_load]
        self.groups = np.hstack([members, 1j * members])
        self._zone_kva = (
            members.T @ np.array([abs(complex(load.kw, load.kvar)) for load in network.loads]) + 1e-9
        )
        self._least_kva = _LEAST_POWER_SHARE * float(self._zone_kva.sum())
        sigma = _COMMON_LEVEL**2 + _ZONE_LEVEL**2 * np.eye(len(number))
        covariance = np.zeros((1 + 2 * len(number),) * 2)
        covariance[0, 0] = _SUPPLY_PU**2
        covariance[1:, 1:] = np.kron(np.eye(2), sigma)
        self._prior_precision = np.linalg.inv(covariance)
        self._levels = np.full(2 * len(number), level)
        self._layout, self._linear, self._spreading, self._residuals_pu = known.closed, None, None, {}
