"""One request in, one piece of advice out."""

import hashlib
import math

import numpy as np

from voltvar.control.generator import sun_margin_kw
from voltvar.control.guidance import Plan, Proposal
from voltvar.daemon.messages import Advice, Estimate, Request
from voltvar.daemon.supervision import plan_lifetime_s
from voltvar.daemon.supervisor.binding import Binding
from voltvar.daemon.supervisor.estimator import Estimator, State
from voltvar.daemon.supervisor.forecast import Forecaster
from voltvar.daemon.supervisor.guides import make_plan
from voltvar.daemon.supervisor.horizon import AHEAD_S, Horizon, plan_horizon
from voltvar.daemon.supervisor.levers import Levers
from voltvar.daemon.supervisor.picture import Picture
from voltvar.daemon.supervisor.planning import STEP_PRICE_KWH, decide
from voltvar.daemon.supervisor.review import review
from voltvar.daemon.supervisor.situation import Situation, scenario_points
from voltvar.daemon.supervisor.switching import order_switching
from voltvar.errors import NoSolutionError
from voltvar.grid.flow import PowerFlow
from voltvar.grid.network import Floats
from voltvar.grid.read import read_network
from voltvar.site.schema import Site

_LIVE_PU = 0.5
_HORIZON_EVERY_S = 900.0
_HORIZON_TIME_SHARE = 0.1
# Once it has disagreed, the model is trusted again only within this share of the limit.
_AGREES_AGAIN = 0.75


class Supervisor:
    """The model's own daily shapes are never read: they would be a look at the future."""

    def __init__(self, site: Site) -> None:
        assert site.supervisor is not None
        self._settings = site.supervisor
        self._binding = Binding(site, read_network(site.supervisor.circuit))
        self._flow = PowerFlow(self._binding.network)
        self._estimator = Estimator(self._binding, self._flow)
        self._forecaster = Forecaster()
        self._plan: Plan | None = None
        self._disagreed = False
        self._picture = Picture(self._binding)
        self._horizon: Horizon | None = None
        self._horizon_due_s = -math.inf
        self._horizon_situation: object = None
        self._planned_before = False

    def advise(self, request: Request) -> Advice:
        try:
            return self._advise(request)
        except NoSolutionError as error:
            self._plan = None
            return Advice(disagreement=f"the model cannot be fitted to the meters: {error}")

    def _advise(self, request: Request) -> Advice:
        state = self._estimator.estimate(request)
        estimate = self._summary(state)
        limit_pct = self._settings.max_disagreement_pct * (_AGREES_AGAIN if self._disagreed else 1)
        self._disagreed = state.disagreement_pct > limit_pct
        if self._disagreed:
            self._plan = None
            told = f"the model is {state.disagreement_pct:.1f}% off the voltage at {state.worst_meter}"
            return Advice(
                disagreement=told,
                estimate=estimate,
                picture=self._picture.of(state) if request.wants_picture else None,
            )

        point = state.solution.point
        self._forecaster.remember(
            request.now_s, estimate.load_kw, float(point.source_pu), self._sun_kw(state)
        )
        levers = Levers(self._binding, request, state.slopes.variables, self._estimator.zone_of_node)
        situation = Situation(
            self._binding, self._flow, self._estimator, state, self._forecaster.forecast(), levers
        )
        decision = decide(situation, self._settings.wear_weight)
        expires_s = request.now_s + plan_lifetime_s(self._settings.period_s)
        self._plan = make_plan(self._binding, request, situation, decision, expires_s)
        proposals, notes = self._review(request)
        self._look_ahead(request, state, notes)
        return Advice(
            self._plan,
            (*proposals, *self._switching(request, state)),
            tuple(notes),
            estimate=estimate,
            outlook=self._horizon.outlook if self._horizon else (),
            picture=self._picture.of(state) if request.wants_picture else None,
        )

    def _review(self, request: Request) -> tuple[list[Proposal], list[tuple[str | None, str]]]:
        proposals: list[Proposal] = []
        notes: list[tuple[str | None, str]] = []
        site = self._binding.site
        for spec in site.tap_changers:
            if spec.id in request.minutes:
                found = review(site, spec, request.settings[spec.id], request.minutes[spec.id], request.now_s)
                if isinstance(found, Proposal):
                    proposals.append(found)
                else:
                    notes.append((spec.id, found))
        return proposals, notes

    def _look_ahead(self, request: Request, state: State, notes: list[tuple[str | None, str]]) -> None:
        """Plan the hours ahead, if anyone is to see them or a switch could act on them."""
        settings = self._settings
        may_switch = bool(self._binding.site.switches) and settings.switching == "auto"
        situation = (state.solution.point.closed, [each.available for each in request.standings.values()])
        due = request.now_s >= self._horizon_due_s or situation != self._horizon_situation
        # The first plan goes out at once, and the slower look ahead follows with the second.
        if not (due and self._planned_before and (request.wants_picture or may_switch)):
            self._planned_before = True
            return
        self._horizon_due_s, self._horizon_situation = request.now_s + _HORIZON_EVERY_S, situation
        scenarios = [self._forecaster.ahead(ahead_s) for ahead_s in AHEAD_S]
        hours = scenario_points(self._estimator, state, scenarios)
        # A simulation waits for its supervisor, and must not depend on the speed of the machine.
        limit_s = (
            plan_lifetime_s(settings.period_s) * _HORIZON_TIME_SHARE if request.wants_picture else math.inf
        )
        try:
            self._horizon = plan_horizon(
                self._binding, request, hours, STEP_PRICE_KWH * settings.wear_weight, limit_s
            )
        except NoSolutionError as error:
            self._horizon = None
            notes.append((None, f"there is no plan for the hours ahead: {error}"))

    def _switching(self, request: Request, state: State) -> list[Proposal]:
        """Checked anew at every request, so that an operator never approves an order that has gone stale."""
        horizon = self._horizon
        if horizon is None or horizon.layout == state.solution.point.closed:
            return []
        order = order_switching(self._binding, self._flow, state, horizon.layout)
        if order is None:
            return []
        summary = ", then ".join(f"{'close' if close else 'open'} {name}" for name, close in order.steps)
        whole = len(order.steps) == sum(
            a != b for a, b in zip(horizon.layout, state.solution.point.closed, strict=True)
        )
        benefit = (
            f"{'It' if whole else 'It leads towards a layout that'} changes the losses by "
            f"{-horizon.saving_kwh:+.0f} kWh over the next {len(AHEAD_S)} hours. "
            "Every step was checked by AC power flow"
        )
        name = "switch-" + hashlib.sha256(repr(order).encode()).hexdigest()[:12]
        expires_s = request.now_s + plan_lifetime_s(self._settings.period_s)
        return [Proposal(name, summary[0].upper() + summary[1:], benefit, expires_s, order)]

    def _sun_kw(self, state: State) -> Floats:
        """What each PV unit could give: what it gives, or somewhat more if it is held at a ceiling."""
        network = self._binding.network
        solar = np.array([each.kind == "pvsystem" for each in network.generators], dtype=bool)
        sun_kw = np.maximum(state.solution.point.generator_kw, 0.0) * solar
        for spec in self._binding.site.generators:
            guide, index = self._plan and self._plan.generators.get(spec.id), self._binding.index[spec.id]
            margin_kw = sun_margin_kw(spec, sun_kw[index])
            if guide and solar[index] and sun_kw[index] + margin_kw > spec.rated_kw * guide.p_pct / 100:
                sun_kw[index] = min(sun_kw[index] + 5 * margin_kw, spec.rated_kw)
        return np.asarray(sun_kw)

    def _summary(self, state: State) -> Estimate:
        solution, (nodes, owners) = state.solution, self._binding.network.load_phases
        voltages_pct = 100 * (solution.magnitudes_pu + state.bias_pu)[nodes]
        live = solution.magnitudes_pu[nodes] > _LIVE_PU
        low_pct, high_pct = self._binding.site.voltage_limits_pct
        outside = np.unique(owners[live & ((voltages_pct < low_pct) | (voltages_pct > high_pct))])
        return Estimate(
            float(solution.loss_kw),
            float(solution.load_kw.sum()),
            float(solution.load_kw[outside].sum()),
            float(voltages_pct[live].min(initial=np.inf) if live.any() else 0.0),
            float(voltages_pct[live].max(initial=0.0)),
            float(state.disagreement_pct),
        )
