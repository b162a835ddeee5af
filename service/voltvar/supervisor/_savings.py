"""What plans save, or would have saved, by the model: the estimated state beside a shadow of it.

In auto the shadow has the positions that the site file's own relay settings would have reached. In advisory
it has those that plans would have reached, and a second planner works on it. Only the devices differ, so the
model's error is the same on both sides, and largely cancels in the difference.
"""

from collections import defaultdict, deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltvar.control.guidance import Plan
from voltvar.control.signals import Reading
from voltvar.errors import NoSolutionError
from voltvar.grid.flow import PowerFlow, Solution
from voltvar.site.devices import Stepped
from voltvar.supervisor._baseline import Baseline
from voltvar.supervisor._forecast import Forecast
from voltvar.supervisor._planner import Planner
from voltvar.supervisor._state_estimation import StateEstimate, StateEstimator
from voltvar.supervisor._summary import out_of_band_kw
from voltvar.supervisor._watched import metered_pct
from voltvar.supervisor.messages import EstimatedSaving, Request, Standing, Totals, plan_lifetime_s
from voltvar.supervisor.site_model import SiteModel

_DAY_S = 86400.0


class _Rates(NamedTuple):
    load_kw: float
    loss_kw: float
    out_of_band_kw: float

    def over(self, seconds: float, operations: int) -> Totals:
        load_kwh, loss_kwh, out_of_band_kwh = (float(kw) * seconds / 3600 for kw in self)
        return Totals(load_kwh + loss_kwh, loss_kwh, operations, out_of_band_kwh)


class SavingsEstimator:
    def __init__(
        self, model: SiteModel, flow: PowerFlow, estimator: StateEstimator, relays: Baseline
    ) -> None:
        assert model.site.supervisor is not None
        self._model, self._flow, self._estimator, self._relays = model, flow, estimator, relays
        self._longest_gap_s = plan_lifetime_s(model.site.supervisor.period_s) + model.site.supervisor.period_s
        self._stepped = [spec.id for spec in (*model.site.tap_changers, *model.site.capacitors)]
        self._shadow: _PlannedShadow | None = None
        self._last: tuple[Request, int] | None = None

    def estimate(self, request: Request, state: StateEstimate, forecast: Forecast) -> EstimatedSaving | None:
        """For the time since the last call. Call it after the plan, which brings the relays up to date."""
        last, self._last = self._last, (request, self._relays.operations)
        if request.compared_as != "advisory":
            self._shadow = None
        if request.compared_as is None or last is None or last[0].compared_as != request.compared_as:
            return None
        if any(request.standings[name].position is None for name in self._stepped):
            # Its own control may be moving it, which neither side could follow.
            return None
        seconds = min(request.now_s - last[0].now_s, self._longest_gap_s)
        rates = _rates(self._model, state)
        actual = rates.over(seconds, self._steps_between(last[0], request))
        if request.compared_as == "auto":
            loss_kw, load_kw = self._relays.extra_kw(state)
            alone = _Rates(rates.load_kw + load_kw, rates.loss_kw + loss_kw, self._relays.out_of_band_kw)
            return EstimatedSaving(
                "auto", seconds, actual, alone.over(seconds, self._relays.operations - last[1])
            )
        self._shadow = self._shadow or _PlannedShadow(self._model, self._flow, self._estimator)
        try:
            shadow, operations = self._shadow.follow(request, state, forecast)
        except NoSolutionError:
            self._shadow = None
            return None
        return EstimatedSaving(
            "advisory", seconds, _rates(self._model, shadow).over(seconds, operations), actual
        )

    def _steps_between(self, before: Request, after: Request) -> int:
        pairs = ((before.standings[name].position, after.standings[name].position) for name in self._stepped)
        return sum(abs(now - then) for then, now in pairs if then is not None and now is not None)


def _rates(model: SiteModel, state: StateEstimate) -> _Rates:
    outside_kw = out_of_band_kw(model.site, state, state.customers.voltage_pu)
    return _Rates(state.solution.load_kw.sum(), state.solution.loss_kw, outside_kw)


class _PlannedShadow:
    """The feeder as it would be if plans were followed. A device that none may move stands where it is."""

    def __init__(self, model: SiteModel, flow: PowerFlow, estimator: StateEstimator) -> None:
        self._model, self._flow, self._planner = model, flow, Planner(model, flow, estimator)
        self._positions: dict[str, int] = {}
        self._moves_s: dict[str, deque[float]] = defaultdict(deque)
        self._plan: Plan | None = None
        self._solution: Solution | None = None

    def follow(self, request: Request, state: StateEstimate, forecast: Forecast) -> tuple[StateEstimate, int]:
        """The shadow's state now, and the operations that its next plan then makes."""
        site = self._model.site
        standings = dict(request.standings)
        for spec in (*site.tap_changers, *site.capacitors):
            standings[spec.id] = self._standing(spec, standings[spec.id], request.now_s)
        solution = self._solution = self._solve(request, state.solution)
        customers = replace(state.customers, voltage_pu=solution.customer_pu + state.customers.bias_pu)
        shadow = replace(state, solution=solution, customers=customers)
        readings = {
            name: self._reading(name, each, state.solution) for name, each in request.readings.items()
        }
        plan = self._planner.plan(replace(request, readings=readings, standings=standings), shadow, forecast)

        operations, self._plan = 0, plan
        for name, position in (
            {name: tap.to_position for name, tap in plan.taps.items()} | dict(plan.modules)
        ).items():
            steps, self._positions[name] = abs(position - self._positions[name]), position
            self._moves_s[name].extend([request.now_s] * steps)
            operations += steps
        return shadow, operations

    def _standing(self, spec: Stepped, real: Standing, now_s: float) -> Standing:
        if real.position is None or not real.available:
            self._positions.pop(spec.id, None)
            return real
        position, moves_s = self._positions.setdefault(spec.id, real.position), self._moves_s[spec.id]
        while moves_s and moves_s[0] < now_s - _DAY_S:
            moves_s.popleft()
        left, (lowest, highest) = max(spec.max_operations_per_day - len(moves_s), 0), spec.positions
        return Standing(
            position, True, min(highest - position, left), min(position - lowest, left), len(moves_s)
        )

    def _solve(self, request: Request, real: Solution) -> Solution:
        model, point = self._model, real.point
        taps, steps = point.taps.copy(), point.steps.copy()
        for specs, values in ((model.site.tap_changers, taps), (model.site.capacitors, steps)):
            for spec in specs:
                if spec.id in self._positions:
                    values[model.index[spec.id]] = model.model_position(spec, self._positions[spec.id])
        kw, kvar = point.generator_kw.copy(), point.generator_kvar.copy()
        for unit in model.site.generators:
            if (guide := self._plan and self._plan.generators.get(unit.id)) and request.standings[
                unit.id
            ].available:
                index, allowed_kw = model.index[unit.id], unit.rated_kw * guide.p_pct / 100
                kw[index] = min(kw[index], allowed_kw) if unit.kind == "pv" else allowed_kw
                kvar[index] = np.clip(
                    np.interp(kw[index], *np.transpose(guide.curve)), *unit.q_range_kvar(kw[index])
                )
        moved = replace(point, taps=taps, steps=steps, generator_kw=kw, generator_kvar=kvar)
        return self._flow.solve(moved, real, 1e-5)

    def _reading(self, name: str, reading: Reading, real: Solution) -> Reading:
        if name not in self._model.index or self._solution is None:
            return reading
        meter = self._model.meters[name]
        rise_pct = float(metered_pct(meter, self._solution) - metered_pct(meter, real))
        phases_pct = tuple(each + rise_pct for each in reading.phases_pct)
        return replace(reading, v_pct=reading.v_pct + rise_pct, phases_pct=phases_pct)
