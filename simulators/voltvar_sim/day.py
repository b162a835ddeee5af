"""A plant set up for one whole day, with a record of its actions that OpenDSS alone can replay."""

from dataclasses import astuple
from pathlib import Path

from voltvar.site.schema import Site
from voltvar.tables.write import write_csv
from voltvar_sim.engine import DAY_S
from voltvar_sim.plant import Plant
from voltvar_sim.stepped import Action, Bank, Breaker

# Any midnight would do; a fixed one makes every run the same.
_MIDNIGHT_S = 20_000.0 * DAY_S


class Day:
    def __init__(self, site: Site, *, replayable: bool = False) -> None:
        self._actions: list[Action] = []
        start_s = 3600 * site.plant.start_hour if site.plant else 0.0
        self.plant = plant = Plant(site, _MIDNIGHT_S + start_s, self._actions.append)
        self.steps = int(DAY_S / plant.settings.step_s + 1e-6)
        self.warnings = list(plant.engine.warnings)
        dss = plant.engine.dss
        if not any(dss.Loads.Daily() for _ in dss.Loads):
            self.warnings.append("no load has a daily shape, so the load is the same all day")
        if replayable:
            self._hold_banks()
        settled = [drive for drive in plant.drives.values() if not isinstance(drive, Breaker)]
        self._actions += [Action(0.0, *drive.setting()) for drive in settled]

    def write_actions(self, path: Path) -> None:
        rows = sorted((astuple(action) for action in self._actions), key=lambda row: row[0])
        write_csv(path, ("time_s", "element", "property", "value"), rows)

    def _hold_banks(self) -> None:
        """An actions file sets only a bank's steps, and for some banks OpenDSS does not follow that."""
        drives = self.plant.drives
        opened = [name for name, drive in drives.items() if isinstance(drive, Bank) and drive.terminal_open]
        for names, why in (
            (opened, "the circuit starts with their terminals open, and setting steps does not close them"),
            (self.plant.ungrounded_banks, "with their steps open, OpenDSS cannot solve their loose neutrals"),
        ):
            for name in names:
                drives[name].local = True
            if names:
                self.warnings.append(f"{', '.join(names)} held still, for the actions file to replay: {why}")
