"""An OpenDSS circuit stepped through its day."""

from collections.abc import Sequence
from pathlib import Path

from dss import DSSException

from voltvar.errors import InputError
from voltvar.grid.stepper import Stepper

DAY_S = 86400
_TRACE_OHM = 1e8


class Engine(Stepper):
    """The devices start where the circuit's own controls settle at the start of the day."""

    def __init__(self, path: Path, step_s: float, start_s: float = 0.0) -> None:
        super().__init__(path, step_s)
        self._start_s = start_s
        self._steps = 0

    @property
    def elapsed_s(self) -> float:
        return round(self._steps * self.step_s, 6)

    def start(self, *, own_controls: bool) -> None:
        self.prepare()
        self.set_time(self._start_s)
        self.solve()
        self.set_time(self._start_s)
        self.run(f"Set controlmode={'time' if own_controls else 'off'}")

    def step(self) -> bool:
        """Solve the next step, and say whether the power flow converged."""
        self._steps += 1
        self.solve()
        return bool(self.dss.Solution.Converged())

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
