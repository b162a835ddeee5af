"""The branch-flow cone model of one period of a case, in per unit, for both states and every phase."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from voltvar.errors import InputError
from voltvar.grid.network import Floats, Indices, Layout
from voltvar.optimize.schedule.problem import Problem

_PHASES = 3
_MAX_LINES = 2000


def _picker(rows: Indices | list[int], size: int) -> csr_array:
    """Return the matrix that picks these rows; its transpose scatters them."""
    return csr_array(
        (np.ones(len(rows)), (np.arange(len(rows)), np.array(rows, dtype=int))), (len(rows), size)
    )


def _each_phase(column: Any) -> Any:
    return cp.reshape(column, (column.size, 1), order="F") @ np.ones((1, _PHASES))


class Feeder:
    """A case's lines and loads in per unit. A regulated line ends at its regulator."""

    def __init__(self, problem: Problem) -> None:
        network = problem.network
        if problem.case is None:
            raise InputError(
                "the exact model and --certify need a case folder: they take the phases as uncoupled",
                file=network.path,
            )
        if len(network.branches) > _MAX_LINES:
            raise InputError(f"the exact model takes at most {_MAX_LINES} lines", file=network.path)
        self.problem = problem
        self.bus = {name: number for number, name in enumerate(network.bus_nodes)}
        self.source = self.bus[network.sources[0].bus]
        self.loads = np.zeros((len(self.bus), _PHASES), dtype=complex)
        for load in network.loads:
            self.loads[self.bus[load.bus], load.nodes[0] % _PHASES] += complex(load.kw, load.kvar)
        # On a base of a tenth of the load, the squares in the cones stay near 1.
        self.base_kva = max(float(np.abs(self.loads).sum()) / _PHASES / 10, 1.0)
        self.loads /= self.base_kva
        base_a = self.base_kva * 1e3 / network.base_v[0]
        lines = problem.case.lines
        self.ohm = np.array([line.ohm for line in lines]) * base_a / network.base_v[0]
        ends = np.array([(self.bus[line.from_bus], self.bus[line.to_bus]) for line in lines])
        for regulator in network.regulators:
            if regulator.terminal == 0:
                ends[regulator.branch] = ends[regulator.branch, ::-1].copy()
        self.starts, self.ends = ends.T
        injected = sum(unit.kva for unit in network.generators) + sum(
            c.steps * c.step_kvar for c in network.capacitors
        )
        level = float(np.max(problem.day.load_scale, initial=1.0))
        self.most_current = np.full(len(lines), 3 * (10 * level + injected / _PHASES / self.base_kva))
        self.rated = np.array([problem.current_limits and line.max_a is not None for line in lines])
        self.most_current[self.rated] = [
            line.max_a / base_a for line in lines if line.max_a and problem.current_limits
        ]
        watched = np.abs(self.loads) > 0 if problem.loads_only else np.ones(self.loads.shape, dtype=bool)
        watched[self.source] = False
        low, high = problem.voltage_limits_pu
        self.least_v, self.most_v = np.where(watched, low**2, 0.2), np.where(watched, high**2, 2.5)

    def level(self, column: int) -> float:
        scale = self.problem.day.take(column).load_scale
        return float(scale[0]) if len(scale) else 1.0


@dataclass(frozen=True)
class _Flows:
    p: Any
    q: Any
    current: Any
    """Squared."""
    voltage: Any
    """Squared, at the receiving end, before any regulator."""


class ConePeriod:
    """The variables and the constraints of one period. With a `layout`, the switches are not variables."""

    def __init__(self, feeder: Feeder, level: Any, layout: Layout | None, integer: bool) -> None:
        self._feeder, self._integer = feeder, integer
        problem, network = feeder.problem, feeder.problem.network
        self.constraints: list[Any] = []
        opened = {s.branch for s, closed in zip(network.switches, layout or (), strict=False) if not closed}
        self._lines = [index for index in range(len(feeder.ohm)) if index not in opened]
        self._row = {line: row for row, line in enumerate(self._lines)}
        self._tap_steps = [self._ordered_binaries(each.max_tap - each.min_tap) for each in network.regulators]
        self._modules = [self._whole_number(each.steps) for each in network.capacitors]
        self._closed = [self._whole_number(1) for _ in network.switches] if layout is None else []
        self.positions = [
            *(
                each.min_tap + cp.sum(steps)
                for each, steps in zip(network.regulators, self._tap_steps, strict=True)
            ),
            *self._modules,
            *(self._closed if layout is None else map(cp.Constant, map(float, layout))),
        ]
        self.setpoints = self._generators()
        if self._closed:
            self._keep_radial()
        self._states = [self._state(level, generating=True)]
        if problem.states == 2 and network.generators:
            self._states.append(self._state(level, generating=False))
        resistance = feeder.ohm.real[self._lines] * feeder.base_kva
        losses = [cp.sum(resistance @ flows.current) for flows in self._states]
        self.cost_kw = losses[0] + problem.contingency_weight * (problem.states == 2) * losses[-1]
        if problem.objective == "energy":
            self.cost_kw += level * feeder.loads.real.sum() * feeder.base_kva

    def _whole_number(self, most: int) -> Any:
        number = cp.Variable(integer=self._integer)
        self.constraints += [number >= 0, number <= most]
        return number

    def _ordered_binaries(self, count: int) -> Any:
        """The k-th is 1 when the tap is at least k steps above its lowest."""
        steps = cp.Variable(max(count, 1), integer=self._integer)
        self.constraints += [steps[0] <= min(count, 1), steps[-1] >= 0]
        if count > 1:
            self.constraints.append(steps[1:] <= steps[:-1])
        return steps

    def _generators(self) -> list[Any]:
        """Return each generator's P and Q on one phase."""
        setpoints, unit_kva = [], _PHASES * self._feeder.base_kva
        for unit in self._feeder.problem.network.generators:
            setpoints.append(power := cp.Variable(2))
            self.constraints += [
                power >= np.array([0, unit.min_kvar]) / unit_kva,
                power[0] <= unit.available_kw / unit_kva,
                cp.norm(power) <= unit.kva / unit_kva,
            ]
            if factor := unit.min_power_factor:
                most = power[0] * np.sqrt(1 - factor**2) / factor
                self.constraints += [power[1] <= most, -power[1] <= most]
        return setpoints

    def _keep_radial(self) -> None:
        """One line fewer than there are buses, and a unit of fictitious flow from the source to each bus."""
        feeder, buses = self._feeder, len(self._feeder.bus)
        switched = [switch.branch for switch in feeder.problem.network.switches]
        closed, carried = cp.hstack(self._closed), cp.Variable(len(self._lines))
        into = (_picker(feeder.ends, buses) - _picker(feeder.starts, buses)).T.tocsr()
        self.constraints += [
            cp.sum(closed) == buses - 1 - (len(self._lines) - len(switched)),
            into[np.arange(buses) != feeder.source] @ carried == 1,
            carried[switched] <= buses * closed,
            carried[switched] >= -buses * closed,
        ]

    def _state(self, level: Any, generating: bool) -> _Flows:
        feeder, lines, buses = self._feeder, self._lines, len(self._feeder.bus)
        shape = (len(lines), _PHASES)
        p, q, current, v = (
            cp.Variable(shape),
            cp.Variable(shape),
            cp.Variable(shape),
            cp.Variable((buses, _PHASES)),
        )
        sending, receiving = _picker(feeder.starts[lines], buses), _picker(feeder.ends[lines], buses)
        flows = _Flows(p, q, current, self._before_regulators(receiving @ v, v, p))
        r, x = feeder.ohm.real[lines, None], feeder.ohm.imag[lines, None]
        fed = np.flatnonzero(np.arange(buses) != feeder.source)
        parts = ((p, r, feeder.loads.real), (q, x, feeder.loads.imag))
        for (power, part, load), given in zip(parts, self._injected(generating), strict=True):
            arriving = receiving.T @ power - sending.T @ (power + cp.multiply(part, current))
            self.constraints.append((arriving + given - level * load)[fed] == 0)
        drop = 2 * (cp.multiply(r, p) + cp.multiply(x, q)) + cp.multiply(r**2 + x**2, current)
        self._link(sending @ v - flows.voltage - drop, flows)
        legs = [
            cp.vec(each, order="F")
            for each in (2 * p, 2 * q, current - flows.voltage, current + flows.voltage)
        ]
        self.constraints += [
            v[feeder.source] == feeder.problem.network.start.source_pu**2,
            v >= feeder.least_v,
            v <= feeder.most_v,
            current <= feeder.most_current[lines, None] ** 2,
            cp.SOC(legs[3], cp.vstack(legs[:3]), axis=0),
        ]
        return flows

    def _injected(self, generating: bool) -> tuple[Any, Any]:
        feeder, network = self._feeder, self._feeder.problem.network

        def at(bus: str, value: Any) -> Any:
            return value * np.outer(np.arange(len(feeder.bus)) == feeder.bus[bus], np.ones(_PHASES))

        units = list(zip(network.generators, self.setpoints, strict=True)) if generating else []
        banks = zip(network.capacitors, self._modules, strict=True)
        from_banks = sum(at(bank.bus, on * bank.step_kvar / _PHASES / feeder.base_kva) for bank, on in banks)
        p, q = (sum(at(unit.bus, power[part]) for unit, power in units) for part in (0, 1))
        return p, q + from_banks

    def _before_regulators(self, at_ends: Any, v: Any, p: Any) -> Any:
        """Return the squared voltage at each line's receiving end, and tie it to the bus through the tap."""
        feeder = self._feeder
        for regulator, steps in zip(feeder.problem.network.regulators, self._tap_steps, strict=True):
            row, bus = self._row[regulator.branch], feeder.ends[regulator.branch]
            squares = np.array([regulator.ratio(regulator.min_tap + k) ** 2 for k in range(steps.size + 1)])
            # Each position has its own copy of the voltage before the tap, 0 unless the tap is there.
            copies = cp.Variable((len(squares), _PHASES))
            there = _each_phase(-cp.diff(cp.hstack([np.ones(1), steps, np.zeros(1)])))
            before = cp.sum(copies, axis=0, keepdims=True)
            self.constraints += [
                copies >= cp.multiply(feeder.least_v[bus] / squares[:, None], there),
                copies <= cp.multiply(feeder.most_v[bus] / squares[:, None], there),
                v[bus] == squares @ copies,
            ]
            if not regulator.reverse_flow:
                self.constraints.append(p[row] >= 0)
            at_ends = at_ends + _picker([row], len(self._lines)).T @ (before - v[bus : bus + 1])
        return at_ends

    def _link(self, mismatch: Any, flows: _Flows) -> None:
        """Make the voltage drop hold on closed lines. An open one carries nothing."""
        feeder = self._feeder
        switched = [switch.branch for switch in feeder.problem.network.switches] if self._closed else []
        self.constraints.append(mismatch[np.setdiff1d(np.arange(len(self._lines)), switched)] == 0)
        if not switched:
            return
        closed, most = _each_phase(cp.hstack(self._closed)), feeder.most_current[switched, None]
        source = feeder.problem.network.start.source_pu**2
        real = np.arange(len(feeder.bus)) != feeder.source
        top, bottom = max(feeder.most_v[real].max(), source), min(feeder.least_v[real].min(), source)
        self.constraints.append(flows.current[switched] <= cp.multiply(most**2, closed))
        for sign in (1, -1):
            self.constraints.append(sign * mismatch[switched] <= (top - bottom) * (1 - closed))
            for power in (flows.p, flows.q):
                self.constraints.append(sign * power[switched] <= cp.multiply(most * np.sqrt(top), closed))

    def controls(self) -> tuple[Floats, Floats]:
        """After a solve, return the positions, and the generators' kW followed by their kvar."""
        setpoints = np.array([each.value for each in self.setpoints]).reshape(-1, 2).T.ravel()
        return np.array(
            [each.value for each in self.positions], dtype=float
        ), setpoints * _PHASES * self._feeder.base_kva

    def slack_pct(self) -> float:
        """After a solve, return the share of the losses that loose cones invent, in the worse state."""
        resistance, shares = self._feeder.ohm.real[self._lines], [0.0]
        for flows in self._states:
            true = (flows.p.value**2 + flows.q.value**2) / flows.voltage.value
            claimed = (resistance @ flows.current.value).sum()
            shares.append(100 * (resistance @ np.abs(flows.current.value - true)).sum() / max(claimed, 1e-6))
        return float(max(shares))
