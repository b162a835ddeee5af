"""From an estimate and a forecast to a plan, with all that planning remembers between them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from voltvar.control.guidance import Plan
from voltvar.grid.flow import PowerFlow
from voltvar.optimize.objective import Objective
from voltvar.supervisor._accounts import OperationsAccount, OutOfBandAccount
from voltvar.supervisor._baseline import Baseline
from voltvar.supervisor._constraints import ConstraintFinder
from voltvar.supervisor._controls import Controls
from voltvar.supervisor._dispatch import Dispatch
from voltvar.supervisor._forecast import Forecast
from voltvar.supervisor._guides import make_plan
from voltvar.supervisor._hidden_load import HiddenLoad
from voltvar.supervisor._search import StepSearch
from voltvar.supervisor._state_estimation import StateEstimate, StateEstimator
from voltvar.supervisor._summary import out_of_band_kw
from voltvar.supervisor._tariff import Tariff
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
        self._outside, self._hidden = OutOfBandAccount(), HiddenLoad()
        self._constraints, self._search = ConstraintFinder(model), StepSearch()
        self._last: Plan | None = None
        self._counted_s = self._counting_from_s = math.inf
        self._energy_kwh = np.zeros(3)

    def plan(self, request: Request, state: StateEstimate, forecast: Forecast) -> Plan:
        """Raises NoSolutionError if a scenario has no power flow solution."""
        model, search = self._model, self._search
        self.baseline.follow(request, state)
        self._account.record(request, self.baseline.sure_operations, self._last)
        request = self._account.without_excused(request)
        # Inverters carry the quick changes where they can, and the taps then have no need of more budget.
        least_budget = 0.0 if self._last and self._last.generators else self._account.least_budget
        controls = Controls(
            model, request, state.slopes.variables, self._estimator.zone_of_node, least_budget
        )
        self.objective = self._objective(request.now_s, state)
        constraints = self._constraints.find(request, state, controls)
        priced = (self.objective, constraints, self._hidden.gradient_kw(request.now_s, state))
        dispatch = Dispatch(model, self._flow, self._estimator, state, forecast, controls, *priced)
        search.now_s, search.patience_h = request.now_s, self._account.patience_h(controls)
        search.retreat = controls.steps_to(self.baseline.positions, request)
        search.wear_factor, wear_weight = self._account.wear_factor, self._settings.wear_weight
        curing = self._is_curtailing() and dispatch.cure_overvoltage()
        decision = decide(dispatch, wear_weight, search)
        highest_pu = decision.final.watched_pu[0].max(initial=0.0)
        if not curing and highest_pu > dispatch.limits_pu[1] + _CURED_FROM_PU and dispatch.cure_overvoltage():
            decision = decide(dispatch, wear_weight, search)
        expires_s = request.now_s + plan_lifetime_s(self._settings.period_s)
        self._last = make_plan(model, request, dispatch, decision, expires_s)
        return self._last

    def save(self, now_s: float) -> dict[str, Any]:
        return {
            "relays": self.baseline.positions,
            "operations": self._account.save(),
            "out_of_band": self._outside.save(),
            "peaks": self._tariff.save(now_s),
            "profile": self._search.profile.save(now_s),
        }

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        """Call it before the first plan."""
        self.baseline.restore(saved["relays"])
        self._account.restore(saved["operations"])
        self._outside.restore(saved["out_of_band"])
        self._tariff.restore(saved["peaks"], saved_s)
        self._search.profile.restore(saved["profile"], saved_s)

    def _objective(self, now_s: float, state: StateEstimate) -> Objective:
        solution, outside = state.solution, self._outside
        load_kw = max(float(abs(solution.load_kw).sum()), 1e-9)
        ours_kw = out_of_band_kw(self._model.site, state, state.customers.voltage_pu)
        outside.record(now_s, ours_kw / load_kw, self.baseline.out_of_band_kw / load_kw)
        drawn_kw = solution.load_kw.sum() + solution.loss_kw - solution.point.generator_kw.sum()
        priced = self._tariff.objective(now_s, float(drawn_kw))
        return replace(priced, share_outside=outside.share_outside, out_of_band_factor=outside.factor)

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
