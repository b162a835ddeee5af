"""A copy of the demo's plant under its stock controls, on the same day and in the same trouble."""

import time
from collections.abc import Callable
from typing import Any

from voltvar_sim.disturbances import Disturbance, Disturbances
from voltvar_sim.plant import Plant
from voltvar_sim.score import Scorer

# What befalls the feeder. The rest befalls voltvar's own links, drives and meters.
_SHARED = ("cloud", "load", "reactive", "trip")
_REPORT_EVERY_S = 0.5
_MOST_MOMENTS = 288


class StockTwin(Disturbances):
    """It stands in for the plant's disturbances, so that it hears of each one and of each step."""

    def __init__(self, plant: Plant, report: Callable[[dict[str, Any]], None]) -> None:
        super().__init__(plant)
        site = plant.site
        watched = tuple(unit.model_copy(update={"modbus": None, "points": {}}) for unit in site.generators)
        left_alone = dict.fromkeys(("tap_changers", "capacitors", "switches", "meters", "parallel"), ())
        self._stock = Plant(site.model_copy(update={**left_alone, "generators": watched}), plant.wall_s)
        self._stock_troubles = Disturbances(self._stock)
        self._began_s = plant.wall_s
        self._report = report
        self._reported_s = time.monotonic()

    def begin(self, disturbance: Disturbance) -> None:
        super().begin(disturbance)
        if disturbance.kind in _SHARED:
            self._stock_troubles.begin(disturbance)

    def advance(self) -> None:
        """Called before each of the plant's steps, when the two stand at the same time."""
        if time.monotonic() - self._reported_s >= _REPORT_EVERY_S:
            self._reported_s = time.monotonic()
            self._report(self.comparison())
        super().advance()
        self._stock_troubles.advance()
        self._stock.advance()

    def comparison(self) -> dict[str, Any]:
        return {
            "since_s": self._began_s,
            "until_s": self._plant.wall_s,
            "voltvar": self._so_far(self._plant.scorer),
            "stock": self._so_far(self._stock.scorer),
        }

    def _so_far(self, scorer: Scorer) -> dict[str, Any]:
        score, moments = scorer.score, scorer.trace[-_MOST_MOMENTS:]
        return {
            "energy_kwh": score.energy_kwh,
            "loss_kwh": score.loss_kwh,
            "operations": int(score.operations),
            "out_of_band_kwh": score.out_of_band_kwh,
            "voltages_pct": [
                (
                    self._began_s + round(3600 * each.hour),
                    round(each.lowest_pct, 2),
                    round(each.highest_pct, 2),
                )
                for each in moments
            ],
        }
