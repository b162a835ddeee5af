"""From a checked choice to what the fast loop runs on: positions, voltage bands and inverter curves."""

import numpy as np

from voltvar.control.guidance import GeneratorGuide, Plan, TapGuide
from voltvar.grid.network import Floats
from voltvar.site.devices import Generator, TapChanger
from voltvar.supervisor._dispatch import Dispatch, VerifiedChoice
from voltvar.supervisor._sequence import first_steps
from voltvar.supervisor._verification import DispatchDecision
from voltvar.supervisor._watched import metered_gradients, metered_pct
from voltvar.supervisor.messages import Request
from voltvar.supervisor.site_model import SiteModel

MOST_STEPS_PER_PLAN = 4
# A relay acts on its own once a customer would be this far out of limits, and an inverter at once.
_RELAY_ALLOWANCE_PCT = 1.0
_INVERTER_ALLOWANCE_PCT = 0.1
# A device is taken to answer for the nodes that it moves by this share of what it moves its own.
_REACH = 0.3
_LOOP_GAIN = 0.7
_DISTINCT_OF_KVA = 0.03
_CURTAILED_OF_KVA = 0.01


def make_plan(
    model: SiteModel, request: Request, dispatch: Dispatch, decision: DispatchDecision, expires_s: float
) -> Plan:
    guides = meanwhile = _Guides(model, request, dispatch, decision.final)
    if decision.meanwhile is not decision.final:
        meanwhile = _Guides(model, request, dispatch, decision.meanwhile)
    bounded = np.clip(
        first_steps(dispatch, decision.final.choice.steps), -MOST_STEPS_PER_PLAN, MOST_STEPS_PER_PLAN
    )
    taps, modules = {}, {}
    for control, steps in zip(dispatch.controls.stepped, bounded, strict=True):
        for spec in control.members:
            position = request.standings[spec.id].position
            assert position is not None
            if isinstance(spec, TapChanger):
                taps[spec.id] = guides.tap(spec, position, round(steps))
            else:
                modules[spec.id] = position + round(steps)
    generators = {spec.id: meanwhile.generator(spec) for spec in dispatch.controls.generators}
    return Plan(expires_s, decision.reason, taps, modules, generators)


class _Guides:
    def __init__(
        self, model: SiteModel, request: Request, dispatch: Dispatch, checked: VerifiedChoice
    ) -> None:
        self._model, self._request, self._dispatch, self._checked = model, request, dispatch, checked
        self._variables, self._skies = dispatch.state.slopes.variables, dispatch.skies
        self._gradients = metered_gradients(model, dispatch.state.slopes)
        voltages_pu, (low_pu, high_pu) = checked.watched_pu[: dispatch.skies], dispatch.limits_pu
        self._room_pct = 100 * np.maximum([voltages_pu - low_pu, high_pu - voltages_pu], 0)
        first = self._variables.generator_kvar.start
        self._columns = [first + model.index[spec.id] for spec in dispatch.controls.generators]
        self._ratings_kva = np.array([spec.kva for spec in dispatch.controls.generators])

    def tap(self, spec: TapChanger, position: int, steps: int) -> TapGuide:
        column = self._variables.taps.start + self._model.index[spec.id]
        low_pct, high_pct = self._band(spec.id, column, _RELAY_ALLOWANCE_PCT)
        # The band holds the present voltage too, so that no relay steps while others are still on their way.
        v_pct, half_pct = self._request.readings[spec.id].v_pct, spec.taps.step_pct / 2
        low_pct, high_pct = min(low_pct, v_pct - half_pct), max(high_pct, v_pct + half_pct)
        return TapGuide(position, position + steps, low_pct, high_pct, self._swing_pct(spec.id))

    def generator(self, spec: Generator) -> GeneratorGuide:
        index, point = self._model.index[spec.id], self._checked.solution.point
        kw, kvar = point.generator_kw[index].tolist(), point.generator_kvar[index].tolist()
        curve = [(kw[0], kvar[0])]
        for sky in range(1, self._skies if spec.kind == "pv" else 1):
            if all(abs(kw[sky] - p_kw) > _DISTINCT_OF_KVA * spec.kva for p_kw, _ in curve):
                curve.append((kw[sky], kvar[sky]))
        p_pct = 100 * kw[0] / spec.rated_kw
        if spec.kind == "pv":
            suns_kw = [
                min(each.sun_kw[index], spec.rated_kw) for each in self._dispatch.scenarios[: self._skies]
            ]
            cut_kw = [
                p for p, sun in zip(kw, suns_kw, strict=False) if sun - p > _CURTAILED_OF_KVA * spec.kva
            ]
            p_pct = 100 * min(cut_kw, default=spec.rated_kw) / spec.rated_kw
        column = self._variables.generator_kvar.start + index
        # All inverters trim at once, so each allows for what the others do to its voltage.
        together_pct = abs(self._gradients[spec.id][self._columns]) @ self._ratings_kva
        return GeneratorGuide(
            tuple(sorted(curve)),
            min(max(p_pct, 0.0), 100.0),
            *self._band(spec.id, column, _INVERTER_ALLOWANCE_PCT),
            float(_LOOP_GAIN * spec.kva / max(together_pct, 0.1)),
        )

    def _swing_pct(self, name: str) -> float:
        """What the brightest recent sky does to a voltage, through the inverters that take commands."""
        dispatch = self._dispatch
        solar = [self._model.index[spec.id] for spec in dispatch.controls.generators if spec.kind == "pv"]
        if not solar:
            return 0.0
        sun_kw = np.max([each.sun_kw[solar] for each in dispatch.scenarios], axis=0)
        return float(abs(self._gradients[name][self._variables.generator_kw][solar]) @ sun_kw)

    def _band(self, name: str, column: int, allowance_pct: float) -> tuple[float, float]:
        """How far its voltage can go, under any sky, before a customer in its reach is out of limits."""
        meter, estimated = self._model.meters[name], self._dispatch.state.solution
        expected_pct: Floats | float = self._request.readings[name].v_pct
        if self._checked.solution is not estimated:
            rise_pct = metered_pct(meter, self._checked.solution) - metered_pct(meter, estimated)
            expected_pct = expected_pct + rise_pct[: self._skies]
        near = (
            abs(self._dispatch.voltage_gradient[:, column])
            >= _REACH * abs(self._gradients[name][column]) / 100
        )
        below_pct, above_pct = self._room_pct.min(axis=2, initial=5.0, where=near) + allowance_pct
        return float((expected_pct - below_pct).min()), float((expected_pct + above_pct).max())
