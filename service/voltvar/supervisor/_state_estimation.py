"""State estimation for a model that is expected to be wrong.

    customer's voltage = h(x) + e +- sigma

`_fit` finds the loads and the supply, `x`, by weighted least squares on the power flow `h`. `_correction`
turns what is left at the meters into the model's error `e` at every customer, and its uncertainty.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from voltvar.errors import NoSolutionError
from voltvar.grid.flow import PowerFlow, Sensitivities, Solution
from voltvar.grid.model_error import ModelError
from voltvar.grid.network import Floats, Layout, OperatingPoint
from voltvar.grid.supply_paths import SupplyPaths
from voltvar.supervisor._correction import Correction, CustomerEstimate
from voltvar.supervisor._fit import LeastSquares, Linearisation, LoadZones
from voltvar.supervisor._measurements import MeasurementSet, channels_of
from voltvar.supervisor._unobserved import Observer, Unobserved
from voltvar.supervisor.messages import Request
from voltvar.supervisor.site_model import SiteModel

__all__ = ["CustomerEstimate", "Linearisation", "StateEstimate", "StateEstimator"]

# What the fit leaves uncertain: of the supply, and of each unobserved device's own prior.
_FITTED_SUPPLY_PU = 0.02
_FITTED_SHARE = 0.1
_FIRST_GUESS_LEVEL = 0.5
_MOST_FITS = 3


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
        self._observer, self._correction = Observer(model, flow), Correction(model)
        self._layout: Layout | None = None
        self._fit: LeastSquares | None = None

    def estimate(self, request: Request) -> StateEstimate:
        """Raises NoSolutionError if the model cannot be made to carry what the meters show."""
        measured = MeasurementSet(self._model, request.readings)
        try:
            return self._estimate(request, measured)
        except NoSolutionError:
            self._fit = None
            raise

    def with_levels(self, point: OperatingPoint, levels: Floats) -> OperatingPoint:
        """`levels` may have a column for each case."""
        return self._zones.with_levels(point, levels)

    def save(self) -> dict[str, Any]:
        return self._correction.save()

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        """Takes all of it, or raises and takes none."""
        correction = Correction(self._model)
        correction.restore(saved, saved_s)
        self._correction, self._fit = correction, None

    def _estimate(self, request: Request, measured: MeasurementSet) -> StateEstimate:
        correction, fit = self._correction, self._fit
        known, unobserved = self._observer.read(
            request, fit.solution.point if fit else self._flow.network.start
        )
        if fit is None or known.closed != self._layout or unobserved is not fit.unobserved:
            fit = self._fit = self._start(known, unobserved, measured)
        voltages = slice(len(measured.channels))
        # A meter that turns out odd has already bent the fit, which is then made again without it.
        for _ in range(_MOST_FITS):
            set_aside = correction.odd_meters
            modelled = fit.fit(known, measured, set_aside)
            level = float(self._zones.mean(fit.levels)[0])
            screening = correction.screen(
                measured.channels, measured.values[voltages], modelled[voltages], level
            )
            if correction.odd_meters.keys() == set_aside.keys():
                break
        fitted = (fit.customer_slopes, fit.unknowns)
        bias_pu, customers = correction.correct(
            request.now_s, fit.solution, level, request.bellwethers, fitted
        )
        gaps_pct, keys = 100 * abs(correction.residuals_pu), channels_of(self._model).keys
        return StateEstimate(
            fit.solution,
            fit.linear,
            fit.levels,
            bias_pu,
            keys[correction.used[gaps_pct.argmax()]][0] if len(gaps_pct) else None,
            float(gaps_pct.max(initial=0.0)),
            customers,
            correction.odd_meters,
            screening.disagreement,
        )

    def _start(self, known: OperatingPoint, unobserved: Unobserved, measured: MeasurementSet) -> LeastSquares:
        """Begin anew from one level for all loads, after a change of the layout or of what is heard."""
        level = float(known.load_scale.mean()) if self._fit else _FIRST_GUESS_LEVEL
        point = replace(known, load_scale=np.full(len(known.load_scale), level), load_kvar_scale=None)
        solution = self._flow.solve(unobserved.placed(point, unobserved.usual))
        if known.closed != self._layout:
            self._lay_out(solution, measured.by_phase)
        fit = LeastSquares(self._flow, self._zones, unobserved, solution, level)
        slopes_pu, variables = fit.linear.slopes.magnitudes_pu, fit.linear.slopes.variables
        by_supply = _FITTED_SUPPLY_PU * slopes_pu[:, variables.source_pu]
        by_device = (
            _FITTED_SHARE * unobserved.sigma * (slopes_pu[:, variables.controls] @ unobserved.directions)
        )
        self._correction.lay_out(self._error, np.hstack([by_supply, by_device]))
        return fit

    def _lay_out(self, solution: Solution, by_phase: bool) -> None:
        model = self._model
        heads = {
            int(node) for meter in model.meters.values() if model.sees_flow(meter) for node in meter.highs
        }
        self.paths = SupplyPaths(solution)
        self._error = ModelError(self._flow, self.paths, heads, by_phase)
        zones = self._zones = LoadZones(self.paths, heads)
        self.zone_of_node, self.zone_of_load, self.groups = zones.of_node, zones.of_load, zones.groups
        self._layout = solution.point.closed
