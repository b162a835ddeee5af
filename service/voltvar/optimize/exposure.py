"""What the customers' voltages cost, when each is known only within an uncertainty. For each side of a band:

    cost = kW x ( price / (1 + exp(k room / sigma)) + depth_price x max(-room, 0) ),    k = pi / sqrt(3)

The first term is the chance of being outside, for a logistic error of standard deviation sigma: real errors
have heavier tails than a normal one. It levels off, so a customer who cannot be brought in does not push
others out. That makes the cost far from convex, and moves are priced one by one.
"""

import math
from dataclasses import dataclass

import numpy as np

from voltvar.compiling import compiled
from voltvar.grid.network import Floats

_TABLE_SIGMAS = 7.0
_TABLE_PER_SIGMA = 32
_SIGMAS = np.arange(2 * _TABLE_SIGMAS * _TABLE_PER_SIGMA + 2) / _TABLE_PER_SIGMA - _TABLE_SIGMAS
_CHANCES = 1 / (1 + np.exp(math.pi / math.sqrt(3) * _SIGMAS))


@dataclass(frozen=True, eq=False)
class Exposure:
    room_below: Floats
    room_above: Floats
    load_kw: Floats
    """Scenarios by bands by rows: how far each voltage may fall and rise, and the load that counts."""
    sigma_below: Floats
    sigma_above: Floats
    """By rows."""
    chance: Floats
    """By scenarios."""
    price: float
    depth_price: float

    def cost_kw(self, changes: Floats) -> float:
        """`changes` is scenarios by rows."""
        return _cost(np.ascontiguousarray(changes), *self._arguments(), math.inf)

    def costs_kw(self, slopes: Floats, moves: Floats, ceilings_kw: Floats) -> Floats:
        """The cost after each row of `moves`, or infinity once it passes its ceiling.

        `slopes` is controls by rows.
        """
        return _costs(np.ascontiguousarray(slopes), moves, ceilings_kw, *self._arguments())

    def _arguments(self) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, float, float, Floats]:
        per_below, per_above = _TABLE_PER_SIGMA / self.sigma_below, _TABLE_PER_SIGMA / self.sigma_above
        arrays = (self.room_below, self.room_above, self.load_kw, per_below, per_above, self.chance)
        return (*arrays, self.price, self.depth_price, _CHANCES)


@compiled
def _cost(
    changes: Floats,
    below: Floats,
    above: Floats,
    load_kw: Floats,
    per_below: Floats,
    per_above: Floats,
    chance: Floats,
    price: float,
    depth_price: float,
    table: Floats,
    ceiling_kw: float,
) -> float:
    total, middle = 0.0, _TABLE_SIGMAS * _TABLE_PER_SIGMA
    for scenario in range(below.shape[0]):
        change = changes[min(scenario, len(changes) - 1)]
        for band in range(below.shape[1]):
            for row in range(below.shape[2]):
                falling = (below[scenario, band, row] + change[row], per_below[row])
                rising = (above[scenario, band, row] - change[row], per_above[row])
                for room, per_pu in (falling, rising):
                    place = max(room * per_pu + middle, 0.0)
                    if place < 2 * middle:
                        entry = int(place)
                        outside = table[entry] + (table[entry + 1] - table[entry]) * (place - entry)
                        harm = price * outside + depth_price * max(-room, 0.0)
                        total += chance[scenario] * load_kw[scenario, band, row] * harm
                if total > ceiling_kw:
                    return math.inf
    return total


@compiled
def _costs(
    slopes: Floats,
    moves: Floats,
    ceilings_kw: Floats,
    below: Floats,
    above: Floats,
    load_kw: Floats,
    per_below: Floats,
    per_above: Floats,
    chance: Floats,
    price: float,
    depth_price: float,
    table: Floats,
) -> Floats:
    costs, change = np.full(len(moves), math.inf), np.empty((1, slopes.shape[1]))
    for move in range(len(moves)):
        if ceilings_kw[move] < 0.0:
            continue
        change[:] = 0.0
        for control in range(len(slopes)):
            steps = moves[move, control]
            if steps:
                for row in range(slopes.shape[1]):
                    change[0, row] += steps * slopes[control, row]
        costs[move] = _cost(
            change,
            below,
            above,
            load_kw,
            per_below,
            per_above,
            chance,
            price,
            depth_price,
            table,
            ceilings_kw[move],
        )
    return costs
