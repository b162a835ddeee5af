"""While nothing has changed, a plan is renewed for up to two minutes, which saves the estimate."""

import math
from dataclasses import replace

from voltvar.control.signals import Reading
from voltvar.supervisor.messages import Advice, Request

# The age up to which a plan is renewed for the first time, and for the second.
_LONGEST_S = (90.0, 130.0)
# These are well inside the uncertainty that the plan allowed for.
_SAME_VOLTAGE_PCT = 0.1
_SAME_POWER_SHARE = 0.02


class Renewal:
    def __init__(self) -> None:
        self._last: tuple[Request, Advice] | None = None
        self._renewals = 0
        self._unread: tuple[tuple[str, Reading], ...] = ()

    def renewed(self, request: Request) -> Advice | None:
        """The last advice again, if it still answers this request."""
        last, self._last = self._last, None
        if last is None or (plan := last[1].plan) is None or not _is_unchanged(last[0], request):
            return None
        if not 0 < request.now_s - last[0].now_s <= _LONGEST_S[self._renewals]:
            return None
        goals = {name: guide.to_position for name, guide in plan.taps.items()} | dict(plan.modules)
        if (
            plan.generators
            or last[1].proposals
            or any(request.standings[name].position != goal for name, goal in goals.items())
        ):
            return None
        self._unread += tuple(request.bellwethers)
        self._renewals += 1
        self._last = last if self._renewals < len(_LONGEST_S) else None
        plan = replace(plan, expires_s=plan.expires_s + request.now_s - last[0].now_s)
        return replace(last[1], plan=plan, notes=(), learnt=None, saving=None)

    def with_unread(self, request: Request) -> Request:
        """Adds the bellwethers' readings that came with a request that was not estimated."""
        unread, self._unread = self._unread, ()
        return replace(request, bellwethers=(*unread, *request.bellwethers)) if unread else request

    def remember(self, request: Request, advice: Advice) -> None:
        self._last, self._renewals = (request, advice), 0


def _is_unchanged(then: Request, now: Request) -> bool:
    return (
        not now.minutes
        and now.compared_as == then.compared_as
        and now.wants_picture == then.wants_picture
        and now.standings == then.standings
        and now.readings.keys() == then.readings.keys()
        and all(_reads_the_same(each, now.readings[name]) for name, each in then.readings.items())
    )


def _reads_the_same(then: Reading, now: Reading) -> bool:
    voltages_pct = zip((then.v_pct, *then.phases_pct), (now.v_pct, *now.phases_pct), strict=False)
    kva = [complex(each.p_kw or 0.0, each.q_kvar or 0.0) for each in (then, now)]
    return abs(kva[1] - kva[0]) <= _SAME_POWER_SHARE * abs(kva[0]) and all(
        math.isclose(*pair, abs_tol=_SAME_VOLTAGE_PCT) for pair in voltages_pct
    )
