"""The cheapest way through the day, given each period's candidate settings and their prices."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import block_diag, eye_array, hstack, kron
from scipy.spatial.distance import cdist

from voltvar.grid.network import Floats


class Trellis:
    """Dynamic programming over periods, which only moves couple. `settings[t]` is candidates by devices."""

    def __init__(self, settings: list[Floats], move_prices: Floats, start: Floats) -> None:
        self._entry = np.nansum(np.abs(settings[0] - start) * move_prices, axis=1)
        weighted = [np.column_stack([each * move_prices, np.zeros(len(each))]) for each in settings]
        self._moves = [cdist(weighted[t], weighted[t - 1], "cityblock") for t in range(1, len(settings))]

    def cheapest(self, prices: list[Floats]) -> tuple[list[int], float]:
        """Return the index of the candidate to take in each period, and the total."""
        totals = [self._entry + prices[0]]
        for moves, own in zip(self._moves, prices[1:], strict=True):
            totals.append((moves + totals[-1]).min(axis=1) + own)
        path = [int(np.argmin(totals[-1]))]
        for moves, before in zip(reversed(self._moves), reversed(totals[:-1]), strict=True):
            path.append(int(np.argmin(moves[path[-1]] + before)))
        return path[::-1], float(totals[-1].min())


def cheapest_within_limits(
    settings: list[Floats],
    prices: list[Floats],
    move_price: float,
    start: Floats,
    limits: Floats,
    time_s: float,
) -> list[int] | None:
    """The same under a limit on each device's moves, as an integer programme for HiGHS. None if there is none."""
    periods, devices, sizes = len(settings), len(limits), [len(each) for each in settings]
    choices, moves = sum(sizes), periods * devices
    positions = block_diag([each.T for each in settings], format="csr")
    change = (eye_array(moves) - eye_array(moves, k=-devices)) @ positions
    origin = np.concatenate([start, np.zeros(moves - devices)])
    counted, origin = ~np.isnan(origin), np.nan_to_num(origin)
    nothing = np.zeros
    constraints = [
        LinearConstraint(
            hstack([block_diag([np.ones((1, n)) for n in sizes]), nothing((periods, moves))]), 1, 1
        ),
        LinearConstraint(hstack([change, -eye_array(moves)]), ub=np.where(counted, origin, np.inf)),
        LinearConstraint(hstack([change, eye_array(moves)]), lb=np.where(counted, origin, -np.inf)),
        LinearConstraint(
            hstack([nothing((devices, choices)), kron(np.ones((1, periods)), eye_array(devices))]), ub=limits
        ),
    ]
    costs = np.concatenate([*(each - each.min() for each in prices), np.full(moves, move_price)])
    is_choice = np.arange(choices + moves) < choices
    result = milp(
        costs,
        constraints=constraints,
        integrality=is_choice,
        bounds=Bounds(0, np.where(is_choice, 1, np.inf)),
        options={"time_limit": time_s},
    )
    if result.x is None:
        return None
    return [int(np.argmax(part)) for part in np.split(result.x[:choices], np.cumsum(sizes)[:-1])]
