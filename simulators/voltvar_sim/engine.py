"""An OpenDSS circuit stepped through its day."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dss import DSSException

from voltvar.errors import InputError
from voltvar.grid.opendss import compile_circuit

DAY_S = 86400
_TRACE_OHM = 1e8
_CONTROLS_DID_NOT_SETTLE = 485


class Engine:
    """The devices start where the circuit's own controls settle at the start of the day."""

    def __init__(self, path: Path, step_s: float, start_s: float = 0.0) -> None:
        compiled = compile_circuit(path)
        self.path = path
        self.dss: Any = compiled.dss
        self.arrays: Any = compiled.dss.to_dss_python().ActiveCircuit
        """The same circuit, through the interface that returns arrays instead of lists."""
        self.warnings = compiled.warnings
        self.step_s = step_s
        self.unsettled_steps = 0
        self._start_s = start_s
        self._steps = 0

    @property
    def elapsed_s(self) -> float:
        return round(self._steps * self.step_s, 6)

    def start(self, *, own_controls: bool) -> None:
        # They change no result, but take time at every step, and a monitor grows without end.
        for kind in ("Monitor", "EnergyMeter"):
            self.run(f"BatchEdit {kind}..* enabled=no")
        hour, second = divmod(self._start_s, 3600)
        self.run("Set maxcontroliter=200 maxiterations=100")
        self.run(f"Set mode=daily stepsize={self.step_s}s number=1 controlmode=static")
        self.run(f"Set hour={hour:.0f} sec={second}")
        self._solve()
        self.run(f"Set hour={hour:.0f} sec={second} controlmode={'time' if own_controls else 'off'}")

    def step(self) -> bool:
        """Solve the next step, and say whether the power flow converged."""
        self._steps += 1
        self._solve()
        return bool(self.dss.Solution.Converged())

    def run(self, command: str) -> None:
        try:
            self.dss.Text.Command(command)
        except DSSException as error:
            raise self._refusal(error) from None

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

    def _solve(self) -> None:
        try:
            self.dss.Solution.Solve()
        except DSSException as error:
            if error.args[0] != _CONTROLS_DID_NOT_SETTLE:
                raise self._refusal(error) from None
            self.unsettled_steps += 1

    def _refusal(self, error: DSSException) -> InputError:
        return InputError(f"OpenDSS says: {' '.join(str(error.args[-1]).split())}", file=self.path)
