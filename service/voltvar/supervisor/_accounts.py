"""Our operations and our load out of band, against the relays' own. Whichever runs ahead grows dearer."""

import math
from collections import Counter, deque
from dataclasses import replace

import numpy as np

from voltvar.control.guidance import Plan
from voltvar.grid.network import Floats
from voltvar.site.schema import Site
from voltvar.supervisor._controls import Controls
from voltvar.supervisor.messages import Request

_DAY_S = 86400.0

# We allow ourselves this share of the relays' operations, which are only an estimate, or else a few a day.
_SHARE_OF_BASELINE = 0.95
_LEAST_PER_DAY = 4.0
# The excess is in operations for each tap changer. Those that reach the new level are lent at the start.
_MOST_CREDIT, _MOST_EXCESS = 15.0, 60.0
_LOAN, _LOAN_FADES_S = 5.0, 2 * _DAY_S
# With no excess a step costs these hours of its saving, which about matches a relay on a daily cycle.
_PATIENCE_H = 3.0
# The price's logarithm follows the excess and its integral over days. A steady price spends operations best,
# and the relays make theirs in bursts, so it follows gently at first.
_PER_EXCESS, _PER_EXCESS_DAY = 0.06, 0.02
_PER_EXCESS_SQUARED, _PER_CREDIT_SQUARED = 0.01, 0.03
_INTEGRAL_RANGE = (-1.5, 3.0)
_MOST_FACTOR, _FACTOR_WITH_NO_ACCOUNT = 100.0, 0.3
_PATIENCE_AT_BUDGET_H = 1.0
_BUDGET_OVER_RELAYS = 6.0
# For this long after plans were set aside, steps are cheap, so the taps come straight back to their level.
_RESUMING_S, _RESUMING_SHARE = 3600.0, 0.5

# We allow ourselves this share of the relays' load out of band, and this share of the whole load.
# That is a quarter of what we aim at, since an estimate misses most of what is really outside.
_SHARE_OF_OUTSIDE, _NEGLIGIBLE_SHARE = 0.85, 0.00005
# The debt is in days of the load that is usually out of band.
_PER_DEBT_DAY, _DEBT_RANGE_DAYS = 4.0, (-0.2, 0.4)
# The usual share out of band is a day's mean, which starts as if from this long with none.
_OUTSIDE_FIRST_S = 3 * 3600.0


class OperationsAccount:
    """Keeps our operations below the relays' own, by the price of a step.

    A step is never barred, so a customer who is out of limits still gets one.
    """

    def __init__(self, site: Site) -> None:
        assert site.supervisor is not None
        self._applies = site.supervisor.fewer_operations_than_relays
        self._names = [spec.id for spec in (*site.tap_changers, *site.capacitors)]
        self._devices = max(len(site.tap_changers), 1)
        self._excess, self._loan, self._integral = 0.0, _LOAN, 0.0
        self._positions: dict[str, int] = {}
        self._followed, self._resuming, self._resumed_s = False, False, -math.inf
        self._excused: deque[tuple[float, str]] = deque()
        self._baseline, self._baseline_today, self._at_s = 0.0, _LEAST_PER_DAY, math.inf

    def record(self, request: Request, baseline_operations: float, last_plan: Plan | None) -> None:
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
        excess = self._excess + (made - allowed * (not self._resuming)) / self._devices
        self._excess = min(max(excess, -_MOST_CREDIT), _MOST_EXCESS)
        self._loan *= math.exp(-passed_s / _LOAN_FADES_S)
        integral = self._integral + _PER_EXCESS_DAY * (self._excess - self._loan) * passed_s / _DAY_S
        self._integral = min(max(integral, _INTEGRAL_RANGE[0]), _INTEGRAL_RANGE[1])
        self._baseline, self._at_s = baseline_operations, request.now_s

    def save(self) -> list[float]:
        return [self._excess, self._loan, self._integral, self._baseline_today]

    def restore(self, saved: list[float]) -> None:
        self._excess, self._loan, self._integral, self._baseline_today = map(float, saved)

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
        excess = self._excess - self._loan
        bend = _PER_EXCESS_SQUARED if excess > 0 else -_PER_CREDIT_SQUARED
        exponent = self._integral + _PER_EXCESS * excess + bend * excess**2
        factor = min(math.exp(exponent), _MOST_FACTOR) if self._applies else _FACTOR_WITH_NO_ACCOUNT
        return factor * _RESUMING_SHARE if self._resuming else factor


class OutOfBandAccount:
    """Keeps the load out of band below the relays' own, by its price, where no setting suits everyone."""

    def __init__(self) -> None:
        self.share_outside = 0.0
        """Of the load, under the plans, over the last day."""
        self._debt_days, self._span_s, self._at_s = 0.0, _OUTSIDE_FIRST_S, math.inf

    def record(self, now_s: float, ours: float, theirs: float) -> None:
        """Each is the share of the load that is out of band now."""
        passed_s, self._at_s = min(max(now_s - self._at_s, 0.0), _OUTSIDE_FIRST_S), now_s
        self._span_s = min(self._span_s + passed_s, _DAY_S)
        self.share_outside += passed_s / self._span_s * (ours - self.share_outside)
        over = (ours - _SHARE_OF_OUTSIDE * theirs - _NEGLIGIBLE_SHARE) / (
            self.share_outside + _NEGLIGIBLE_SHARE
        )
        least, most = _DEBT_RANGE_DAYS
        self._debt_days = min(max(self._debt_days + over * passed_s / _DAY_S, least), most)

    @property
    def factor(self) -> float:
        """What the price of a kW out of band is multiplied by."""
        return math.exp(_PER_DEBT_DAY * max(self._debt_days, 0.0))

    def save(self) -> list[float]:
        return [self.share_outside, self._debt_days, self._span_s]

    def restore(self, saved: list[float]) -> None:
        self.share_outside, self._debt_days, self._span_s = map(float, saved)
