"""One request in, one piece of advice out."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from voltvar.control.generator import sun_margin_kw
from voltvar.control.guidance import Plan
from voltvar.errors import NoSolutionError
from voltvar.grid.flow import PowerFlow, Solution
from voltvar.grid.network import Floats, Network
from voltvar.grid.read import read_network
from voltvar.site.schema import Site
from voltvar.supervisor._forecast import Forecaster
from voltvar.supervisor._learnt import Learnt
from voltvar.supervisor._look_ahead import LookAhead
from voltvar.supervisor._planner import Planner
from voltvar.supervisor._renewal import Renewal
from voltvar.supervisor._retuning import Reviewer
from voltvar.supervisor._savings import SavingsEstimator
from voltvar.supervisor._state_estimation import StateEstimate, StateEstimator
from voltvar.supervisor._summary import summarise
from voltvar.supervisor.messages import Advice, Request
from voltvar.supervisor.site_model import SiteModel


class Drawing(Protocol):
    """Whatever shows the estimated state to an operator."""

    def of(self, solution: Solution, bias_pu: Floats) -> Mapping[str, Any]: ...


class Supervisor:
    """The model's own daily shapes are never read: they would be a look at the future."""

    def __init__(
        self, site: Site, drawing: Callable[[Site, Network], Drawing] | None = None, *, saves: bool = True
    ) -> None:
        """Without `saves`, its advice never carries what it has learnt."""
        assert site.supervisor is not None
        self._saves = saves
        self._settings = site.supervisor
        network, factor = read_network(site.supervisor.circuit), site.supervisor.cvr_factor
        self._model = SiteModel(site, network if factor is None else network.with_cvr(factor))
        self.warnings = [*network.warnings, *_load_warnings(site, network)]
        """What the engineer should know of the model, as sentences. They also go out with the first plan."""
        self._untold = list(self.warnings)
        self._flow = PowerFlow(self._model.network)
        self._estimator = StateEstimator(self._model, self._flow)
        self._forecaster = Forecaster()
        self._planner = Planner(self._model, self._flow, self._estimator)
        self._savings = SavingsEstimator(self._model, self._flow, self._estimator, self._planner.baseline)
        self._reviewer = Reviewer(site)
        self._renewal = Renewal()
        self._plan: Plan | None = None
        self._learnt = Learnt(network, self._estimator, self._forecaster, self._planner)
        self._drawing = drawing(site, self._model.network) if drawing else None
        self._look_ahead = LookAhead(self._model, self._flow, self._estimator, self._forecaster)

    def advise(self, request: Request) -> Advice:
        if renewed := self._renewal.renewed(request):
            return renewed
        try:
            advice = self._advise(self._renewal.with_unread(request))
        except NoSolutionError as error:
            self._plan = None
            return Advice(disagreement=f"the model cannot be fitted to the meters: {error}")
        self._renewal.remember(request, advice)
        return advice

    def _advise(self, request: Request) -> Advice:
        if restored := self._learnt.restore(request):
            self._untold.append(restored)
        state = self._estimator.estimate(request)
        estimate = summarise(self._model.site, state)
        if state.distrust:
            self._plan = None
            picture = self._picture(request, state)
            return Advice(disagreement=state.distrust, estimate=estimate, picture=picture)

        point = state.solution.point
        self._forecaster.remember(
            request.now_s, estimate.load_kw, float(point.source_pu), self._sun_kw(state)
        )
        forecast = self._forecaster.forecast(any(unit.commandable for unit in self._model.site.generators))
        self._plan = self._planner.plan(request, state, forecast)
        proposals, notes = self._reviewer.reviews(request)
        trouble = self._look_ahead.update(request, state, self._planner.objective)
        notes += [
            (None, text) for text in (trouble, self._planner.energy_warning(request.now_s, state)) if text
        ]
        notes += [(None, self._untold.pop(0)) for _ in range(len(self._untold))]
        return Advice(
            self._plan,
            (*proposals, *self._look_ahead.proposals(request, state)),
            tuple(notes),
            estimate=estimate,
            outlook=self._look_ahead.outlook_from(request, self._plan, estimate),
            picture=self._picture(request, state),
            odd_meters=state.odd_meters,
            learnt=self._learnt.save(request) if self._saves else None,
            saving=self._savings.estimate(request, state, forecast),
        )

    def _picture(self, request: Request, state: StateEstimate) -> Mapping[str, Any] | None:
        if self._drawing is None or not request.wants_picture:
            return None
        return self._drawing.of(state.solution, state.bias_pu)

    def _sun_kw(self, state: StateEstimate) -> Floats:
        """What each PV unit could give: what it gives, or somewhat more if it is held at a ceiling."""
        network = self._model.network
        solar = np.array([each.kind == "pvsystem" for each in network.generators], dtype=bool)
        sun_kw = np.maximum(state.solution.point.generator_kw, 0.0) * solar
        for spec in self._model.site.generators:
            guide, index = self._plan and self._plan.generators.get(spec.id), self._model.index[spec.id]
            margin_kw = sun_margin_kw(spec, sun_kw[index])
            if guide and solar[index] and sun_kw[index] + margin_kw > spec.rated_kw * guide.p_pct / 100:
                sun_kw[index] = min(sun_kw[index] + 5 * margin_kw, spec.rated_kw)
        return np.asarray(sun_kw)


def _load_warnings(site: Site, network: Network) -> list[str]:
    assert site.supervisor is not None
    if site.supervisor.objective == "losses" or site.supervisor.cvr_factor is not None:
        return []
    rated_kw = np.array([abs(load.kw) for load in network.loads])
    constant_kw = rated_kw[[load.response.p.is_constant for load in network.loads]].sum()
    if constant_kw <= rated_kw.sum() / 2:
        return []
    share = f"{constant_kw / rated_kw.sum():.0%} of the model's load does"
    return [
        f"{share if network.depends_on_voltage else 'the loads in the model do'} not depend on voltage, so a "
        "lower voltage saves nothing there: give `cvr_factor` (--cvr-factor), typically 0.5 to 0.9"
    ]
