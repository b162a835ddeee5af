"""What the customers' voltages cost, when each is known only within an uncertainty. For each side of a band:

    cost = kW x ( price / (1 + exp(k room / sigma)) + depth_price x max(-room, 0) ),    k = pi / sqrt(3)

The first term is the chance of being outside, for a logistic error of standard deviation sigma: real errors
have heavier tails than a normal one. It levels off, so a customer who cannot be brought in does not push
others out. That makes the cost far from convex, and moves are priced one by one.

A customer is out if any phase is, so its worst phase counts whole. The others count for a little, or mending
one of two bad phases would gain nothing. Under a floor below the lower limit, each pu has a further price
that does not go by the customer's kW.
"""

import math
from dataclasses import dataclass

import numpy as np

from voltvar.compiling import compiled
from voltvar.grid.network import Floats, Mask

_TABLE_SIGMAS = 6.0
_TABLE_PER_SIGMA = 32
_TABLE_MIDDLE = _TABLE_SIGMAS * _TABLE_PER_SIGMA
# The estimate widens its sigma for long tails, which the logistic curve already has.
_SIGMA_SHARE = 0.75
_PER_SIGMA = _TABLE_PER_SIGMA / _SIGMA_SHARE
# A period's cost is taken at its mean voltage, with this many times the voltage's variance added to sigma's.
_SPREAD = 1.5
_OTHER_PHASES = 0.2
FLOOR_PU = 0.01
# A customer who is further below the floor than this is past helping by one move.
_FLOOR_REACH_PU = 0.04
_SIGMAS = np.arange(2 * _TABLE_SIGMAS * _TABLE_PER_SIGMA + 2) / _TABLE_PER_SIGMA - _TABLE_SIGMAS
_CHANCES = 1 / (1 + np.exp(math.pi / math.sqrt(3) * _SIGMAS))
_Prices = tuple[float, float, float]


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
    ends: Mask
    """By rows: whether each is the last of its customer's phases."""
    floor_price_kw: float = 0.0
    """For each pu that a customer, of whatever size, is more than FLOOR_PU below the lower limit."""

    def cost_kw(self, changes: Floats) -> float:
        """`changes` is scenarios by rows."""
        return _cost(np.ascontiguousarray(changes), *self._arguments(), math.inf)

    def costs_kw(self, slopes: Floats, moves: Floats, ceilings_kw: Floats) -> Floats:
        """The cost after each row of `moves`, or infinity once it passes its ceiling.

        `slopes` is controls by rows.
        """
        return _costs(np.ascontiguousarray(slopes), moves, ceilings_kw, *self._arguments())

    def rises_kw(self, changes: Floats, first_row: int) -> Floats:
        """What each row of `changes` adds to the cost of the rows from `first_row` on."""
        kept = np.arange(changes.shape[1]) >= first_row
        staying_kw = self.cost_kw(0 * changes[:1])
        return np.array([self.cost_kw((change * kept)[None]) - staying_kw for change in changes])

    def rises_ahead_kw(
        self,
        changes: Floats,
        room_below: Floats,
        room_above: Floats,
        sigma_below: Floats,
        variance: Floats,
        load_kw: Floats,
    ) -> Floats:
        """Changes by periods: what each adds to the cost in other periods, given as periods by rows."""
        arrays = (np.ascontiguousarray(changes), room_below, room_above, load_kw, sigma_below)
        shares = (_SIGMA_SHARE, _SPREAD)
        return _rises(*arrays, self.sigma_above, variance, shares, self._prices, _CHANCES, self.ends)

    @property
    def _prices(self) -> _Prices:
        return float(self.price), float(self.depth_price), float(self.floor_price_kw)

    def _arguments(self) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, _Prices, Floats, Mask]:
        per_below, per_above = _PER_SIGMA / self.sigma_below, _PER_SIGMA / self.sigma_above
        arrays = (self.room_below, self.room_above, self.load_kw, per_below, per_above, self.chance)
        return (*arrays, self._prices, _CHANCES, self.ends)


@compiled
def _harm(room: float, per_pu: float, prices: _Prices, table: Floats) -> float:
    place = max(room * per_pu + _TABLE_MIDDLE, 0.0)
    if not place < 2 * _TABLE_MIDDLE:
        return 0.0
    entry = int(place)
    outside = table[entry] + (table[entry + 1] - table[entry]) * (place - entry)
    return float(prices[0] * outside + prices[1] * max(-room, 0.0))


@compiled
def _harm_kw(
    rooms: tuple[float, float], per_pu: tuple[float, float], load_kw: float, prices: _Prices, table: Floats
) -> float:
    """Of one row. Each pair is for below and above."""
    harm = _harm(rooms[0], per_pu[0], prices, table) + _harm(rooms[1], per_pu[1], prices, table)
    if rooms[0] < -FLOOR_PU and load_kw:
        return harm * load_kw + prices[2] * min(-rooms[0] - FLOOR_PU, _FLOOR_REACH_PU)
    return harm * load_kw


@compiled
def _rises(
    changes: Floats,
    below: Floats,
    above: Floats,
    load_kw: Floats,
    sigma_below: Floats,
    sigma_above: Floats,
    variance: Floats,
    shares: tuple[float, float],
    prices: _Prices,
    table: Floats,
    ends: Mask,
) -> Floats:
    rises, reach = np.zeros((len(changes), len(below))), np.zeros(changes.shape[1])
    per_pu = np.empty((changes.shape[1], 2))
    for change in changes:
        reach = np.maximum(reach, np.abs(change))
    for period in range(len(below)):
        first, near = 0, False
        for last in range(below.shape[1]):
            spread = shares[1] * variance[period, last]
            per_pu[last, 0] = _TABLE_PER_SIGMA / math.sqrt(
                (shares[0] * sigma_below[period, last]) ** 2 + spread
            )
            per_pu[last, 1] = _TABLE_PER_SIGMA / math.sqrt((shares[0] * sigma_above[last]) ** 2 + spread)
            near |= (below[period, last] - reach[last]) * per_pu[last, 0] < _TABLE_MIDDLE
            near |= (above[period, last] - reach[last]) * per_pu[last, 1] < _TABLE_MIDDLE
            if not ends[last]:
                continue
            staying = 0.0
            for move in range(-1, len(changes) if near else -1):
                worst = total = 0.0
                for row in range(first, last + 1):
                    shift = changes[move, row] if move >= 0 else 0.0
                    rooms = (below[period, row] + shift, above[period, row] - shift)
                    pers = (per_pu[row, 0], per_pu[row, 1])
                    harm = _harm_kw(rooms, pers, load_kw[period, row], prices, table)
                    worst, total = max(worst, harm), total + harm
                cost = worst + _OTHER_PHASES * (total - worst)
                if move < 0:
                    staying = cost
                else:
                    rises[move, period] += cost - staying
            first, near = last + 1, False
    return rises


@compiled
def _cost(
    changes: Floats,
    below: Floats,
    above: Floats,
    load_kw: Floats,
    per_below: Floats,
    per_above: Floats,
    chance: Floats,
    prices: _Prices,
    table: Floats,
    ends: Mask,
    ceiling_kw: float,
) -> float:
    total = worst = phases = 0.0
    for scenario in range(below.shape[0]):
        change = changes[min(scenario, len(changes) - 1)]
        for band in range(below.shape[1]):
            for row in range(below.shape[2]):
                rooms = (below[scenario, band, row] + change[row], above[scenario, band, row] - change[row])
                pers = (per_below[row], per_above[row])
                harm = _harm_kw(rooms, pers, load_kw[scenario, band, row], prices, table)
                worst, phases = max(worst, harm), phases + harm
                if ends[row]:
                    total += chance[scenario] * (worst + _OTHER_PHASES * (phases - worst))
                    worst = phases = 0.0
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
    prices: _Prices,
    table: Floats,
    ends: Mask,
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
            prices,
            table,
            ends,
            ceilings_kw[move],
        )
    return costs
