"""The day solved again with the bus at other voltages, on the network model, which is much the quicker."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from voltvar.grid.day import daily_points
from voltvar.grid.flow import PowerFlow
from voltvar.grid.network import GROUND, Complexes, OperatingPoint
from voltvar.optimize.law._engine import HOURS, SolvedDay
from voltvar.optimize.law._substation import Substation
from voltvar.optimize.law.study import Floats

_TOLERANCE_PU = 1e-5
_CORRECTIONS = 2
_SOURCE_STEP_PU = 0.01


def day_at_levels(
    substation: Substation, own: SolvedDay, load_scale: float, levels_pct: Floats
) -> Iterator[tuple[float, Complexes]]:
    """Yield each level at which the whole day has a solution, with its voltages as [node, hour].

    Regulators on the feeders hold the voltages of the circuit's own day, as far as their taps reach.
    """
    network, flow = substation.network, PowerFlow(substation.network)
    point = daily_points(network, HOURS)
    scale = np.where(np.array([load.fixed for load in network.loads])[:, None], 1.0, load_scale)
    kvar_scale = None if point.load_kvar_scale is None else point.load_kvar_scale * scale
    point = replace(
        point, taps=own.taps, steps=own.steps, load_scale=point.load_scale * scale, load_kvar_scale=kvar_scale
    )
    controls = _Controls(substation)
    start = flow.solve(point, tolerance_pu=_TOLERANCE_PU)
    targets = controls.measure(start.voltages)
    # One column for each control, moved by one step from the first hour.
    probes = flow.solve(
        controls.moved(point.take(np.zeros(len(targets), dtype=np.intp)), np.eye(len(targets)))
    )
    slopes = controls.measure(probes.voltages) - targets[:, :1]
    for level_pct in levels_pct.tolist():
        targets[0], solution = level_pct / 100, start
        for _ in range(_CORRECTIONS):
            moves = controls.moves(solution.point, slopes, targets - controls.measure(solution.voltages))
            solved, converged = flow.solve_each(
                controls.moved(solution.point, moves), solution, _TOLERANCE_PU
            )
            if solved is None or not converged.all():
                break
            solution = solved
        else:
            yield level_pct, solution.voltages


class _Controls:
    """The source, which holds the bus, and then each regulator on the feeders, which holds its own output."""

    def __init__(self, substation: Substation) -> None:
        self._network = network = substation.network
        self._places = substation.regulators(below=True)
        self._regulators = [network.regulators[place] for place in self._places]
        nodes = substation.bus_nodes
        self._pairs = [(nodes, np.roll(nodes, 1) if substation.three_wire else np.full(len(nodes), GROUND))]
        self._bus_ratio = np.sqrt(3) if substation.three_wire else 1.0
        for regulator in self._regulators:
            branch = network.branches[regulator.branch]
            nodes = branch.nodes[regulator.terminal].tolist()
            self._pairs.append(
                (nodes[: branch.phases], np.array([nodes[1] if branch.phases == 1 else GROUND]))
            )

    def measure(self, voltages: Complexes) -> Floats:
        measured = np.array(
            [
                abs(voltages[nodes] - voltages[other] * (other != GROUND)[:, None]).mean(axis=0)
                / self._network.base_v[nodes[0]]
                for nodes, other in self._pairs
            ]
        )
        measured[0] /= self._bus_ratio
        return measured

    def moved(self, point: OperatingPoint, moves: Floats) -> OperatingPoint:
        taps = point.taps.copy()
        taps[self._places] += moves[1:]
        return replace(point, taps=taps, source_pu=point.source_pu + _SOURCE_STEP_PU * moves[0])

    def moves(self, point: OperatingPoint, slopes: Floats, errors: Floats) -> Floats:
        """Let each control in turn cancel its own error, until the cascade has settled."""
        taps, moves = point.taps[self._places], np.zeros_like(errors)
        room = [
            (-np.inf, np.inf),
            *((r.min_tap - at, r.max_tap - at) for r, at in zip(self._regulators, taps, strict=True)),
        ]
        for _ in range(8):
            for control in np.flatnonzero(abs(slopes.diagonal()) > 1e-4):
                left = errors[control] - slopes[control] @ moves
                moves[control] = np.clip(moves[control] + left / slopes[control, control], *room[control])
        return moves
