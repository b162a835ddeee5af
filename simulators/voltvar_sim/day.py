"""A plant set up for whole days, with a record of its actions that OpenDSS alone can replay."""

from dataclasses import astuple
from pathlib import Path

from voltvar.grid.shapes import DayChoice
from voltvar.site.schema import Site
from voltvar.tables.write import write_csv
from voltvar_sim.engine import DAY_S
from voltvar_sim.plant import Plant
from voltvar_sim.stepped import Action, Breaker

# Any midnight would do; a fixed one makes every run the same.
_MIDNIGHT_S = 20_000.0 * DAY_S


class Day:
    """`replayable` warns of whatever an actions file cannot hold. Without `record` no action is kept."""

    def __init__(
        self, site: Site, *, replayable: bool = False, choice: DayChoice | None = None, record: bool = True
    ) -> None:
        self._actions: list[Action] = []
        start_s = 3600 * site.plant.start_hour if site.plant else 0.0
        start_s += DAY_S * ((choice and choice.first_day) or 0)
        on_action = self._actions.append if record else lambda _: None
        self.plant = plant = Plant(site, _MIDNIGHT_S + start_s, on_action, choice)
        self.steps = plant.engine.steps
        self.warnings = list(plant.engine.warnings)
        if replayable and (unrecorded := plant.engine.unrecorded_controls()):
            self.warnings.append(
                f"the actions file lacks what {', '.join(unrecorded[:6])} do, so leave them on in a replay"
            )
        settled = [
            drive for drive in plant.drives.values() if not (isinstance(drive, Breaker) or drive.spec.locked)
        ]
        self._actions += [Action(0.0, *drive.setting()) for drive in settled]

    def write_actions(self, path: Path) -> None:
        rows = sorted((astuple(action) for action in self._actions), key=lambda row: row[0])
        write_csv(path, ("time_s", "element", "property", "value"), rows)
