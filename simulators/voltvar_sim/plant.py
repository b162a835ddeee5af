"""A circuit and the site's devices and meters on it. All else stays under its own controls."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from voltvar.grid.shapes import DayChoice
from voltvar.site.devices import Generator
from voltvar.site.places import element_of
from voltvar.site.schema import PlantSettings as PlantSettings
from voltvar.site.schema import Site
from voltvar_sim._bystanders import Bystanders
from voltvar_sim.engine import Engine
from voltvar_sim.inverter import Inverter
from voltvar_sim.meters import Meters
from voltvar_sim.score import Scorer
from voltvar_sim.stepped import Action, Bank, Breaker, MotorDrive, TapDrive
from voltvar_sim.synthetic import write_circuit


class Plant:
    """`epoch_s` is the calendar time at which it starts. `on_action` hears each change to the circuit."""

    def __init__(
        self,
        site: Site,
        epoch_s: float,
        on_action: Callable[[Action], None] = lambda _: None,
        choice: DayChoice | None = None,
    ) -> None:
        self.settings = settings = site.plant or PlantSettings()
        self._scratch = tempfile.TemporaryDirectory(prefix="voltvar-")
        circuit = settings.circuit or (site.supervisor and site.supervisor.circuit)
        if not circuit:
            circuit = Path(self._scratch.name) / "synthetic.dss"
            site = write_circuit(site, circuit)
        self.site = site
        self.engine = engine = Engine(circuit, settings.step_s, settings.start_hour * 3600, choice)
        engine.start(own_controls=False)
        self.drives: dict[str, MotorDrive] = {
            **{spec.id: TapDrive(spec, engine, settings.motor_s) for spec in site.tap_changers},
            **{spec.id: Bank(spec, engine) for spec in site.capacitors},
            **{spec.id: Breaker(spec, engine) for spec in site.switches},
        }
        banks = {name: drive for name, drive in self.drives.items() if isinstance(drive, Bank)}
        self.ungrounded_banks = [
            name for name, bank in banks.items() if bank.element in engine.anchored_banks
        ]
        for bank in banks.values():
            if bank.terminal_open:
                # Its steps may be closed behind the open terminal, and a score counts steps.
                bank.apply()
        self.inverters = {
            spec.id: Inverter(spec, engine) for spec in site.generators if not _is_watched_battery(spec)
        }
        commanded = {drive.element for drive in self.drives.values()}
        commanded |= {unit.element for unit in self.inverters.values() if unit.spec.commandable}
        engine.take_over(commanded)
        self._bystanders = Bystanders(engine, commanded)
        self.meters = Meters(site, engine, settings.seed, settings.noise_pct)
        taps = [(each.name, each.spec.winding) for each in self.drives.values() if isinstance(each, TapDrive)]
        self.scorer = Scorer(engine, site.voltage_limits_pct, taps)
        self._epoch_s = epoch_s
        self._on_action = on_action

    @property
    def wall_s(self) -> float:
        return round(self._epoch_s + self.engine.elapsed_s, 3)

    def advance(self) -> float:
        """Take one step, and return the calendar time."""
        moved = False
        for name, drive in self.drives.items():
            if isinstance(drive, TapDrive):
                meter = self.meters.by_id[name]
                drive.regulate_alone(meter.true_pct, meter.values.get("i_a", 0.0), self.in_fallback(drive))
            if action := drive.advance():
                moved = True
                self._on_action(action)
        for inverter in self.inverters.values():
            for action in inverter.advance():
                self._on_action(action)
        converged = self.engine.step()
        if self.engine.controls_acted:
            moved = True
            for action in self._bystanders.moves():
                self._on_action(action)
        self.scorer.add(converged, anything_moved=moved)
        self.meters.read()
        return self.wall_s

    def in_fallback(self, drive: MotorDrive) -> bool:
        """Whether a heartbeat that it once had has stopped."""
        last_s = drive.heartbeat_s
        silent = last_s is not None and self.engine.elapsed_s - last_s > self.settings.fallback_after_s
        return silent and not drive.local

    def messages(self, wall_s: float | None = None) -> Iterator[tuple[str, Any]]:
        return self.meters.messages(self.wall_s if wall_s is None else wall_s)

    def status(self, device: str) -> tuple[Any, ...]:
        """The position, busy and local; then, where it tells them, a fault, the band centre and auto."""
        if drive := self.drives.get(device):
            state, spec = (drive.position, drive.busy, drive.local), drive.spec
            centre_pct = drive.shown("band_centre") if spec.has("band_centre") else None
            auto = drive.auto if spec.reports_auto else None
            return state if centre_pct is None and auto is None else (*state, None, centre_pct, auto)
        if (inverter := self.inverters.get(device)) is None:
            return 1, False, False
        state = int(not inverter.tripped), False, inverter.local
        return (*state, "it reports a fault") if inverter.faulted and inverter.spec.has("sunspec") else state

    def move(self, device: str, step: int) -> bool:
        return self.drives[device].pulse(step)

    def set_output(self, device: str, q_kvar: float, p_pct: float) -> bool:
        return self.inverters[device].set_output(q_kvar, p_pct)

    def set_band_centre(self, device: str, centre_pct: float) -> bool:
        return self.drives[device].take("band_centre", centre_pct)

    def set_auto(self, device: str, on: bool) -> bool:
        return self.drives[device].take("auto", on)

    def heartbeat(self, device: str) -> None:
        self.drives[device].take("heartbeat", 0)


def _is_watched_battery(spec: Generator) -> bool:
    """It follows the circuit's own dispatch, and needs no model of an inverter."""
    return not spec.commandable and (element_of(spec) or "").startswith("storage.")
