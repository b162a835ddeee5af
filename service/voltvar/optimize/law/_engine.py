"""A day solved hour by hour in OpenDSS, with the circuit's own controls or with the bus under a law."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from dss import DSSException

from voltvar.errors import NoSolutionError
from voltvar.grid.circuit import solve_snapshot
from voltvar.grid.network import Complexes, Regulator
from voltvar.grid.opendss import compile_circuit
from voltvar.optimize.law._substation import Substation
from voltvar.optimize.law.study import Floats

HOURS = 24

_CONTROLS_DID_NOT_SETTLE = 485
_ON_LAW_PCT = 0.005
_MAX_ADJUSTMENTS = 12


@dataclass(frozen=True)
class Day:
    """Every table has a last axis of hours."""

    voltages: Complexes  # by the network's nodes
    load_kw: Floats
    taps: Floats  # the regulators' positions
    steps: Floats  # the capacitors'
    source_pu: Floats
    bus_pct: Floats
    bus_kva: Complexes
    current_a: Floats


class Engine:
    def __init__(self, substation: Substation, load_levels: Floats) -> None:
        self._substation, self._network = substation, substation.network
        self._dss = dss = compile_circuit(self._network.path).dss
        solve_snapshot(dss)
        dss.Text.Command("Set mode=daily stepsize=1h number=1 controlmode=static")
        dss.Solution.Convergence(min(dss.Solution.Convergence(), 1e-4))
        self._levels = load_levels * dss.Solution.LoadMult()
        nodes = {name: place for place, name in enumerate(dss.Circuit.AllNodeNames())}
        self._nodes = np.array([nodes[name] for name in self._network.node_names])
        elements = {name.lower(): place for place, name in enumerate(dss.Circuit.AllElementNames())}
        self._loads = np.array([elements[load.element] for load in self._network.loads])
        self._base_v = float(self._network.base_v[substation.bus_nodes[0]])
        self.unsettled = False

    def own_day(self) -> Day:
        """Solve with the circuit's own controls. Call it first: `law_day` takes the bus away from them."""
        return self._day(self._solve)

    def law_day(
        self, own: Day, ratios: Mapping[tuple[str, int], float], wanted_pct: Callable[[float], float]
    ) -> Day:
        """Move the source until the bus is on the law. The bus's own regulators repeat their own day."""
        dss, network = self._dss, self._network
        held = {place: network.regulators[place] for place in self._substation.regulators(below=False)}
        for name in dss.RegControls.AllNames() if dss.RegControls.Count() else ():
            dss.RegControls.Name(name)
            if any(
                each.element == f"transformer.{dss.RegControls.Transformer().lower()}"
                for each in held.values()
            ):
                dss.CktElement.Enabled(False)
        for (element, winding), ratio in ratios.items():
            self._select(element, winding)
            dss.Text.Command(
                f'Edit "{element}" mintap={min(ratio, 0.7)} maxtap={max(ratio, 1.3)} tap={ratio}'
            )

        def solve(hour: int) -> None:
            for place, regulator in held.items():
                if self._position(regulator) != own.taps[place, hour]:
                    dss.Transformers.Tap(regulator.ratio(own.taps[place, hour]))
            source_pu, bus_pct, current_a = own.source_pu[hour], own.bus_pct[hour], own.current_a[hour]
            for _ in range(_MAX_ADJUSTMENTS):
                source_pu *= wanted_pct(current_a) / bus_pct
                dss.Vsources.First()
                dss.Vsources.PU(source_pu)
                self._solve(hour)
                bus_pct, _, current_a = self._at_bus(self._voltages())
                if abs(wanted_pct(current_a) - bus_pct) < _ON_LAW_PCT:
                    break

        return self._day(solve)

    def _day(self, solve: Callable[[int], None]) -> Day:
        dss, hours = self._dss, []
        for hour in range(HOURS):
            dss.Solution.DblHour(hour + 1)
            dss.Solution.LoadMult(self._levels[hour])
            solve(hour)
            voltages = self._voltages()
            # What a load "loses" is all that it takes.
            load_kw = np.asarray(dss.Circuit.AllElementLosses())[2 * self._loads]
            taps = [self._position(regulator) for regulator in self._network.regulators]
            steps = [self._steps(bank.name) for bank in self._network.capacitors]
            dss.Vsources.First()
            hours.append((voltages, load_kw, taps, steps, dss.Vsources.PU(), *self._at_bus(voltages)))
            dss.Solution.Cleanup()
        return Day(*(np.array(column).T for column in zip(*hours, strict=True)))

    def _solve(self, hour: int) -> None:
        try:
            self._dss.Solution.SolveSnap()
        except DSSException as error:
            if error.args[0] != _CONTROLS_DID_NOT_SETTLE:
                raise NoSolutionError(f"OpenDSS cannot solve hour {hour + 1}: {error.args[-1]}") from None
            self.unsettled = True
            self._dss.Text.Command("get mode")  # any command clears the engine's abort flag
        if not self._dss.Solution.Converged():
            raise NoSolutionError(f"{self._network.path}: OpenDSS finds no solution for hour {hour + 1}")

    def _voltages(self) -> Complexes:
        return np.asarray(
            np.asarray(self._dss.Circuit.AllBusVolts(), dtype=np.float64).view(np.complex128)[self._nodes]
        )

    def _at_bus(self, voltages: Complexes) -> tuple[float, complex, float]:
        """Return the bus's mean voltage in percent, the power that reaches it, and the current, signed."""
        substation, network, kva = self._substation, self._network, 0j
        feed = substation.tree.get(substation.bus)
        inlets = [network.branches[place] for place in feed.branches] if feed else []
        terminals = [(each.element, each.buses.index(substation.bus)) for each in inlets]
        for element, terminal in terminals or [(network.sources[0].element, 0)]:
            self._dss.Circuit.SetActiveElement(element)
            kva -= complex(*self._dss.CktElement.TotalPowers()[2 * terminal : 2 * terminal + 2])
        volts = abs(voltages[substation.bus_nodes])
        return 100 * volts.mean() / self._base_v, kva, math.copysign(1e3 * abs(kva) / volts.sum(), kva.real)

    def _select(self, element: str, winding: int) -> None:
        self._dss.Transformers.Name(element.partition(".")[2])
        self._dss.Transformers.Wdg(winding + 1)

    def _position(self, regulator: Regulator) -> float:
        self._select(regulator.element, regulator.terminal)
        return round(float(self._dss.Transformers.Tap() - regulator.neutral_ratio) / regulator.step, 6)

    def _steps(self, name: str) -> float:
        self._dss.Capacitors.Name(name)
        return 0.0 if self._dss.CktElement.IsOpen(1, 0) else float(sum(self._dss.Capacitors.States()))
