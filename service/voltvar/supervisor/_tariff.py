"""The prices in force: those of the site file, raised near the peak."""

import math
from collections import deque

from voltvar.optimize.objective import Objective
from voltvar.site.schema import Site

_DAY_S = 86400.0
# A demand charge is on the highest hourly mean of a month.
_DEMAND_MEAN_S = 3600.0
_BILLED_DAYS = 30
# The peak period begins at the first share of that highest mean, and ends at the second.
_NEAR_PEAK = (0.9, 0.85)
# The charge is spread over the hours that a month's load spends so near its peak, which are about these.
_PEAK_HOURS = 30.0


class Tariff:
    """The objective at each moment."""

    def __init__(self, site: Site) -> None:
        assert site.supervisor is not None
        self._kind, self._prices = site.supervisor.objective, site.supervisor.prices
        self._demand_kw, self._demand_s = 0.0, -math.inf
        self._highest: deque[tuple[float, float]] = deque()
        """When each day began, and its highest demand."""
        self.at_peak = False

    def objective(self, now_s: float, drawn_kw: float) -> Objective:
        """`drawn_kw` is what the substation takes from the grid."""
        prices = self._prices
        if self._kind == "peak" or prices.peak_kw:
            self._follow_demand(now_s, drawn_kw)
        charge = prices.peak_kw / _PEAK_HOURS if self.at_peak else 0.0
        conserving = self._kind == "energy" or (self._kind == "peak" and self.at_peak)
        per_kwh = prices.kwh + charge
        return Objective((prices.kwh * conserving + charge) / per_kwh, prices.operation / per_kwh)

    def _follow_demand(self, now_s: float, drawn_kw: float) -> None:
        fresh = 1 - math.exp(-2 * (now_s - self._demand_s) / _DEMAND_MEAN_S)
        self._demand_kw += fresh * (drawn_kw - self._demand_kw)
        self._demand_s, highest = now_s, self._highest
        if not highest or now_s - highest[-1][0] >= _DAY_S:
            highest.append((now_s, -math.inf))
        highest[-1] = (highest[-1][0], max(highest[-1][1], self._demand_kw))
        while now_s - highest[0][0] >= _BILLED_DAYS * _DAY_S:
            highest.popleft()
        peak_kw = max(kw for _, kw in self._highest)
        # The present power starts the period, as the mean would start it too late to lower that hour.
        self.at_peak = max(drawn_kw, self._demand_kw) >= _NEAR_PEAK[bool(self.at_peak)] * peak_kw > 0

    def save(self, now_s: float) -> list[list[float]]:
        """Each day's highest demand, with the day's age in seconds."""
        return [[round(at_s - now_s), round(kw, 1)] for at_s, kw in self._highest]

    def restore(self, saved: list[list[float]], saved_s: float) -> None:
        self._highest = deque((saved_s + at_s, float(kw)) for at_s, kw in saved)
