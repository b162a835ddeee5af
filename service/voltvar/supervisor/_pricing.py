"""The prices in force: those of the site file, raised near the peak and while operations run ahead."""

import math
from collections import deque

import numpy as np

from voltvar.grid.network import Floats
from voltvar.optimize.objective import Objective
from voltvar.site.schema import Site
from voltvar.supervisor._controls import Controls
from voltvar.supervisor.messages import Request

_DAY_S = 86400.0
# A demand charge is on the highest hourly mean of a month.
_DEMAND_MEAN_S = 3600.0
_BILLED_DAYS = 30
# The peak period begins at the first share of that highest mean, and ends at the second.
_NEAR_PEAK = (0.9, 0.85)
# The charge is spread over the hours that a month's load spends so near its peak, which are about these.
_PEAK_HOURS = 30.0

# We allow ourselves this share of the relays' operations, as theirs are only an estimate.
_SHARE_OF_BASELINE = 0.8
# In operations for each tap changer: those free at the start, to reach the new level; the most that can be
# saved up; the excess that makes a step wait an hour; and the most that is ever held against us.
_STARTING_CREDIT, _MOST_CREDIT, _EXCESS_FOR_AN_HOUR, _MOST_EXCESS = 4.0, 12.0, 2.5, 20.0
_EXCESS_FADES_S = 14 * _DAY_S
_PATIENCE_AT_BUDGET_H = 1.0


class Tariff:
    """The objective at each moment."""

    def __init__(self, site: Site) -> None:
        assert site.supervisor is not None
        self._kind, self._prices = site.supervisor.objective, site.supervisor.prices
        self._demand_kw, self._demand_s = 0.0, -math.inf
        self._highest: deque[tuple[int, float]] = deque(maxlen=_BILLED_DAYS)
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
        self._demand_s, day = now_s, int(now_s // _DAY_S)
        today_kw = self._highest.pop()[1] if self._highest and self._highest[-1][0] == day else -math.inf
        self._highest.append((day, max(today_kw, self._demand_kw)))
        peak_kw = max(kw for _, kw in self._highest)
        # The present power starts the period, as the mean would start it too late to lower that hour.
        self.at_peak = max(drawn_kw, self._demand_kw) >= _NEAR_PEAK[self.at_peak] * peak_kw > 0


class OperationsAccount:
    """Keeps our operations below the relays' own. While ours are ahead, a step must wait longer to earn its
    price. It is never barred, so a customer who is out of limits still gets one."""

    def __init__(self, site: Site) -> None:
        assert site.supervisor is not None
        self._applies = site.supervisor.fewer_operations_than_relays
        self._names = [spec.id for spec in (*site.tap_changers, *site.capacitors)]
        self._devices = max(len(site.tap_changers), 1)
        self._excess = -_STARTING_CREDIT
        self._positions: dict[str, int] = {}
        self._baseline, self._at_s = 0, math.inf

    def record(self, request: Request, baseline_operations: int) -> None:
        made = 0
        for name in self._names:
            if (position := request.standings[name].position) is not None:
                made += abs(position - self._positions.get(name, position))
                self._positions[name] = position
        allowed = _SHARE_OF_BASELINE * (baseline_operations - self._baseline)
        kept = math.exp(min(self._at_s - request.now_s, 0.0) / _EXCESS_FADES_S)
        excess = kept * self._excess + (made - allowed) / self._devices
        self._excess = min(max(excess, -_MOST_CREDIT), _MOST_EXCESS)
        self._baseline, self._at_s = baseline_operations, request.now_s

    def patience_h(self, controls: Controls) -> Floats:
        """For each stepped control, the hours of its saving that a step costs beyond its price in money."""
        ahead_h = (max(self._excess, 0.0) / _EXCESS_FOR_AN_HOUR) ** 2 if self._applies else 0.0
        return np.array([ahead_h + _PATIENCE_AT_BUDGET_H * each.budget_used**3 for each in controls.stepped])
