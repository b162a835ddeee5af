"""The substation: a circuit with its own controls off, and the site's devices and meters on it."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from voltvar.site.schema import Plant as PlantSettings
from voltvar.site.schema import Site
from voltvar_sim.engine import Engine
from voltvar_sim.inverter import Inverter
from voltvar_sim.meters import Meters
from voltvar_sim.score import Scorer
from voltvar_sim.stepped import Action, Bank, Breaker, Drive, TapDrive
from voltvar_sim.synthetic import write_circuit


class Plant:
    """`epoch_s` is the calendar time at which it starts. `on_action` hears each change to the circuit."""

    def __init__(
        self, site: Site, epoch_s: float, on_action: Callable[[Action], None] = lambda _: None
    ) -> None:
        self.settings = settings = site.plant or PlantSettings()
        self._scratch = tempfile.TemporaryDirectory(prefix="voltvar-")
        circuit = settings.circuit or (site.supervisor and site.supervisor.circuit)
        if not circuit:
            circuit = Path(self._scratch.name) / "synthetic.dss"
            site = write_circuit(site, circuit)
        self.site = site
        self.engine = engine = Engine(circuit, settings.step_s, settings.start_hour * 3600)
        engine.start(own_controls=False)
        self.drives: dict[str, Drive] = {
            **{spec.id: TapDrive(spec, engine, settings.motor_s) for spec in site.tap_changers},
            **{spec.id: Bank(spec, engine) for spec in site.capacitors},
            **{spec.id: Breaker(spec, engine) for spec in site.switches},
        }
        banks = {name: drive for name, drive in self.drives.items() if isinstance(drive, Bank)}
        self.ungrounded_banks = [name for name, bank in banks.items() if engine.anchor_neutral(bank.element)]
        self.inverters = {spec.id: Inverter(spec, engine) for spec in site.generators}
        self.meters = Meters(site, engine, settings.seed, settings.noise_pct)
        self.scorer = Scorer(engine, site.voltage_limits_pct)
        self._epoch_s = epoch_s
        self._on_action = on_action

    @property
    def wall_s(self) -> float:
        return round(self._epoch_s + self.engine.elapsed_s, 3)

    def advance(self) -> float:
        """Take one step, and return the calendar time."""
        moved = False
        for name, drive in self.drives.items():
            if isinstance(drive, TapDrive) and self.in_fallback(drive):
                drive.regulate_alone(self.meters.by_id[name].true_pct)
            if action := drive.advance():
                moved = True
                self._on_action(action)
        for inverter in self.inverters.values():
            for action in inverter.advance():
                self._on_action(action)
        self.scorer.add(self.engine.step(), anything_moved=moved)
        self.meters.read()
        return self.wall_s

    def in_fallback(self, drive: Drive) -> bool:
        """Whether a heartbeat that it once had has stopped."""
        last_s = drive.heartbeat_s
        silent = last_s is not None and self.engine.elapsed_s - last_s > self.settings.fallback_after_s
        return silent and not drive.local

    def messages(self, wall_s: float | None = None) -> Iterator[tuple[str, Any]]:
        return self.meters.messages(self.wall_s if wall_s is None else wall_s)

    def status(self, device: str) -> tuple[int, bool, bool]:
        if drive := self.drives.get(device):
            return drive.position, drive.busy, drive.local
        inverter = self.inverters[device]
        return int(not inverter.tripped), False, inverter.local

    def move(self, device: str, step: int) -> bool:
        return self.drives[device].pulse(step)

    def set_output(self, device: str, q_kvar: float, p_pct: float) -> bool:
        inverter = self.inverters[device]
        if inverter.local or inverter.spec.modbus is None:
            return False
        for_s = 0.0 if inverter.spec.modbus.q_kvar else round(inverter.spec.modbus.reversion_s)
        inverter.q_kvar, inverter.p_pct = inverter.hold(q_kvar, for_s), inverter.hold(p_pct, for_s)
        return True
