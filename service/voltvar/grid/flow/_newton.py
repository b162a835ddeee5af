"""Newton's method on the whole Jacobian, for the few cases in which the quick iteration stalls."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import bmat, coo_array, csr_array, diags_array
from scipy.sparse.linalg import splu

from voltvar.grid.flow._ports import actual
from voltvar.grid.flow._system import Factors, System
from voltvar.grid.network import Complexes, OperatingPoint

_MAX_STEPS = 25
_LARGEST_STEP_PU = 0.15


class Newton:
    """The nodal equations of one case, with nothing left to a factorisation made earlier."""

    def __init__(self, system: System, factors: Factors, point: OperatingPoint) -> None:
        self._ports, self._base_v = system.ports, system.network.base_v
        self._live = np.flatnonzero(factors.live)
        border = system.devices.border
        block = coo_array(system.devices.border_admittance(point.taps, point.steps))
        devices = csr_array((block.data, (border[block.row], border[block.col])), shape=factors.matrix.shape)
        self._matrix = factors.matrix + devices
        self._injected = (system.grid_a * point.source_pu + system.others_a)[:-1]
        self._nominal = system.ports.nominal(point)[:, 0]

    def jacobian_solver(self, direct: Complexes, mirrored: Complexes) -> Callable[[Complexes], Complexes]:
        """Return a function from small injected currents to the voltages that they cause."""
        ports, live = self._ports, self._live
        a = self._matrix + ports.to_nodes @ diags_array(direct - ports.built_in) @ ports.incidence
        b = ports.to_nodes @ diags_array(mirrored) @ ports.incidence
        plus, minus = (a + b).tocsr()[live][:, live], (a - b).tocsr()[live][:, live]
        lu = splu(bmat([[plus.real, -minus.imag], [plus.imag, minus.real]], format="csc"))

        def solve(currents: Complexes) -> Complexes:
            parts = lu.solve(np.concatenate([currents[live].real, currents[live].imag]))
            voltages = np.zeros_like(currents)
            voltages[live] = parts[: len(live)] + 1j * parts[len(live) :]
            return voltages

        return solve

    def solve(self, start: Complexes, tolerance_pu: float) -> Complexes | None:
        ports, voltages = self._ports, start
        for _ in range(_MAX_STEPS):
            across = ports.incidence @ voltages
            multiples, direct, mirrored = ports.slopes(across, self._nominal)
            drawn = (actual(self._nominal, multiples) - ports.built_in) * across
            mismatch = self._injected - self._matrix @ voltages - ports.to_nodes @ drawn
            try:
                step = self.jacobian_solver(direct, mirrored)(mismatch)
            except RuntimeError:
                return None
            size = float(np.max(np.abs(step) / self._base_v))
            if not np.isfinite(size):
                return None
            if size <= tolerance_pu:
                return voltages + step
            voltages = voltages + step * min(1.0, _LARGEST_STEP_PU / size)
        return None
