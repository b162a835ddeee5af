"""The line and the taps that leave the least energy out of band.

A consumer is in band over one interval of bus voltage. For a given slope that is an interval of the
line's height, so a running sum over the intervals' ends gives every transformer's energy at every tap
and every height at once. Given the line, each transformer picks its tap alone.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from voltvar.optimize.law.line import FittedLine
from voltvar.optimize.law.study import EDGE_PCT, Floats, LawProposal, LawStudy

_COARSE_PCT = 0.25
_FINE_PCT = 0.02
_ZOOMS = 3
_FAR_PCT = 1e3
# Breaks ties between equal energies in favour of fewer visits by the crew.
_VISIT_KWH = 1e-6


@dataclass(frozen=True)
class Caution:
    """What keeps the search from an optimum that only exists on paper."""

    band_pct: float = 0.0  # the energy is averaged over this whole width of bus voltage, as a relay wanders
    visit_kwh: float = 0.0  # a tap only moves if that saves more


@dataclass(frozen=True)
class _Choice:
    """The best height for one rise of the line, which runs from the lightest load to the peak."""

    cost_kwh: float
    room_pct: float
    light_pct: float
    rise_pct: float

    @property
    def rank(self) -> tuple[float, float]:
        return round(self.cost_kwh, 7), -self.room_pct


def direct_method(
    study: LawStudy, rivals: Sequence[LawProposal] = (), caution: Caution | None = None
) -> LawProposal:
    """Search all rising lines within the bus limits. The rivals' lines compete too."""
    search = _Search(study, caution or Caution())
    low, high = study.bus_limits_pct
    reach = high - low if search.span_a > 0 else 0.0
    coarse = search.sweep(np.arange(0, reach + EDGE_PCT, _COARSE_PCT), low, high, _COARSE_PCT / 4)
    fine = list(coarse[:1])
    for choice in coarse[:_ZOOMS]:
        rises = np.unique(np.clip(choice.rise_pct + np.linspace(-1, 1, 11) * _COARSE_PCT, 0, reach))
        window = choice.room_pct / 2 + 4 * _COARSE_PCT
        fine += search.sweep(rises, max(low, choice.light_pct - window), choice.light_pct + window, _FINE_PCT)
    best = min(fine, key=lambda choice: choice.rank)
    slope = best.rise_pct / (search.span_a or 1.0)
    lines = [
        FittedLine(best.light_pct - slope * float(study.current_a.min()), slope),
        *(r.line for r in rivals),
    ]
    return min((search.with_best_taps(line) for line in lines), key=lambda scored: round(scored[0], 7))[1]


class _Search:
    def __init__(self, study: LawStudy, caution: Caution) -> None:
        self._study, self._band_pct, self._visit_kwh = study, caution.band_pct, caution.visit_kwh + _VISIT_KWH
        self.span_a = float(np.ptp(study.current_a))
        self._loading = (study.current_a - study.current_a.min()) / (self.span_a or 1.0)
        # Row 0 leaves every tap alone; the others run through the positions, nearest first.
        options = [
            sorted({t.tap_pct, *t.positions_pct}, key=lambda tap, t=t: abs(tap - t.tap_pct))  # type: ignore[misc]
            for t in study.transformers
        ]
        most = max(map(len, options))
        self._taps_pct = np.array([own + own[:1] * (most - len(own)) for own in options], dtype=np.float64).T
        self._windows = [self._window(taps) for taps in self._taps_pct]

    def _window(self, taps_pct: Floats) -> tuple[Floats, Floats]:
        """Return the bus voltages between which each consumer is in band."""
        study, response = self._study, self._study.response
        low, high = (study.unboosted(limit, taps_pct) for limit in study.limits_pct)
        start = _crossing(response.levels_pct, response.lowest_pct, low)
        return start, np.maximum(start, _crossing(response.levels_pct, response.highest_pct, high))

    def sweep(self, rises_pct: Iterable[float], low: float, high: float, step: float) -> list[_Choice]:
        """Return the best height for each rise, best first."""
        top = self._study.bus_limits_pct[1]
        choices = []
        for rise in rises_pct:
            if (count := int((min(high, top - rise) - low) / step + 1e-6) + 1) > 0:
                cost, first, last = _widest_minimum(self._costs(rise, low, step, count))
                choices.append(
                    _Choice(cost, (last - first) * step, float(low + (first + last) // 2 * step), float(rise))
                )
        return sorted(choices, key=lambda choice: choice.rank)

    def _costs(self, rise_pct: float, low: float, step: float, count: int) -> Floats:
        study, reach = self._study, round(self._band_pct / 2 / step)
        low, count = low - reach * step, count + 2 * reach
        energy, shape = study.energy_kwh.ravel(), (len(study.transformers), count + 1)
        rows, origin = study.owners[:, None] * shape[1], low + rise_pct * self._loading
        served = np.full((shape[0], count), -np.inf)
        for option, (start, end) in enumerate(self._windows):
            enters, leaves = (
                np.bincount(
                    (rows + np.clip((edge - origin) / step + 1, 0, count).astype(np.intp)).ravel(),
                    energy,
                    shape[0] * shape[1],
                )
                for edge in (start, end)
            )
            inside = np.cumsum((enters - leaves).reshape(shape)[:, :count], axis=1)
            inside = uniform_filter1d(inside, 2 * reach + 1) if reach else inside
            np.maximum(served, inside - self._visit_kwh * bool(option), out=served)
        return np.asarray(energy.sum() - served.sum(axis=0)[reach : count - reach])

    def with_best_taps(self, line: FittedLine) -> tuple[float, LawProposal]:
        study = self._study
        bus_pct = study.bus_under(line)
        strays = np.unique(np.linspace(-0.5, 0.5, 9) * self._band_pct)
        costs = np.mean(
            [
                [study.out_of_band_kwh(study.predict(taps, bus_pct + by)) for taps in self._taps_pct]
                for by in strays
            ],
            axis=0,
        )
        costs[1:] += self._visit_kwh
        taps_pct = np.take_along_axis(self._taps_pct, costs.argmin(axis=0)[None], axis=0)[0]
        return float(costs.min(axis=0).sum()), LawProposal(taps_pct, line, bus_pct)


def _crossing(levels_pct: Floats, curves_pct: Floats, limit_pct: Floats) -> Floats:
    """Return the bus voltage at which each rising curve reaches its limit."""
    below = np.clip((curves_pct < limit_pct).sum(axis=0) - 1, 0, len(levels_pct) - 2)
    start, end = (np.take_along_axis(curves_pct, (below + side)[None], axis=0)[0] for side in (0, 1))
    part = (limit_pct - start) / np.maximum(end - start, 1e-12)
    return np.asarray(np.clip(levels_pct[below] + part * np.diff(levels_pct)[below], -_FAR_PCT, _FAR_PCT))


def _widest_minimum(costs: Floats) -> tuple[float, int, int]:
    """Return the least cost and the ends of its longest run, whose middle leaves the relay most room."""
    least = float(costs.min())
    edges = np.flatnonzero(np.diff(np.concatenate([[0], costs <= least + _VISIT_KWH / 10, [0]])))
    run = int(np.argmax(edges[1::2] - edges[::2]))
    return least, int(edges[2 * run]), int(edges[2 * run + 1]) - 1
