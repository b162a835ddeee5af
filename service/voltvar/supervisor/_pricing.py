"""The prices in force: those of the site file, raised near the peak and while operations run ahead."""

import math
from collections import Counter, deque
from dataclasses import replace

import numpy as np

from voltvar.control.guidance import Plan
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
# The share of the load that is out of band is a day's mean, which starts as if from this long with none.
_OUTSIDE_FIRST_S = 3 * 3600.0

# We allow ourselves this share of the relays' operations, which are only an estimate, or else a few a day.
_SHARE_OF_BASELINE = 0.86
_LEAST_PER_DAY = 4.0
# The excess is in operations for each tap changer. Some are free at the start, to reach the new level.
_STARTING_CREDIT, _MOST_CREDIT, _MOST_EXCESS = 2.0, 15.0, 14.0
_EXCESS_FADES_S = 28 * _DAY_S
# With no excess a step costs these hours of its saving, which about matches a relay on a daily cycle.
_PATIENCE_H = 3.0
# The price's logarithm follows the excess, gently at first, as the relays make their steps in bursts.
_PER_EXCESS, _PER_EXCESS_SQUARED = 0.08, 0.02
_PATIENCE_AT_BUDGET_H = 1.0
_BUDGET_OVER_RELAYS = 3.0
# For this long after plans were set aside, steps are cheap, so the taps come straight back to their level.
_RESUMING_S, _RESUMING_SHARE = 3600.0, 0.5


class Tariff:
    """The objective at each moment."""

    def __init__(self, site: Site) -> None:
        assert site.supervisor is not None
        self._kind, self._prices = site.supervisor.objective, site.supervisor.prices
        self._demand_kw, self._demand_s = 0.0, -math.inf
        self._highest: deque[tuple[int, float]] = deque(maxlen=_BILLED_DAYS)
        self.at_peak = False
        self._share_outside, self._outside_s, self._outside_span_s = 0.0, math.inf, _OUTSIDE_FIRST_S

    def objective(self, now_s: float, drawn_kw: float, share_outside: float = 0.0) -> Objective:
        """`drawn_kw` is what the substation takes from the grid, and `share_outside` is of the load now."""
        passed_s = min(max(now_s - self._outside_s, 0.0), _OUTSIDE_FIRST_S)
        self._outside_s, self._outside_span_s = now_s, min(self._outside_span_s + passed_s, _DAY_S)
        self._share_outside += passed_s / self._outside_span_s * (share_outside - self._share_outside)
        prices = self._prices
        if self._kind == "peak" or prices.peak_kw:
            self._follow_demand(now_s, drawn_kw)
        charge = prices.peak_kw / _PEAK_HOURS if self.at_peak else 0.0
        conserving = self._kind == "energy" or (self._kind == "peak" and self.at_peak)
        per_kwh = prices.kwh + charge
        return Objective(
            (prices.kwh * conserving + charge) / per_kwh, prices.operation / per_kwh, self._share_outside
        )

    def _follow_demand(self, now_s: float, drawn_kw: float) -> None:
        fresh = 1 - math.exp(-2 * (now_s - self._demand_s) / _DEMAND_MEAN_S)
        self._demand_kw += fresh * (drawn_kw - self._demand_kw)
        self._demand_s, day = now_s, int(now_s // _DAY_S)
        today_kw = self._highest.pop()[1] if self._highest and self._highest[-1][0] == day else -math.inf
        self._highest.append((day, max(today_kw, self._demand_kw)))
        peak_kw = max(kw for _, kw in self._highest)
        # The present power starts the period, as the mean would start it too late to lower that hour.
        self.at_peak = max(drawn_kw, self._demand_kw) >= _NEAR_PEAK[bool(self.at_peak)] * peak_kw > 0


class OperationsAccount:
    """Keeps our operations below the relays' own, by the price of a step.

    A step is never barred, so a customer who is out of limits still gets one.
    """

    def __init__(self, site: Site) -> None:
        assert site.supervisor is not None
        self._applies = site.supervisor.fewer_operations_than_relays
        self._names = [spec.id for spec in (*site.tap_changers, *site.capacitors)]
        self._devices = max(len(site.tap_changers), 1)
        self._excess = -_STARTING_CREDIT
        self._positions: dict[str, int] = {}
        self._followed, self._resuming, self._resumed_s = False, False, -math.inf
        self._excused: deque[tuple[float, str]] = deque()
        self._baseline, self._baseline_today, self._at_s = 0, _LEAST_PER_DAY, math.inf

    def record(self, request: Request, baseline_operations: int, last_plan: Plan | None) -> None:
        """Unless plans are being followed, as in advisory, only the steps that one asked for are ours.

        Nor are those made while plans are set aside, as in a trial's off block, or to come back afterwards.
        """
        goals = (
            {**last_plan.modules, **{k: v.to_position for k, v in last_plan.taps.items()}}
            if last_plan
            else {}
        )
        now_s = request.now_s
        if request.compared_as is None and self._followed:
            self._resumed_s = now_s
        self._followed |= request.compared_as == "auto"
        self._resuming = now_s - self._resumed_s < _RESUMING_S
        made = 0
        for name in self._names:
            if (position := request.standings[name].position) is not None:
                before, self._positions[name] = self._positions.get(name, position), position
                asked = (goals.get(name, before) - before) * (position - before) > 0
                if self._resuming:
                    self._excused.extend([(now_s, name)] * abs(position - before))
                elif asked or request.compared_as == "auto":
                    made += abs(position - before)
        while self._excused and self._excused[0][0] < now_s - _DAY_S:
            self._excused.popleft()
        passed_s, theirs = max(now_s - self._at_s, 0.0), baseline_operations - self._baseline
        self._baseline_today = self._baseline_today * math.exp(-passed_s / _DAY_S) + theirs
        allowed = (
            _SHARE_OF_BASELINE * theirs + max(_LEAST_PER_DAY - self._baseline_today, 0) * passed_s / _DAY_S
        )
        excess = (
            self._excess * math.exp(-passed_s / _EXCESS_FADES_S)
            + (made - allowed * (not self._resuming)) / self._devices
        )
        self._excess = min(max(excess, -_MOST_CREDIT), _MOST_EXCESS)
        self._baseline, self._at_s = baseline_operations, request.now_s

    def without_excused(self, request: Request) -> Request:
        """With only our own steps in each device's operations of the day. Its hard limits count them all."""
        standings = dict(request.standings)
        for name, count in Counter(name for _, name in self._excused).items():
            today = max(standings[name].operations_today - count, 0)
            standings[name] = replace(standings[name], operations_today=today)
        return replace(request, standings=standings) if self._excused else request

    @property
    def least_budget(self) -> float:
        """For a tap changer with the default budget: where the relays alone would use it up, it cannot
        also be what sets the price, or the plan would stand still where they do not."""
        return _BUDGET_OVER_RELAYS * self._baseline_today / self._devices

    @property
    def wear_factor(self) -> float:
        """What the price of an operation is multiplied by."""
        return max(self._factor, 1.0)

    def patience_h(self, controls: Controls) -> Floats:
        """For each stepped control, the hours of a tap step's saving that it costs beyond that price."""
        used = np.array([each.budget_used for each in controls.stepped])
        return np.asarray(_PATIENCE_H * self._factor + _PATIENCE_AT_BUDGET_H * used**3)

    @property
    def _factor(self) -> float:
        excess = self._excess if self._applies else -_MOST_CREDIT
        factor = math.exp(_PER_EXCESS * excess + _PER_EXCESS_SQUARED * max(excess, 0.0) ** 2)
        return factor * _RESUMING_SHARE if self._resuming else factor
