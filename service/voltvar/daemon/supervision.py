"""The fast loop's side of the supervisor: when to ask it, what to tell it, and what to take from it."""

import math
from collections import Counter
from dataclasses import replace
from typing import Literal

from voltvar.control.controller import Controller
from voltvar.control.device import Device
from voltvar.daemon._supervisor_memory import SupervisorMemory
from voltvar.daemon.journal import JournalReader
from voltvar.supervisor.messages import Advice, Estimate, Request, Standing, plan_lifetime_s

OUTCOMES = ("planned", "disagreed", "late", "failed")
# Long enough to read a large circuit and compile the kernels. Its plans expire long before this.
WORKER_TIMEOUT_S = 180.0

_DAY_S = 86400.0
_REVIEWED_SPAN_S = 3 * _DAY_S
_LEAST_GAP_S = 2.0
_START_UP_WAIT_S = 10.0
# A device that never comes to rest must not stop the planning for all the others.
_MOST_PERIODS_WAITED = 2


class Supervision:
    def __init__(self, controller: Controller) -> None:
        self.latest: Advice | None = None
        self.latest_s = -math.inf
        self.outcomes: Counter[str] = Counter(dict.fromkeys(OUTCOMES, 0))
        self.loss_kwh = 0.0
        self.out_of_band_kwh = 0.0
        """Both are sums of the supervisor's estimates."""
        self.memory = SupervisorMemory()
        self._controller = controller
        self._first_s = math.inf
        self._first_heard_s = math.inf
        self._asked_s = -math.inf
        self._reviewed_s = math.inf
        self._to_review: list[str] = []
        self._situation: object = None
        self._trouble: dict[str, str] = {}

    def conditions(self, now_s: float) -> dict[str, str]:
        if (settings := self._controller.site.supervisor) is None:
            return {}
        allowed_s = max(plan_lifetime_s(settings.period_s), 0.0 if self.latest else WORKER_TIMEOUT_S)
        overdue = now_s - max(self.latest_s, self._first_s) > allowed_s
        late = {"supervisor_down": "no plan has come in time"} if overdue else {}
        return late | self._trouble | self.memory.conditions(self._controller.site, now_s)

    def trusted_estimate(self, now_s: float) -> Estimate | None:
        """The last estimate, while it is fresh and the model agrees with the meters."""
        settings, advice = self._controller.site.supervisor, self.latest
        if settings is None or advice is None or advice.disagreement:
            return None
        return advice.estimate if now_s - self.latest_s <= plan_lifetime_s(settings.period_s) else None

    def will_read_records(self, now_s: float) -> bool:
        """Whether the next request may take a tap changer's records from the journal."""
        settings = self._controller.site.supervisor
        due = settings and settings.retuning != "off" and now_s - self._reviewed_s >= settings.retune_every_s
        return bool(due or self._to_review)

    def request(
        self, now_s: float, wall_s: float, journal: JournalReader, *, picture: bool
    ) -> Request | None:
        """A request, if a period is over or the situation has changed, and the devices are at rest."""
        controller = self._controller
        if (settings := controller.site.supervisor) is None:
            return None
        self._first_s = min(self._first_s, now_s)
        self._reviewed_s = min(self._reviewed_s, now_s)
        waited_s, situation = now_s - self._asked_s, self._present_situation()
        if waited_s < (settings.period_s if situation == self._situation else _LEAST_GAP_S):
            return None
        readings = {name: r for name, point in controller.points.items() if (r := point.fresh_reading(now_s))}
        if self._asked_s == -math.inf:
            heard = all(name in readings for name, p in controller.points.items() if p.spec.is_metered)
            known = all(device.status for device in controller.devices.values())
            # The wait for the others begins with the first reading: with none there is nothing to plan from.
            if readings or heard:
                self._first_heard_s = min(self._first_heard_s, now_s)
            if not (heard and known) and now_s - self._first_heard_s < _START_UP_WAIT_S:
                return None
        devices = controller.devices.values()
        at_rest_s = max((d.settled_s for d in devices if d.fresh_status(now_s)), default=-math.inf)
        patient = now_s - max(self._asked_s, self._first_s) < _MOST_PERIODS_WAITED * settings.period_s
        if patient and any(reading.at_s < at_rest_s for reading in readings.values()):
            return None

        self._asked_s, self._situation = now_s, situation
        request = Request(
            now_s,
            readings,
            {name: _standing(device, now_s) for name, device in controller.devices.items()},
            {name: device.own_settings for name, device in controller.tap_changers.items()},
            wants_picture=picture,
            wall_s=wall_s,
            bellwethers=self.memory.new_readings(),
            learnt=self.memory.learnt(journal),
            compared_as=self._compared_as(),
        )
        if settings.retuning != "off" and now_s - self._reviewed_s >= settings.retune_every_s:
            self._reviewed_s, self._to_review = now_s, list(controller.tap_changers)
        if not self._to_review:
            return request
        # One at a time, so that neither the reading nor the review holds anything up for long.
        name = self._to_review.pop(0)
        return replace(request, minutes={name: journal.minutes(name, wall_s - _REVIEWED_SPAN_S)})

    def take(self, advice: Advice, now_s: float) -> None:
        controller = self._controller
        if advice.plan and advice.plan.expires_s - now_s < now_s - self._asked_s:
            # Over half of its life went by while it was made, so it answers a state that has passed.
            self.outcomes["late"] += 1
            self._situation = None
            advice = replace(advice, plan=None)
        else:
            self.outcomes["disagreed" if advice.disagreement else "planned"] += 1
        if self.latest and (estimate := self.latest.estimate) and controller.plan:
            hours = (now_s - self.latest_s) / 3600
            self.loss_kwh += estimate.loss_kw * hours
            self.out_of_band_kwh += estimate.out_of_band_kw * hours
        self.latest, self.latest_s = advice, now_s
        self.memory.take(advice)
        self._trouble = {"supervisor_disagrees": advice.disagreement} if advice.disagreement else {}
        if advice.plan or advice.disagreement:
            controller.adopt_plan(advice.plan)
        for device, text in advice.notes:
            controller.context.tell("plan", device, text)
        for proposal in advice.proposals:
            controller.propose(proposal, now_s)

    def fail(self, reason: str) -> None:
        """The worker is gone. The plan in force runs out by itself, and the next request goes out at once."""
        self.outcomes["failed"] += 1
        self._trouble = {"supervisor_down": reason}
        self._situation = None

    def _compared_as(self) -> Literal["advisory", "auto"] | None:
        """No saving is estimated while something other than a plan or the relays sets the voltage."""
        context = self._controller.context
        set_aside = context.reduction_stage or context.baseline
        return None if context.mode == "manual" or set_aside else context.mode

    def _present_situation(self) -> object:
        """What calls for a new plan at once when it changes: a step, a trip, a device held or let go."""
        controller = self._controller
        devices = [
            (d.mode, d.block() is None, d.status and d.status.position) for d in controller.devices.values()
        ]
        return devices, controller.context.reduction_stage, controller.context.baseline


def _standing(device: Device, now_s: float) -> Standing:
    position = device.known_position(now_s) if device.fresh_status(now_s) else None
    # Its reading may have gone stale since it was last evaluated.
    unread = device.spec.is_metered and device.fresh_reading(now_s) is None
    if unread or not device.was_available:
        return Standing(position, False)
    return Standing(position, True, *device.room(now_s))
