"""The power flow: a fixed-point iteration on the ports' currents, with the linear network solved exactly."""

import numpy as np

from voltvar.errors import NoSolutionError
from voltvar.grid.flow import _kernels
from voltvar.grid.flow._newton import Newton
from voltvar.grid.flow._ports import as_columns
from voltvar.grid.flow._sensitivities import Sensitivities
from voltvar.grid.flow._solution import Solution
from voltvar.grid.flow._system import Factors, System
from voltvar.grid.network import Complexes, Floats, Indices, Mask, Network, OperatingPoint

_MAX_ITERATIONS = 60
# Some of OpenDSS's load models jump at their voltage limits. A load that is still crossing its limit after
# this many iterations sits on it, and keeps the side that it is on.
_FREEZE_AFTER = 30
# A block of columns is iterated together, and should fit the processor's cache.
_BLOCK_ENTRIES = 70_000


class NotConvergedError(NoSolutionError):
    """The power flow found no solution for these `columns` (column 0 for a single case)."""

    def __init__(self, network: Network, columns: Indices, batch: int) -> None:
        self.columns = columns
        cases = f" in {len(columns)} of {batch} cases" if batch > 1 else ""
        super().__init__(
            f"{network.path}: the power flow did not converge{cases}: "
            "the load may be more than the network can carry"
        )


class PowerFlow:
    """Solves one network. Make it once and keep it: it holds the factorisations of recent switch layouts.

    Changing taps, capacitor steps, loads, generators or the source voltage needs no new factorisation.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._system = System(network)

    def solve(
        self, point: OperatingPoint, start: Solution | Complexes | None = None, tolerance_pu: float = 1e-7
    ) -> Solution:
        """Solve one case or a batch, or raise NotConvergedError.

        `start` is a nearby solution, or its voltages, to iterate from: one case, or one for each column.
        """
        solution, converged = self.solve_each(point, start, tolerance_pu)
        if solution is None or not converged.all():
            raise NotConvergedError(self.network, np.flatnonzero(~converged), len(converged))
        return solution

    def solve_each(
        self, point: OperatingPoint, start: Solution | Complexes | None = None, tolerance_pu: float = 1e-7
    ) -> tuple[Solution | None, Mask]:
        """Solve a batch. Return the solution of only the columns that converged, and which they are."""
        self._check(point)
        factors, count = self._system.factors(tuple(point.closed)), point.columns or 1
        taps, steps = (np.broadcast_to(as_columns(a), (len(a), count)) for a in (point.taps, point.steps))
        levels = np.broadcast_to(point.source_pu, count)
        nominal = self._system.ports.nominal(point, count)
        guess = None
        if start is not None:
            known = start.voltages if isinstance(start, Solution) else start
            guess = self._system.ports.incidence @ known.reshape(self._system.size, -1)
            guess = np.broadcast_to(guess, nominal.shape)
        voltages, converged = np.empty((count, self._system.size), dtype=complex), np.empty(count, dtype=bool)
        lanes = _kernels.LANES
        blocks = -(-count // min(64, max(lanes, _BLOCK_ENTRIES // factors.height // lanes * lanes)))
        across = None
        # The blocks interleave, so that each column can start from the solution of the one before it.
        for block in (slice(first, None, blocks) for first in range(blocks)):
            inverses = factors.border_inverses(taps[:, block], steps[:, block])
            own = np.ascontiguousarray(nominal[:, block])
            if guess is not None:
                across = guess[:, block].copy()
            elif across is not None:
                across = across[:, : own.shape[1]].copy()
            x, across, converged[block] = self._iterate(
                factors, inverses, levels[block], own, across, tolerance_pu
            )
            voltages[block] = x[factors.column_of[:-1]].T
            across = across if converged[block].all() else None
        voltages = voltages.T
        for column in np.flatnonzero(~converged):
            found = self._by_newton(factors, point.take(int(column)), tolerance_pu)
            if found is not None:
                voltages[:, column], converged[column] = found, True
        if converged.all():
            return Solution(self._system, point, voltages), converged
        kept = np.flatnonzero(converged)
        return Solution(self._system, point.take(kept), voltages[:, kept]) if len(kept) else None, converged

    def linearize(
        self, solution: Solution, load_groups: Floats | Complexes | None = None, tolerance: float = 1e-3
    ) -> Sensitivities:
        """Differentiate one case with respect to every device, the source voltage and groups of loads.

        `load_groups` is loads by groups: how much each load's `load_scale` rises for each unit of a group's
        variable. If it is complex, the real part moves only kW and the imaginary part only kvar.
        `tolerance` is relative to the largest effect of each variable.
        """
        if solution.point.columns is not None:
            raise ValueError("linearize takes one case: use solution.take(column)")
        groups = np.zeros((len(self.network.loads), 0)) if load_groups is None else load_groups
        return Sensitivities(self._system, solution, groups, tolerance)

    def _check(self, point: OperatingPoint) -> None:
        network = self.network
        for name, devices in (
            ("taps", network.regulators),
            ("steps", network.capacitors),
            ("closed", network.switches),
            ("load_scale", network.loads),
            ("generator_kw", network.generators),
            ("generator_kvar", network.generators),
        ):
            if len(getattr(point, name)) != len(devices):
                raise ValueError(f"{name} has {len(getattr(point, name))} rows for {len(devices)} devices")

    def _inject_sources(self, factors: Factors, x: Complexes, levels: Floats) -> None:
        fed = factors.fed
        x[:] = 0
        x[factors.row_of[fed]] = self._system.grid_a[fed, None] * levels + self._system.others_a[fed, None]

    def _iterate(
        self,
        factors: Factors,
        inverses: Complexes,
        levels: Floats,
        nominal: Complexes,
        across: Complexes | None,
        tolerance_pu: float,
    ) -> tuple[Complexes, Complexes, Mask]:
        ports = self._system.ports
        x, change = np.empty((factors.height, len(levels)), dtype=complex), np.empty(len(levels))
        regions, multiples = np.empty(nominal.shape, dtype=np.int8), np.empty_like(nominal)
        loaded = across is not None
        across = np.zeros_like(nominal) if across is None else across
        for iteration in range(_MAX_ITERATIONS):
            self._inject_sources(factors, x, levels)
            if loaded:
                _kernels.port_admittances(
                    across, ports.laws, regions, iteration > _FREEZE_AFTER, 1.0, multiples
                )
                _kernels.draw(x, factors.port_rows, across, nominal, multiples, ports.built_in)
            factors.solve(x, inverses)
            _kernels.gather(x, factors.port_columns, ports.inverse_v, across, change)
            if loaded and not (change > tolerance_pu**2).any():
                break
            if not loaded:
                # Where a jump in a load's law allows two solutions, lead it to the one within its limits.
                most_v = (0.999 * ports.laws[:, _kernels.MAX] / ports.inverse_v)[:, None]
                across /= np.maximum(np.abs(across) / most_v, 1.0)
                loaded = True
        finite = np.isfinite(x[factors.column_of[factors.fed]]).all(axis=0)
        return x, across, (change <= tolerance_pu**2) & finite

    def _by_newton(self, factors: Factors, point: OperatingPoint, tolerance_pu: float) -> Complexes | None:
        x = np.empty((factors.height, 1), dtype=complex)
        self._inject_sources(factors, x, np.atleast_1d(point.source_pu))
        factors.solve(x, factors.border_inverses(point.taps[:, None], point.steps[:, None]))
        with np.errstate(all="ignore"):
            return Newton(self._system, factors, point).solve(x[factors.column_of[:-1], 0], tolerance_pu)
