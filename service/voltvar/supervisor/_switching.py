"""A safe order for a change of layout: close before open, with every step solved by AC power flow."""

from dataclasses import replace

import numpy as np

from voltvar.control.guidance import Switching
from voltvar.grid.customers import limited_voltages
from voltvar.grid.flow import PowerFlow, Solution
from voltvar.grid.network import Floats, Layout, OperatingPoint
from voltvar.grid.topology import Layouts
from voltvar.optimize.schedule.problem import tripped
from voltvar.supervisor._state_estimation import StateEstimate
from voltvar.supervisor.site_model import SiteModel

# Plans run close to the limits, so nearly any step grazes one, for the seconds until the next plan.
_PASSING_PU = 0.005


def order_switching(
    model: SiteModel, flow: PowerFlow, state: StateEstimate, wanted: Layout
) -> Switching | None:
    """As many exchanges towards `wanted` as take no voltage or current further past its limit."""
    names = {model.index[spec.id]: spec.id for spec in model.site.switches}
    layouts, check = Layouts(model.network), _Check(model, flow, state)
    first = layout = state.solution.point.closed
    steps: list[tuple[str, bool]] = []
    while layout != wanted:
        for close, opened in layouts.exchanges(layout):
            looped = (*layout[:close], True, *layout[close + 1 :])
            after = (*looped[:opened], False, *looped[opened + 1 :])
            towards = wanted[close] and not wanted[opened] and {close, opened} <= names.keys()
            if towards and check.passes(looped) and check.passes(after):
                steps += [(names[close], True), (names[opened], False)]
                layout = after
                break
        else:
            break
    return Switching({name: first[index] for index, name in names.items()}, tuple(steps)) if steps else None


class _Check:
    """The taps, banks and generators stay as they stand: a switching order is over before they can answer."""

    def __init__(self, model: SiteModel, flow: PowerFlow, state: StateEstimate) -> None:
        assert model.site.supervisor is not None
        self._flow, self._state = flow, state
        self._limits_pu = np.array(model.site.voltage_limits_pct) / 100
        now = state.solution.point
        secure = model.site.supervisor.secure_against_generation_loss
        self._points = [now, tripped(now)] if secure else [now]
        self._rows = limited_voltages(flow.network, state.solution.magnitudes_pu > 0.5)
        self._lines = [each for each in flow.network.branches if each.kind == "line" and each.rating_a]
        self._allowed = [self._excess(point) for point in self._points]

    def passes(self, layout: Layout) -> bool:
        for point, allowed in zip(self._points, self._allowed, strict=True):
            excess = self._excess(replace(point, closed=layout))
            if excess is None or allowed is None or (excess > allowed + _PASSING_PU).any():
                return False
        return True

    def _excess(self, point: OperatingPoint) -> Floats | None:
        """How far each voltage and each line's current is past its limit."""
        solution: Solution | None = self._flow.solve_each(point, self._state.solution)[0]
        if solution is None:
            return None
        voltages_pu = abs(self._rows.across(solution.voltages)) + self._state.bias_pu[self._rows.highs]
        loadings = [
            abs(solution.terminal_currents_a(line.element)).max() / line.rating_a for line in self._lines
        ]
        past = [self._limits_pu[0] - voltages_pu, voltages_pu - self._limits_pu[1], np.array(loadings) - 1]
        return np.asarray(np.maximum(np.concatenate(past), 0))
