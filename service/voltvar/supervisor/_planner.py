"""From an estimate and a forecast to a plan, with all that planning remembers between them."""

import math

import numpy as np

from voltvar.control.guidance import Plan
from voltvar.grid.flow import PowerFlow
from voltvar.optimize.objective import Objective
from voltvar.supervisor._baseline import Baseline
from voltvar.supervisor._constraints import ConstraintFinder
from voltvar.supervisor._controls import Controls
from voltvar.supervisor._dispatch import Dispatch
from voltvar.supervisor._forecast import Forecast
from voltvar.supervisor._guides import make_plan
from voltvar.supervisor._pricing import OperationsAccount, Tariff
from voltvar.supervisor._search import StepSearch
from voltvar.supervisor._state_estimation import StateEstimate, StateEstimator
from voltvar.supervisor._summary import out_of_band_kw
from voltvar.supervisor._verification import decide
from voltvar.supervisor.messages import Request, plan_lifetime_s
from voltvar.supervisor.site_model import SiteModel

_ENERGY_REPORTED_EVERY_S = 6 * 3600.0
_LONGEST_GAP_S = 900.0
_NOTABLE_SHARE = 0.001
# Where steps and vars leave a customer this far above the limit, PV is curtailed, however small the customer.
_CURED_FROM_PU = 0.003


class Planner:
    def __init__(self, model: SiteModel, flow: PowerFlow, estimator: StateEstimator) -> None:
        assert model.site.supervisor is not None
        self._model, self._flow, self._estimator = model, flow, estimator
        self._settings = model.site.supervisor
        self.baseline = Baseline(model)
        self.objective = Objective(0.0, 1.0)
        """That of the last plan."""
        self._tariff, self._account = Tariff(model.site), OperationsAccount(model.site)
        self._constraints, self._search = ConstraintFinder(model), StepSearch()
        self._last: Plan | None = None
        self._counted_s = self._counting_from_s = math.inf
        self._energy_kwh = np.zeros(3)

    def plan(self, request: Request, state: StateEstimate, forecast: Forecast) -> Plan:
        """Raises NoSolutionError if a scenario has no power flow solution."""
        model, solution, search = self._model, state.solution, self._search
        self.baseline.follow(request, state)
        self._account.record(request, self.baseline.operations, self._last)
        request = self._account.without_excused(request)
        # Inverters carry the quick changes where they can, and the taps then have no need of more budget.
        least_budget = 0.0 if self._last and self._last.generators else self._account.least_budget
        controls = Controls(
            model, request, state.slopes.variables, self._estimator.zone_of_node, least_budget
        )
        load_kw = float(abs(solution.load_kw).sum())
        share_outside = out_of_band_kw(model.site, state, state.customers.voltage_pu) / max(load_kw, 1e-9)
        drawn_kw = solution.load_kw.sum() + solution.loss_kw - solution.point.generator_kw.sum()
        self.objective = self._tariff.objective(request.now_s, float(drawn_kw), share_outside)
        constraints = self._constraints.find(request, state, controls)
        dispatch = Dispatch(
            model, self._flow, self._estimator, state, forecast, controls, self.objective, constraints
        )
        search.now_s, search.patience_h = request.now_s, self._account.patience_h(controls)
        search.retreat = controls.steps_to(self.baseline.positions, request)
        wear_weight = self._settings.wear_weight * self._account.wear_factor
        curing = self._is_curtailing() and dispatch.cure_overvoltage()
        decision = decide(dispatch, wear_weight, search)
        highest_pu = decision.final.watched_pu[0].max(initial=0.0)
        if not curing and highest_pu > dispatch.limits_pu[1] + _CURED_FROM_PU and dispatch.cure_overvoltage():
            decision = decide(dispatch, wear_weight, search)
        expires_s = request.now_s + plan_lifetime_s(self._settings.period_s)
        self._last = make_plan(model, request, dispatch, decision, expires_s)
        return self._last

    def _is_curtailing(self) -> bool:
        guides = self._last.generators if self._last else {}
        return any(
            unit.kind == "pv" and unit.id in guides and guides[unit.id].p_pct < 100
            for unit in self._model.site.generators
        )

    def energy_warning(self, now_s: float, state: StateEstimate) -> str | None:
        """Call it after each plan. Now and then it says that least losses is costing energy."""
        if self._settings.objective != "losses":
            return None
        hours = min(max(now_s - self._counted_s, 0.0), _LONGEST_GAP_S) / 3600
        self._energy_kwh += hours * np.array([*self.baseline.extra_kw(state), state.solution.load_kw.sum()])
        self._counted_s, self._counting_from_s = now_s, min(self._counting_from_s, now_s)
        if (span_s := now_s - self._counting_from_s) < _ENERGY_REPORTED_EVERY_S:
            return None
        saved_loss_kwh, saved_load_kwh, load_kwh = self._energy_kwh
        self._energy_kwh, self._counting_from_s = np.zeros(3), now_s
        if (more_kwh := -saved_loss_kwh - saved_load_kwh) <= _NOTABLE_SHARE * abs(load_kwh):
            return None
        return (
            f"by the model, the last {span_s / 3600:.0f} hours drew {more_kwh:.0f} kWh more energy than "
            f"under the relays alone, as the loads take more at a higher voltage; the losses "
            f"changed by {-saved_loss_kwh:+.0f} kWh. Set `objective: energy` to draw less"
        )
