"""The cheapest way through the day, given each period's candidate settings and their prices."""

import numpy as np
from scipy.spatial.distance import cdist

from voltvar.grid.network import Floats

_BEAM = 400


class Trellis:
    """Dynamic programming over periods, which only moves couple.

    `settings[t]` is candidates by devices. `move_prices` is by device, or by period and device for the move
    into that period. A NaN in `start` makes a device's first move free.
    """

    def __init__(self, settings: list[Floats], move_prices: Floats, start: Floats) -> None:
        self._settings, self._start = settings, start
        prices = np.broadcast_to(move_prices, (len(settings), len(start)))
        self._entry = np.nansum(np.abs(settings[0] - start) * prices[0], axis=1)
        self._moves = [
            cdist(after * own, before * own, "cityblock")
            if len(start)
            else np.zeros((len(after), len(before)))
            for before, after, own in zip(settings, settings[1:], prices[1:], strict=False)
        ]

    def cheapest(self, prices: list[Floats]) -> tuple[list[int], float]:
        """Return the index of the candidate to take in each period, and the total."""
        totals = [self._entry + prices[0]]
        for moves, own in zip(self._moves, prices[1:], strict=True):
            totals.append((moves + totals[-1]).min(axis=1) + own)
        path = [int(np.argmin(totals[-1]))]
        for moves, before in zip(reversed(self._moves), reversed(totals[:-1]), strict=True):
            path.append(int(np.argmin(moves[path[-1]] + before)))
        return path[::-1], float(totals[-1].min())

    def _still_to_pay(self, prices: list[Floats], surcharges: Floats | None) -> list[Floats]:
        """Return the cheapest rest of the day after each candidate, with dearer moves or (None) with none."""
        rest = [np.zeros(len(prices[-1]))]
        for t in range(len(prices) - 1, 0, -1):
            weights = np.ones(len(self._start)) if surcharges is None else surcharges
            extra = cdist(self._settings[t] * weights, self._settings[t - 1] * weights, "cityblock")
            if surcharges is None:
                extra = np.where(extra > 0, np.inf, 0.0)
            rest.append((self._moves[t - 1] + extra + (prices[t] + rest[-1])[:, None]).min(axis=0))
        return rest[::-1]

    def cheapest_within(self, prices: list[Floats], limits: Floats, surcharges: Floats) -> list[int] | None:
        """The same under a limit on each device's moves, by a beam over (candidate, moves used).

        Half the beam goes to what looks best when moves carry their `surcharges`, and half to what is best if
        nothing moves again. The second half can always finish the day.
        """
        limited = np.isfinite(limits)
        hopeful, safe = self._still_to_pay(prices, surcharges), self._still_to_pay(prices, None)
        standing, used, paid = self._start[None, limited], np.zeros((1, limited.sum())), np.zeros(1)
        at, steps = np.zeros(1, dtype=int), []
        for t, settings in enumerate(self._settings):
            spent = used[:, None] + np.nan_to_num(np.abs(settings[None, :, limited] - standing[:, None]))
            parent, to = np.nonzero((spent <= limits[limited]).all(axis=2))
            if not len(to):
                return None
            spent = spent[parent, to]
            total = (
                paid[parent] + prices[t][to] + (self._moves[t - 1][to, at[parent]] if t else self._entry[to])
            )
            order = np.argsort(total, kind="stable")
            state = np.column_stack([to, spent]) @ np.sqrt(np.arange(limited.sum() + 1) + np.pi)
            distinct = order[np.unique(state[order], return_index=True)[1]]
            scores = (total + spent @ surcharges[limited] + hopeful[t][to], total + safe[t][to])
            kept = np.unique(
                [distinct[np.argsort(score[distinct], kind="stable")[:_BEAM]] for score in scores]
            )
            at, used, paid, standing = to[kept], spent[kept], total[kept], settings[to[kept]][:, limited]
            steps.append((at, parent[kept]))
        label, path = int(np.argmin(paid)), []
        for candidates, parents in reversed(steps):
            path.append(int(candidates[label]))
            label = parents[label]
        return path[::-1]
