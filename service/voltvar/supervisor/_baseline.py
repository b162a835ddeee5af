"""Doing nothing: where the site file's own relays and bank controls would stand now, without any plan.

Each runs on its own meter, shifted by the linear model for the steps that they would have made otherwise.
Inverters that we command would give no vars.
"""

import math
from dataclasses import replace

import numpy as np

from voltvar.control import relay
from voltvar.control.settings import law_load_pu, relay_settings
from voltvar.control.signals import Reading
from voltvar.grid.network import Floats
from voltvar.site.devices import Capacitor, TapChanger
from voltvar.supervisor._controls import variable_of
from voltvar.supervisor._state_estimation import StateEstimate
from voltvar.supervisor._summary import out_of_band_kw
from voltvar.supervisor._watched import metered_gradients
from voltvar.supervisor.messages import Request
from voltvar.supervisor.site_model import SiteModel

# A step that soon undoes another follows a flicker, which the real relay may just have ridden out.
_SOON_S, _SHARE_OF_SOON_UNDONE = 1800.0, 0.75
# A law follows the current's size, which clouds jolt far more than they do a compensator that is mostly X.
_LOAD_MEAN_S = 300.0


class Baseline:
    def __init__(self, model: SiteModel) -> None:
        self._model, site = model, model.site
        self.positions: dict[str, int] = {}
        """By device, as the site file counts them."""
        self.operations = 0
        """All that the relays would have made since the supervisor started."""
        self.sure_operations = 0.0
        """The same, less an allowance for those that the model's own errors may have caused."""
        self._loads: dict[str, tuple[float, float]] = {}
        self._last_steps: dict[str, tuple[int, float]] = {}
        self.change: Floats = np.zeros(0)
        """From the estimate to the baseline, in the model's variables."""
        self.out_of_band_kw = 0.0
        self._specs: tuple[TapChanger | Capacitor, ...] = (*site.tap_changers, *site.capacitors)
        # What a request shows began half a period earlier, on average, and a real relay's timer with it.
        assert site.supervisor is not None
        self._settings = {
            spec.id: replace(
                relay_settings(site, spec), delay_s=max(spec.delay_s - site.supervisor.period_s / 2, 0)
            )
            for spec in site.tap_changers
        }
        self._relays = dict.fromkeys(self._settings, relay.RelayState())
        self._wishes: dict[str, tuple[int, float]] = {}
        self._masters = {name: group.members[0] for group in site.parallel for name in group.members[1:]}

    def follow(self, request: Request, state: StateEstimate) -> None:
        """Call it with every request. A device that we may not move stands where it really does."""
        model, variables = self._model, state.slopes.variables
        gradients, self.change = metered_gradients(model, state.slopes), np.zeros(variables.count)
        for unit in model.site.generators:
            if unit.commandable and request.standings[unit.id].available:
                index, kvar = model.index[unit.id], state.solution.point.generator_kvar
                self.change[variables.generator_kvar.start + index] = -kvar[index]
        moving = []
        for spec in self._specs:
            standing = request.standings[spec.id]
            if standing.position is None or not standing.available:
                self.positions.pop(spec.id, None)
                continue
            variable, direction = variable_of(model, variables, spec)
            normal = spec.normal_modules if isinstance(spec, Capacitor) else None
            position = self.positions.setdefault(spec.id, standing.position if normal is None else normal)
            self.change[variable] = direction * (position - standing.position)
            if spec.id in request.readings:
                moving.append((spec, variable, direction))
        for spec, variable, direction in moving:
            reading = request.readings[spec.id]
            v_pct = reading.v_pct + float(gradients[spec.id] @ self.change)
            position, (lowest, highest) = self.positions[spec.id], spec.positions
            wanted = position + self._step(spec, reading, v_pct, request.now_s)
            if step := min(max(wanted, lowest), highest) - position:
                self.positions[spec.id] += step
                self.change[variable] += direction * step
                self._count(spec.id, step, request.now_s)
        voltages_pu = state.customers.voltage_pu + state.slopes.customer_pu @ self.change
        self.out_of_band_kw = out_of_band_kw(model.site, state, voltages_pu)

    def restore(self, positions: dict[str, int]) -> None:
        """Otherwise the way back from the plans' positions would count among the relays' operations."""
        self.positions = {
            spec.id: min(max(int(positions[spec.id]), spec.positions[0]), spec.positions[1])
            for spec in self._specs
            if spec.id in positions
        }

    def extra_kw(self, state: StateEstimate) -> tuple[float, float]:
        """The losses, and the loads' power, that the baseline would have beyond the estimate's."""
        slopes, change = state.slopes, self.change
        loss_kw = (slopes.loss_kw + slopes.loss_curvature @ change / 2) @ change
        return float(loss_kw), float((slopes.load_kw @ change).sum())

    def _count(self, name: str, step: int, now_s: float) -> None:
        last_step, last_s = self._last_steps.get(name, (step, now_s))
        chasing = last_step * step < 0 and now_s - last_s < _SOON_S
        self.operations += abs(step)
        self.sure_operations += abs(step) * (_SHARE_OF_SOON_UNDONE if chasing else 1.0)
        self._last_steps[name] = (step, now_s)

    def _load_pu(self, spec: TapChanger, reading: Reading) -> float:
        load_pu = law_load_pu(spec, reading.v_pct, reading.i_a, reading.p_kw, reading.q_kvar)
        mean_pu, then_s = self._loads.get(spec.id, (load_pu, reading.at_s))
        mean_pu += (1 - math.exp(min(then_s - reading.at_s, 0.0) / _LOAD_MEAN_S)) * (load_pu - mean_pu)
        self._loads[spec.id] = (mean_pu, reading.at_s)
        return mean_pu

    def _step(self, spec: TapChanger | Capacitor, reading: Reading, v_pct: float, now_s: float) -> int:
        if master := self._masters.get(spec.id):
            return self.positions.get(master, self.positions[spec.id]) - self.positions[spec.id]
        if isinstance(spec, TapChanger):
            seen = relay.RelayInput(v_pct, self._load_pu(spec, reading), reading.at_s)
            self._relays[spec.id], decision = relay.step(
                self._settings[spec.id], self._relays[spec.id], seen, now_s
            )
            return decision.direction * spec.taps.sign
        if (control := spec.voltage_control) is None:
            return 0
        wish = (v_pct < control.close_below_pct) - (v_pct > control.open_above_pct)
        if self._wishes.get(spec.id, (0, now_s))[0] != wish or spec.id not in self._wishes:
            self._wishes[spec.id] = (wish, now_s)
        return wish if now_s - self._wishes[spec.id][1] >= control.delay_s else 0
