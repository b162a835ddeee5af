"""Load that unknown PV hides. The meters see only the net power, but all the load follows the voltage."""

import math

import numpy as np

from voltvar.grid.network import Floats
from voltvar.supervisor._state_estimation import StateEstimate

# The real load is taken never to fall below this share of its recent peak.
_LEAST_SHARE = 0.5
_PEAK_FADES_S = 2 * 86400.0


class HiddenLoad:
    def __init__(self) -> None:
        self._peak_kw, self._peak_s = 0.0, -math.inf
        self._slopes: Floats = np.zeros(0)
        """Of the load at that peak, as a share of it, by the tap changers and the banks."""

    def gradient_kw(self, now_s: float, state: StateEstimate) -> Floats:
        """What the hidden load adds to the loads' slopes, by the model's variables."""
        variables, load_kw = state.slopes.variables, float(state.solution.load_kw.sum())
        stepped, gradient_kw = slice(variables.steps.stop), np.zeros(variables.count)
        peak_kw = self._peak_kw * math.exp((self._peak_s - now_s) / _PEAK_FADES_S)
        if load_kw > peak_kw:
            self._peak_kw, self._peak_s = load_kw, now_s
            self._slopes = state.slopes.load_kw[:, stepped].sum(axis=0) / load_kw
        elif self._peak_kw:
            gradient_kw[stepped] = max(_LEAST_SHARE * peak_kw - load_kw, 0.0) * self._slopes
        return gradient_kw
