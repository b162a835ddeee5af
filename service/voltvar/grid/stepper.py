"""An OpenDSS circuit stepped through time. The simulator and the studies share it."""

from pathlib import Path
from typing import Any

from dss import DSSException

from voltvar.errors import InputError
from voltvar.grid.network import CapacitorBank, Regulator
from voltvar.grid.opendss import compile_circuit, engine_message, settles
from voltvar.grid.shapes import DayChoice, choose_days


class Stepper:
    """A circuit in a context of its own. Call `prepare`, and then `solve` for each step."""

    def __init__(self, path: Path, step_s: float, choice: DayChoice | None = None) -> None:
        compiled = compile_circuit(path)
        self.path = path
        self.dss: Any = compiled.dss
        self.arrays: Any = compiled.dss.to_dss_python().ActiveCircuit
        """The same circuit, through the interface that returns arrays instead of lists."""
        self.days = choose_days(self.dss, choice or DayChoice())
        self.warnings = (*compiled.warnings, *self.days.notes)
        self.step_s = step_s
        self.unsettled_steps = 0

    def prepare(self, control_rounds: int = 200) -> None:
        """Put the circuit on its shapes, with controls that act at once."""
        # They change no result, but take time at every step, and a monitor grows without end.
        for kind in ("Monitor", "EnergyMeter"):
            self.run(f"BatchEdit {kind}..* enabled=no")
        self.run("BatchEdit RegControl..* debugtrace=no")
        self.run(f"Set maxcontroliter={control_rounds} maxiterations=100")
        mode = "yearly" if self.days.yearly else "daily"
        self.run(f"Set mode={mode} stepsize={self.step_s}s number=1 controlmode=static")

    def set_time(self, time_s: float) -> None:
        """Count from the midnight that begins the first day."""
        hour, second = divmod(86400 * self.days.first_day + time_s, 3600)
        self.run(f"Set hour={hour:.0f} sec={second}")

    def solve(self, *, advance: bool = True) -> bool:
        """Solve the next step, or the present one again. Return whether the controls came to rest."""
        solution = self.dss.Solution
        try:
            settled = settles(self.dss, solution.Solve if advance else solution.SolveSnap)
        except DSSException as error:
            raise InputError(engine_message(error), file=self.path) from None
        self.unsettled_steps += not settled
        return settled

    def tap_position(self, regulator: Regulator) -> float:
        """It leaves that winding the active one."""
        self.dss.Transformers.Name(regulator.element.partition(".")[2])
        self.dss.Transformers.Wdg(regulator.terminal + 1)
        return round(float(self.dss.Transformers.Tap() - regulator.neutral_ratio) / regulator.step, 6)

    def closed_steps(self, bank: CapacitorBank) -> float:
        self.dss.Capacitors.Name(bank.name)
        return 0.0 if self.dss.CktElement.IsOpen(1, 0) else float(sum(self.dss.Capacitors.States()))

    def close(self) -> None:
        """Free the circuit's memory, which the engine never does by itself."""
        self.run("Clear")

    def run(self, command: str) -> None:
        try:
            self.dss.Text.Command(command)
        except DSSException as error:
            raise InputError(engine_message(error), file=self.path) from None
