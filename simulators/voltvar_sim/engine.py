"""An OpenDSS circuit stepped through its days."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from dss import DSSException

from voltvar.errors import InputError
from voltvar.grid.opendss import inverters_under, property_of
from voltvar.grid.shapes import DayChoice
from voltvar.grid.stepper import Stepper

DAY_S = 86400
_TRACE_OHM = 1e8
# For each kind of control: the class of what it moves, and the property that names that.
_ACTS_ON = {
    "regcontrol": ("transformer.", "transformer"),
    "capcontrol": ("capacitor.", "capacitor"),
    "swtcontrol": ("", "switchedobj"),
}
_INVERTER_LISTS = {"invcontrol": "DERList", "expcontrol": "PVSystemList"}
_DISPATCHING = ("storagecontroller", "gendispatcher", "espvlcontrol", "upfccontrol")
_PROTECTING = ("fuse", "recloser", "relay")


class Engine(Stepper):
    """The devices start where the circuit's own controls settle at the start of the run."""

    def __init__(
        self, path: Path, step_s: float, start_s: float = 0.0, choice: DayChoice | None = None
    ) -> None:
        super().__init__(path, step_s, choice)
        self.steps = int(self.days.days * DAY_S / step_s + 1e-6)
        """In the chosen days."""
        self.elapsed_s = 0.0
        self.has_regulators = bool(self.dss.RegControls.First())
        """Whether the circuit, as it came, has a regulator control in service."""
        self.anchored_banks: list[str] = []
        self._start_s = start_s
        self._steps = 0
        self._controlled = False
        self._volts: np.ndarray | None = None

    def start(self, *, own_controls: bool) -> None:
        banks = [f"capacitor.{self.dss.Capacitors.Name()}" for _ in self.dss.Capacitors]
        self.anchored_banks = [bank for bank in banks if self.anchor_neutral(bank)]
        self.prepare()
        self.set_time(self._start_s)
        self.solve()
        self.set_time(self._start_s)
        self._set_controls(own_controls)

    def take_over(self, elements: Collection[str]) -> None:
        """Take these elements from the circuit's own controls. All other controls go on as they would."""
        for control in self._controls():
            kind = control.partition(".")[0]
            if kind in _ACTS_ON:
                prefix, key = _ACTS_ON[kind]
                if prefix + self._property(control, key) in elements:
                    self.run(f'Disable "{control}"')
            elif kind in _INVERTER_LISTS:
                units = inverters_under(self.dss, control)
                if not (left := [unit for unit in units if unit not in elements]):
                    self.run(f'Disable "{control}"')
                elif left != units:
                    names = left if kind == "invcontrol" else [unit.partition(".")[2] for unit in left]
                    self.run(f'Edit "{control}" {_INVERTER_LISTS[kind]}=[{" ".join(names)}]')
        self._set_controls(bool(self._controls()))

    def unrecorded_controls(self) -> list[str]:
        """The running controls whose actions are neither taps nor banks."""
        return [each for each in self._controls() if each.startswith((*_INVERTER_LISTS, *_DISPATCHING))]

    def regulated_windings(self) -> list[tuple[str, int]]:
        """Each transformer and winding that a RegControl names, be it enabled or not."""
        dss, found = self.dss, []
        transformers = {dss.Transformers.Name() for _ in dss.Transformers}
        for number in range(dss.RegControls.Count()):
            dss.RegControls.Idx(number + 1)
            found.append((dss.RegControls.Transformer().lower(), dss.RegControls.TapWinding()))
        return [each for each in dict.fromkeys(found) if each[0] in transformers]

    def step(self) -> bool:
        """Solve the next step, and say whether the power flow converged and the controls settled."""
        self._steps += 1
        self.elapsed_s = round(self._steps * self.step_s, 6)
        return self.solve() and bool(self.dss.Solution.Converged())

    def solve(self, *, advance: bool = True) -> bool:
        self._volts = None
        return super().solve(advance=advance)

    @property
    def controls_acted(self) -> bool:
        """Whether one of the circuit's own controls acted in the last step, which was then solved again."""
        return self._controlled and self.dss.Solution.ControlIterations() > 1

    def volts(self) -> np.ndarray:
        """Every node's complex voltage, and last that of ground."""
        if self._volts is None:
            self._volts = np.append(self.arrays.AllBusVolts.view(complex), 0.0)
        return self._volts

    def _set_controls(self, on: bool) -> None:
        self._controlled = on
        self.run(f"Set controlmode={'time' if on else 'off'}")

    def _controls(self) -> list[str]:
        names = (name.lower() for name in self.dss.Circuit.AllElementNames())
        kinds = tuple(f"{kind}." for kind in (*_ACTS_ON, *_INVERTER_LISTS, *_DISPATCHING, *_PROTECTING))
        return [name for name in names if name.startswith(kinds) and self._property(name, "enabled") == "yes"]

    def _property(self, element: str, name: str) -> str:
        return property_of(self.dss, element, name)

    def select(self, element: str, owner: str, kinds: Sequence[str] = ()) -> None:
        """Make an element the active one, or say which device of the site names it wrongly."""
        if kinds and element.partition(".")[0] not in kinds:
            raise InputError(f"{owner} needs a {' or a '.join(kinds)}, not {element}", file=self.path)
        try:
            found = self.dss.Circuit.SetActiveElement(element) >= 0
        except DSSException:
            found = False
        if not found:
            raise InputError(f"has no {element}, which the site file gives for {owner}", file=self.path)

    def anchor_neutral(self, bank: str) -> bool:
        """Tie a bank's neutral to ground by a trace, if nothing else touches it. Returns whether it did.

        Otherwise opening the bank leaves the matrix singular, and OpenDSS silently repeats its last solution.
        """
        self.select(bank, bank)
        loose = self._nodes_of_active(terminal=2)
        self.dss.Circuit.SetActiveBus(self.dss.CktElement.BusNames()[-1].partition(".")[0])
        for other in self.dss.Bus.AllPDEatBus() if loose else ():
            if other and other.lower() not in (bank, "none"):
                self.select(other, bank)
                for terminal in range(1, self.dss.CktElement.NumTerminals() + 1):
                    loose -= self._nodes_of_active(terminal)
        for node in sorted(loose):
            self.run(f"New Reactor.anchor_{node.replace('.', '_')} phases=1 bus1={node} r={_TRACE_OHM} x=0")
        if loose:
            self.dss.Solution.BuildYMatrix(2, True)
        return bool(loose)

    def _nodes_of_active(self, terminal: int) -> set[str]:
        element = self.dss.CktElement
        if terminal > element.NumTerminals():
            return set()
        bus, count = element.BusNames()[terminal - 1].partition(".")[0].lower(), element.NumConductors()
        return {f"{bus}.{node}" for node in element.NodeOrder()[(terminal - 1) * count :][:count] if node}
