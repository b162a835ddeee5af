"""What the supervisor and the day planner minimise. It is in kW, which the price of a kWh turns into money:

    cost = losses + load_weight x load
         + CURTAILMENT_PRICE x power curtailed
         + operation_kwh x operations / hours
         + the sum over customers of  kW x (out_of_band_price x P(outside the limits) + DEPTH_PRICE x how far)
         + OVERLOAD_PRICE x kVA over a rating  +  POWER_FACTOR_PRICE x kvar past the substation's power factor

`load_weight` is 0 for least losses, and 1 for least energy drawn. The day planner is given its loads, so it
holds the voltage limits and the ratings as constraints, and prices the first three lines. The supervisor
knows a customer's voltage only within an uncertainty, and must act even where no setting meets the limits.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from voltvar.grid.flow import Sensitivities, Solution
from voltvar.grid.network import Floats

# A curtailed kW is a customer's lost income. No saving in losses, energy or wear repays this many kW.
CURTAILMENT_PRICE = 20.0
# Above the price of curtailment, so that an overload that only curtailing can cure is cured.
OVERLOAD_PRICE = 30.0
# A kvar wastes far less than a kW, so this outweighs losses and energy, yet gives way to a customer's limits.
POWER_FACTOR_PRICE = 1.0
# For each pu past a limit. It outweighs what that load itself saves by going further out.
DEPTH_PRICE = 2.5
# The price of a kW out of band sets the margin. At the optimum, the share of the load that is out of band is
# about (share saved by 1% of voltage) x (uncertainty in %) / (2.6 x price). These hold it below 0.02%.
_OUT_OF_BAND_FOR_LOSSES = 0.5
_OUT_OF_BAND_FOR_LOAD = 4.5
# Where the feeder cannot meet the limits, a high price buys only operations. This share out halves it.
_HALVING_SHARE = 0.01


@dataclass(frozen=True)
class Objective:
    load_weight: float
    """What a kW that the loads take costs, against a kW of losses."""
    operation_kwh: float
    """The price of one tap step or capacitor operation, over the price of a kWh."""
    share_outside: float = 0.0
    """The share of the load that has been out of band of late, in spite of the plans."""
    out_of_band_factor: float = 1.0
    """Above 1 while the plans leave about as much load out of band as the relays alone would, or more."""

    @property
    def out_of_band_price(self) -> float:
        """It rises with what a lower voltage could save, so that the risk to customers stays the same."""
        for_load = _OUT_OF_BAND_FOR_LOAD / (1 + (self.share_outside / _HALVING_SHARE) ** 2)
        return self.out_of_band_factor * (_OUT_OF_BAND_FOR_LOSSES + self.load_weight * for_load)

    def power_kw(self, solution: Solution) -> Any:
        """The power that is priced: a float, or one for each column of a batch."""
        if not self.load_weight:
            return solution.loss_kw
        return solution.loss_kw + self.load_weight * solution.load_kw.sum(axis=0)

    def gradient(self, slopes: Sensitivities) -> Floats:
        """Of `power_kw`. Its curvature is that of the losses."""
        if not self.load_weight:
            return slopes.loss_kw
        return np.asarray(slopes.loss_kw + self.load_weight * slopes.load_kw.sum(axis=0))
