"""What the supervisor and the day planner minimise. In kW, which the price of a kWh turns into money:

    cost = losses + load_weight x load + CURTAILMENT_PRICE x curtailed + operation_kwh x operations / hours

`load_weight` is 0 for least losses and 1 for least energy drawn. The day planner knows its day, and holds
the limits as constraints.
"""

from dataclasses import dataclass
from typing import Any

from voltvar.grid.flow import Sensitivities, Solution
from voltvar.grid.network import Floats

# A curtailed kW is a customer's lost income. No saving in losses, energy or wear repays this many kW.
CURTAILMENT_PRICE = 20.0


@dataclass(frozen=True)
class Objective:
    load_weight: float
    """What a kW that the loads take costs, against a kW of losses."""
    operation_kwh: float
    """The price of one tap step or capacitor operation, over the price of a kWh."""

    def power_kw(self, solution: Solution) -> Any:
        """The power that is priced: a float, or one for each column of a batch."""
        if not self.load_weight:
            return solution.loss_kw
        return solution.loss_kw + self.load_weight * solution.load_kw.sum(axis=0)

    def gradient(self, slopes: Sensitivities) -> Floats:
        """Of `power_kw`. Its curvature is that of the losses."""
        if not self.load_weight:
            return slopes.loss_kw
        return slopes.loss_kw + self.load_weight * slopes.load_kw.sum(axis=0)
