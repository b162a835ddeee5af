"""When the hours ahead are planned, and the switching proposal that comes of it."""

import math
from dataclasses import replace

from voltvar.control.guidance import Plan, Proposal
from voltvar.errors import NoSolutionError
from voltvar.grid.flow import PowerFlow
from voltvar.optimize.objective import Objective
from voltvar.supervisor._dispatch import scenario_points
from voltvar.supervisor._forecast import Forecaster
from voltvar.supervisor._horizon import AHEAD_S, Horizon, plan_horizon
from voltvar.supervisor._state_estimation import StateEstimate, StateEstimator
from voltvar.supervisor._switching import order_switching
from voltvar.supervisor.messages import Estimate, Outlook, Request, plan_lifetime_s
from voltvar.supervisor.site_model import SiteModel

_EVERY_S = 900.0
_SHARE_OF_A_PLANS_LIFE = 0.1
_MOST_SHARE_OF_A_PLANS_LIFE = 0.4
_LEAST_REAL_GAP_S = 30.0
_LEAST_LIMIT_S = 1.5


class LookAhead:
    def __init__(
        self, model: SiteModel, flow: PowerFlow, estimator: StateEstimator, forecaster: Forecaster
    ) -> None:
        assert model.site.supervisor is not None
        self._model, self._flow, self._settings = model, flow, model.site.supervisor
        self._estimator, self._forecaster = estimator, forecaster
        self._lifetime_s = plan_lifetime_s(self._settings.period_s)
        # A plant that runs faster than real time waits for this, and so is asked to less often.
        speed = max(model.site.plant.speed if model.site.plant else 1.0, 1.0)
        self._every_s = max(_EVERY_S, _LEAST_REAL_GAP_S * speed)
        self._limit_s = max(self._lifetime_s * _SHARE_OF_A_PLANS_LIFE / speed, _LEAST_LIMIT_S)
        self._longest_s = self._lifetime_s * _MOST_SHARE_OF_A_PLANS_LIFE / speed
        self._horizon: Horizon | None = None
        self._due_s: float | None = None
        self._situation: object = None

    @property
    def outlook(self) -> tuple[Outlook, ...]:
        return self._horizon.outlook if self._horizon else ()

    def outlook_from(self, request: Request, plan: Plan, estimate: Estimate) -> tuple[Outlook, ...]:
        """This hour is the plan in force, whatever the day planner would do with it. Each later hour adds
        the change that the day planner expects from now. A switch moves only by a proposal."""
        if not (hours := self.outlook):
            return ()
        standing = {
            name: each.position for name, each in request.standings.items() if each.position is not None
        }
        planned = (
            standing | {name: guide.to_position for name, guide in plan.taps.items()} | dict(plan.modules)
        )
        ranges = {spec.id: spec.positions for spec in self._model.site.stepped()}
        first, anchored = hours[0], []
        for hour in hours:
            positions = {}
            for name, at in first.positions.items():
                lowest, highest = ranges[name]
                positions[name] = min(max(planned.get(name, at) + hour.positions[name] - at, lowest), highest)
            figures = {
                key: getattr(hour, key) - getattr(first, key) + getattr(estimate, key)
                for key in ("load_kw", "loss_kw", "lowest_pct", "highest_pct")
            }
            anchored.append(replace(hour, positions=positions, **figures))
        return tuple(anchored)

    def update(
        self, request: Request, state: StateEstimate, objective: Objective | None = None
    ) -> str | None:
        """Plan if it is due, and anyone is to see it or a switch could act on it. Returns any trouble."""
        may_switch = bool(self._model.site.switches) and self._settings.switching == "auto"
        situation = (state.solution.point.closed, [each.available for each in request.standings.values()])
        if self._due_s is None:
            # The first plan goes out at once, and the slower look ahead follows with the second.
            self._due_s = request.now_s
            return None
        if not (request.wants_picture or may_switch) or (
            request.now_s < self._due_s and situation == self._situation
        ):
            return None
        self._due_s, self._situation = request.now_s + self._every_s, situation
        hours = scenario_points(
            self._estimator, state, [self._forecaster.ahead(ahead_s) for ahead_s in AHEAD_S]
        )
        # A simulation waits for its supervisor, and must not depend on the speed of the machine.
        limit_s = self._limit_s if request.wants_picture else math.inf
        objective = objective or Objective(0.0, self._settings.prices.operation / self._settings.prices.kwh)
        price_kwh = objective.operation_kwh * self._settings.wear_weight
        try:
            self._horizon = plan_horizon(
                self._model, request, hours, price_kwh, limit_s, objective.load_weight > 0.5
            )
        except NoSolutionError as error:
            self._horizon = None
            return f"there is no plan for the hours ahead: {error}"
        if self._horizon.cut_short and self._limit_s < self._longest_s:
            # A busy machine must not hide a better layout until the next look.
            self._limit_s = min(2 * self._limit_s, self._longest_s)
            self._due_s = request.now_s + self._lifetime_s
        if self._horizon.layout != state.solution.point.closed and not self.proposals(request, state):
            return "another switch layout would be better, but every first step towards it breaks a limit"
        return None

    def proposals(self, request: Request, state: StateEstimate) -> list[Proposal]:
        """Checked anew at every request, so that an operator never approves an order that has gone stale."""
        horizon, closed = self._horizon, state.solution.point.closed
        if horizon is None or horizon.layout == closed:
            return []
        if (order := order_switching(self._model, self._flow, state, horizon.layout)) is None:
            return []
        summary = ", then ".join(f"{'close' if close else 'open'} {name}" for name, close in order.steps)
        whole = len(order.steps) == sum(a != b for a, b in zip(horizon.layout, closed, strict=True))
        measure = "energy drawn" if horizon.of_energy else "losses"
        benefit = (
            f"{'It' if whole else 'It leads towards a layout that'} changes the {measure} by "
            f"{-horizon.saving_kwh:+.0f} kWh over the next {len(AHEAD_S)} hours. "
            "Every step was checked by AC power flow"
        )
        return [
            Proposal.of(order, summary[0].upper() + summary[1:], benefit, request.now_s + self._lifetime_s)
        ]
