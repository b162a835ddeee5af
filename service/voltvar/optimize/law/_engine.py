"""A day solved hour by hour in OpenDSS, with the circuit's own controls or with the bus under a law."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from voltvar.errors import NoSolutionError
from voltvar.grid.network import Complexes, Regulator
from voltvar.grid.shapes import DayChoice
from voltvar.grid.stepper import Stepper
from voltvar.optimize.law._substation import Substation
from voltvar.optimize.law.study import Floats

HOURS = 24

_ON_LAW_PCT = 0.005
_MAX_ADJUSTMENTS = 8
_MAX_CONTROL_ROUNDS = 40
_MOST_UNCONVERGED = 3


@dataclass(frozen=True)
class SolvedDay:
    """Every table has a last axis of hours."""

    voltages: Complexes  # by the network's nodes
    load_kw: Floats
    taps: Floats  # the regulators' positions
    steps: Floats  # the capacitors'
    bus_pct: Floats
    bus_kva: Complexes
    current_a: Floats


class LawDays:
    def __init__(self, substation: Substation, load_scale: float, choice: DayChoice) -> None:
        self._substation, self._network = substation, substation.network
        self._stepper = Stepper(self._network.path, 3600, choice)
        self._stepper.prepare(_MAX_CONTROL_ROUNDS)
        self._dss = dss = self._stepper.dss
        dss.Solution.Convergence(min(dss.Solution.Convergence(), 1e-4))
        dss.Solution.LoadMult(load_scale * dss.Solution.LoadMult())
        nodes = {name: place for place, name in enumerate(dss.Circuit.AllNodeNames())}
        self._nodes = np.array([nodes[name] for name in self._network.node_names])
        elements = {name.lower(): place for place, name in enumerate(dss.Circuit.AllElementNames())}
        self._loads = np.array([elements[load.element] for load in self._network.loads])
        self._base_v = float(self._network.base_v[substation.bus_nodes[0]])
        self._first_taps = [self._stepper.tap_position(regulator) for regulator in self._network.regulators]
        self._first_states = {dss.Capacitors.Name(): list(dss.Capacitors.States()) for _ in dss.Capacitors}
        dss.Vsources.First()
        self._source_kv = float(dss.Vsources.BasekV())
        self.unsettled = False

    def own_day(self) -> SolvedDay:
        """Solve with the circuit's own controls. Call it first: `law_day` takes the bus away from them."""
        return self._day(lambda _: self._solve())

    def law_day(
        self, own: SolvedDay, ratios: Mapping[tuple[str, int], float], wanted_pct: Callable[[float], float]
    ) -> SolvedDay:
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
            room = f"mintap={min(ratio, 0.7)} maxtap={max(ratio, 1.3)}"
            dss.Text.Command(f'Edit "{element}" wdg={winding + 1} {room} tap={ratio}')
        # Where a regulator lands in its band depends on where it came from, so every day starts alike.
        for regulator, position in zip(network.regulators, self._first_taps, strict=True):
            self._move(regulator, position)
        for name, states in self._first_states.items():
            dss.Capacitors.Name(name)
            dss.Capacitors.States(states)

        def solve(hour: int) -> None:
            for place, regulator in held.items():
                self._move(regulator, own.taps[place, hour])
            source_kv, bus_pct, current_a = self._source_kv, own.bus_pct[hour], own.current_a[hour]
            settles = True
            for _ in range(_MAX_ADJUSTMENTS):
                # The engine ignores the source's pu where it has a daily shape, but never its base.
                source_kv *= wanted_pct(current_a) / bus_pct
                dss.Vsources.First()
                dss.Vsources.BasekV(source_kv)
                settles = self._solve(with_controls=settles)
                bus_pct, _, current_a = self._at_bus(self._voltages())
                if abs(wanted_pct(current_a) - bus_pct) < _ON_LAW_PCT:
                    break

        return self._day(solve)

    def _day(self, solve: Callable[[int], object]) -> SolvedDay:
        dss, hours, unconverged = self._dss, [], 0
        for hour in range(HOURS):
            self._stepper.set_time(3600 * (hour + 1))
            solve(hour)
            voltages = self._voltages()
            # A load on the edge of its voltage range can keep the engine circling close to a solution.
            unconverged += not dss.Solution.Converged()
            self.unsettled |= unconverged > 0
            if unconverged > _MOST_UNCONVERGED or not np.isfinite(voltages).all():
                raise NoSolutionError(f"{self._network.path}: OpenDSS finds no solution for hour {hour + 1}")
            # What a load "loses" is all that it takes.
            load_kw = np.asarray(dss.Circuit.AllElementLosses())[2 * self._loads]
            taps = [self._stepper.tap_position(regulator) for regulator in self._network.regulators]
            steps = [self._stepper.closed_steps(bank) for bank in self._network.capacitors]
            hours.append((voltages, load_kw, taps, steps, *self._at_bus(voltages)))
            dss.Solution.Cleanup()
        return SolvedDay(*(np.array(column).T for column in zip(*hours, strict=True)))

    def _solve(self, *, with_controls: bool = True) -> bool:
        """Return whether the controls have come to rest."""
        if not with_controls:
            self._dss.Solution.SolveNoControl()
            return False
        settled = self._stepper.solve(advance=False)
        self.unsettled |= not settled
        return settled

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
        phasors = voltages[substation.bus_nodes]
        volts = abs(phasors - np.roll(phasors, 1)) / math.sqrt(3) if substation.three_wire else abs(phasors)
        return 100 * volts.mean() / self._base_v, kva, math.copysign(1e3 * abs(kva) / volts.sum(), kva.real)

    def _move(self, regulator: Regulator, position: float) -> None:
        if self._stepper.tap_position(regulator) != position:  # any write costs a new factorisation
            self._dss.Transformers.Tap(regulator.ratio(position))
