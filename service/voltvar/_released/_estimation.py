"""Released members of the state estimator that it no longer needs."""

import numpy as np

from voltvar.grid.flow import Solution
from voltvar.grid.network import GROUND, Floats, Indices
from voltvar.grid.supply_paths import SupplyPaths
from voltvar.supervisor._measurements import MeasurementSet


def gaps(self: MeasurementSet, solution: Solution, least_kva: float) -> tuple[Floats, Floats]:
    return self.values - self.modelled(solution), self.sigmas(least_kva)


def v_gaps(self: MeasurementSet, solution: Solution) -> Floats:
    return np.asarray(self.values - self.modelled(solution))[: len(self.channels)]


highs = property(lambda self: self._all.highs[self.channels])


def drop_pu(self: SupplyPaths, nodes: Indices) -> Floats:
    magnitudes_pu = self.solution.magnitudes_pu
    regulating = np.isin(self.branch, [each.branch for each in self.solution.network.regulators])
    drops_pu = abs(magnitudes_pu - magnitudes_pu[self.parent]) * ~regulating + 1e-5
    drops_pu[self.parent == GROUND] = 2e-3
    chosen = (np.arange(len(self.parent))[:, None] == nodes).astype(float)
    return self.sum_along(drops_pu[:, None] * self.sum_below(chosen))
