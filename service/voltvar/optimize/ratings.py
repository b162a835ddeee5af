"""How heavily lines and transformers are loaded: each conductor's current as a share of its rating."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from voltvar.grid.flow import Sensitivities, Solution
from voltvar.grid.network import GROUND, Complexes, Floats, Layout, Network


def rated_branches(network: Network, *kinds: str) -> list[int]:
    """Those of these kinds for which the circuit states a rating."""
    return [
        index
        for index, branch in enumerate(network.branches)
        if branch.kind in kinds and branch.rating_a and not branch.default_rating
    ]


class Ratings:
    """There is a row for each of `conductors`: a branch and one of its phases."""

    def __init__(self, network: Network, rated: Sequence[int]) -> None:
        branches = network.branches
        regulated = {each.branch: each for each in network.regulators}
        switch_of = {switch.branch: number for number, switch in enumerate(network.switches)}
        plain = [(i, phase) for i in rated if i not in regulated for phase in range(branches[i].phases)]
        # A transformer is rated on its first winding. A regulated line is read on the side away from the tap.
        self._tapped = [
            (branches[i], 1 if branches[i].windings else 2 - regulated[i].terminal)
            for i in rated
            if i in regulated
        ]
        tapped = [(i, phase) for i in rated if i in regulated for phase in range(branches[i].phases)]
        self.conductors = plain + tapped
        self.ratings_a = np.array([branches[i].rating_a for i, _ in self.conductors], dtype=float)
        self._switch = np.array([switch_of.get(i, -1) for i, _ in plain], dtype=np.intp)
        nodes = np.concatenate([[GROUND], *(branches[i].nodes.ravel() for i, _ in plain)])
        values = np.concatenate([[0j], *(branches[i].admittance[phase] for i, phase in plain)])
        rows = np.repeat(np.arange(-1, len(plain)), [1, *(branches[i].nodes.size for i, _ in plain)])
        keep = (nodes != GROUND) & (values != 0)
        shape = (len(plain), len(network.base_v))
        self._to_currents = csr_array((values[keep], (rows[keep], nodes[keep])), shape)

    def shares(self, state: Solution | Sensitivities, closed: Layout) -> Complexes:
        """The complex currents over their ratings, or their derivatives."""
        currents = self._to_currents @ state.voltages
        currents[~np.array([*closed, True])[self._switch]] = 0
        tapped = (state.terminal_currents_a(each.element, end)[: each.phases] for each, end in self._tapped)
        return np.asarray((np.concatenate([currents, *tapped]).T / self.ratings_a).T)

    def loading(self, solution: Solution) -> Floats:
        return np.abs(self.shares(solution, solution.point.closed))

    def gradient(self, slopes: Sensitivities) -> Floats:
        """Of `loading`: rows by variables."""
        closed = slopes.solution.point.closed
        turn = np.exp(-1j * np.angle(self.shares(slopes.solution, closed)))
        return np.asarray((self.shares(slopes, closed) * turn[:, None]).real)
