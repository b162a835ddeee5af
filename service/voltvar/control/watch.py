"""Troubles of a tap changer that show only over several steps: no effect, a reversed one, and hunting.

A step's response is the change of voltage across it, over the change expected: 1 if all is well. Clouds and
loads move the voltage too, so a step is evidence only if it was made in calm, and a verdict needs several.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

from voltvar.control.signals import Block, Reading
from voltvar.site.devices import TapChanger

JUDGED_STEPS = 4
_STEPS_WITHOUT_TRACE = 3
# Responses and changes of voltage, in steps.
_LEAST_MEAN_RESPONSE = 0.4
_PLAIN_RESPONSE = 0.7
_LARGEST_RESPONSE = 2.0
_FLAT = 0.2
_STEADY = 0.3
_REVERSED = (-1.6, -0.4)
# A step seen against a steady voltage counts whole; where a cloud has time to mask it, half.
_REVERSED_EVIDENCE = 2.0
_CALM_FAILURES = 2
_FAILED_SHARE = 0.75
_STEADY_LOAD = 0.03
_LIGHT_LOAD_PU = 0.2
_TREND_READINGS = 4
_BRIEF_S = 20.0
_LONGEST_LAG_S = 30.0
_MOST_READINGS_IN_A_STEP = 100
# So many jumps of the voltage in this time show a sky, or a load, that can mask several steps.
_JOLTS = 4
_JOLTS_WITHIN_S = 900.0
# After steps that were masked, the next waits for calm, but no longer than this.
_LONGEST_WAIT_S = 60.0


class StepResponse(NamedTuple):
    direction: int
    steps: float
    calm: bool
    brief: bool


class Against(NamedTuple):
    """When a regulator upstream, and when a bank, last moved the voltage against the way of a step."""

    upstream_s: float = -math.inf
    bank_s: float = -math.inf


@dataclass
class _Step:
    before: Reading
    steady_before: bool
    trend_pct_per_s: float
    direction: int = 0
    done_s: float = math.inf
    voltages_pct: list[float] = field(default_factory=list)


class Watch:
    def __init__(self) -> None:
        self._recent: deque[Reading] = deque(maxlen=_TREND_READINGS)
        self._step: _Step | None = None
        self._unproven: tuple[_Step, StepResponse] | None = None
        """The last step and its first response, while later readings may yet show its effect."""
        self._responses: deque[StepResponse] = deque(maxlen=2 * JUDGED_STEPS)
        self._jolts_s: deque[float] = deque(maxlen=_JOLTS)
        """When the voltage last jumped with no step of its own."""
        self._steps_since_change = 0
        self._reversed_evidence = 0.0
        self.waits_until_s = -math.inf
        self._last_direction = 0
        self._reversals_s: deque[float] = deque()
        self.rests_until_s = -math.inf
        """The end of the rest that hunting brings."""
        self.no_effect: str | None = None
        """How its steps have shown that they do not move the voltage that it reads."""

    @property
    def reversed(self) -> bool:
        """Whether its steps have shown that they move the voltage the wrong way."""
        return self._reversed_evidence >= _REVERSED_EVIDENCE

    @property
    def awaits_a_reading(self) -> bool:
        return self._step is not None

    def see(
        self,
        spec: TapChanger,
        reading: Reading,
        in_parallel: int,
        upstream_settled_s: float,
        stirred_s: float = -math.inf,
        against: Against | None = None,
    ) -> None:
        """`in_parallel` counts the transformers on its bus, among which the effect of a step is shared.

        `stirred_s` is when a bank, a switch or an inverter of the site last moved.
        """
        last, step_pct = self._recent[-1] if self._recent else None, spec.taps.step_pct / in_parallel
        if last and last.at_s == reading.at_s and last.v_pct == reading.v_pct:
            # Only a quantity on another topic is new.
            self._recent[-1] = reading
            return
        self._recent.append(reading)
        if last and last.v_pct != reading.v_pct:
            if (
                self._steps_since_change >= _STEPS_WITHOUT_TRACE
                and abs(reading.v_pct - last.v_pct) > step_pct
            ):
                # A frozen meter has thawed, and shows now what those steps did.
                self._responses.clear()
            self._steps_since_change = 0
        if (step := self._step) is None:
            self._revise(reading, step_pct)
            if last and abs(reading.v_pct - last.v_pct) > _PLAIN_RESPONSE * step_pct:
                self._jolts_s.append(reading.at_s)
            return
        if len(step.voltages_pct) < _MOST_READINGS_IN_A_STEP:
            step.voltages_pct.append(reading.v_pct)
        self.judge(spec, in_parallel, upstream_settled_s, stirred_s, against)

    def judge(
        self,
        spec: TapChanger,
        in_parallel: int,
        upstream_settled_s: float,
        stirred_s: float,
        against: Against | None = None,
    ) -> None:
        """Judge the last step, once it is confirmed and has a reading after it, whichever comes first."""
        if (step := self._step) and self._recent and self._recent[-1].at_s >= step.done_s:
            self._step, step_pct = None, spec.taps.step_pct / in_parallel
            response = _response(spec, step, step_pct, self._recent[-1], upstream_settled_s, stirred_s)
            if against and _was_cancelled(response, step.before.at_s, against):
                return
            self._count(step, response)
            if self._responses[-1].steps < _PLAIN_RESPONSE:
                self._unproven = (step, self._responses[-1])
                self._weigh(step_pct, self._recent[-1].at_s)

    def starting(self, spec: TapChanger) -> None:
        self._unproven = None
        if not self._recent:
            return
        rates = [(b.v_pct - a.v_pct) / max(b.at_s - a.at_s, 1e-3) for a, b in pairwise(self._recent)]
        one_way = len(rates) == _TREND_READINGS - 1 and min(rates) * max(rates) > 0
        drift_pct = abs(self._recent[-1].v_pct - self._recent[-2].v_pct) if rates else math.inf
        steady = drift_pct < _STEADY * spec.taps.step_pct
        self._step = _Step(self._recent[-1], steady, min(rates, key=abs) if one_way else 0.0)

    def stepped(self, spec: TapChanger, direction: int, at_s: float) -> None:
        if self._step:
            self._step.direction, self._step.done_s = direction, at_s
        if direction == -self._last_direction:
            self._reversals_s.append(at_s)
        self._last_direction = direction
        window_s = spec.interlocks.hunting_window_s
        while self._reversals_s and at_s - self._reversals_s[0] > window_s:
            self._reversals_s.popleft()
        if len(self._reversals_s) >= spec.interlocks.hunting_reversals:
            self.rests_until_s = at_s + window_s

    def blocks(self, spec: TapChanger, now_s: float) -> Iterator[Block]:
        limits = spec.interlocks
        if self._steps_since_change >= _STEPS_WITHOUT_TRACE:
            yield Block("frozen_reading", f"its voltage has not changed in {_STEPS_WITHOUT_TRACE} steps")
        if now_s < self.waits_until_s and self._responses:
            reason = f"its last {JUDGED_STEPS} steps showed no effect, so it waits for the voltage to settle"
            yield Block("effect_in_doubt", reason, self._responses[-1].direction)
        if now_s < self.rests_until_s:
            reason = (
                f"it reversed {limits.hunting_reversals} times in {limits.hunting_window_s:g} s, so it rests"
            )
            yield Block("hunting", reason, spares_wear=True)

    def save(self) -> dict[str, Any]:
        """The evidence is kept, or a daemon that keeps crashing would run the tap to its end."""
        step = None
        if self._step:
            before = self._step.before
            step = [self._step.direction, before.v_pct, before.i_a, before.p_kw, before.q_kvar]
        return {"responses": list(self._responses), "step": step}

    def restore(self, saved: dict[str, Any]) -> None:
        self._responses.extend(StepResponse(*each) for each in saved.get("responses", ()))
        if saved.get("step"):
            direction, *values = saved["step"]
            self._step = _Step(
                Reading(-math.inf, *values), False, 0.0, direction, -math.inf if direction else math.inf
            )

    def _revise(self, reading: Reading, step_pct: float) -> None:
        """A meter that averages shows a step only some time after it."""
        if self._unproven is None or not self._responses:
            return
        step, first = self._unproven
        steps = (reading.v_pct - step.before.v_pct) / (step.direction * step_pct)
        self._responses[-1] = first._replace(steps=max(first.steps, _clipped(steps)))
        if reading.at_s - step.done_s >= _LONGEST_LAG_S:
            self._unproven = None

    def _count(self, step: _Step, response: StepResponse) -> None:
        self._steps_since_change += step.before.v_pct == self._recent[-1].v_pct
        self._responses.append(response)
        if response.steps >= 0:
            self._reversed_evidence = 0.0
        elif response.calm and _REVERSED[0] <= response.steps <= _REVERSED[1]:
            self._reversed_evidence += 1.0 if step.steady_before and response.brief else 0.5

    def _weigh(self, step_pct: float, now_s: float) -> None:
        every = list(self._responses)
        last = every[-JUDGED_STEPS:]
        if len(last) < JUDGED_STEPS or not _ineffective(last):
            return
        unsettled = len(self._jolts_s) == _JOLTS and now_s - self._jolts_s[0] <= _JOLTS_WITHIN_S
        needed = JUDGED_STEPS if unsettled else _calm_failures_needed(last)
        if sum(each.calm and each.steps < _PLAIN_RESPONSE for each in last) >= needed:
            self.no_effect = _told(last, step_pct)
        elif len(every) == 2 * JUDGED_STEPS and _one_way(every) and _ineffective(every):
            self.no_effect = _told(every, step_pct)
        elif _one_way(last):
            self.waits_until_s = now_s + _LONGEST_WAIT_S


def _was_cancelled(response: StepResponse, began_s: float, against: Against) -> bool:
    """A plan often moves two devices opposite ways. Only a step upstream can cancel one exactly."""
    by_a_bank = against.bank_s > began_s and abs(response.steps) > _FLAT
    return response.steps < _PLAIN_RESPONSE and (against.upstream_s > began_s or by_a_bank)


def _one_way(responses: Sequence[StepResponse]) -> bool:
    return len({each.direction for each in responses}) == 1


def _calm_failures_needed(responses: Sequence[StepResponse]) -> int:
    """A runaway goes one way, with a voltage that hardly moves. Anything else needs more proof."""
    if not (_one_way(responses) and all(each.brief for each in responses)):
        return len(responses)
    return _CALM_FAILURES + any(abs(each.steps) >= _PLAIN_RESPONSE for each in responses)


def _response(
    spec: TapChanger,
    step: _Step,
    step_pct: float,
    after: Reading,
    upstream_settled_s: float,
    stirred_s: float,
) -> StepResponse:
    before, expected_pct = step.before, step.direction * step_pct
    changes = [(b - a) / expected_pct for a, b in pairwise((before.v_pct, *step.voltages_pct))]
    steps = max((after.v_pct - before.v_pct) / expected_pct, _jump_in_a_ramp(changes))
    flat, same_load, span_s = abs(steps) <= _FLAT, _same_load(spec, before, after), after.at_s - before.at_s
    if span_s == math.inf:
        # The daemon was down meanwhile, so only a voltage that has not moved at all says anything.
        return StepResponse(step.direction, _clipped(steps), flat, flat)
    ramp = step.trend_pct_per_s * span_s / expected_pct
    brief = span_s <= _BRIEF_S
    # A voltage that does not move at all is telling if the load jitters, or if another device moves.
    signs = (same_load, stirred_s <= before.at_s, flat and (brief or same_load))
    calm = sum(signs) >= 2 and ramp > -_STEADY and upstream_settled_s <= before.at_s
    return StepResponse(step.direction, _clipped(steps), calm, brief)


def _clipped(steps: float) -> float:
    return min(max(steps, -_LARGEST_RESPONSE), _LARGEST_RESPONSE)


def _jump_in_a_ramp(changes: Sequence[float]) -> float:
    """Readings that come fast show a step as one jump among even changes, however steep the ramp."""
    if len(changes) < 3:
        return -math.inf
    *others, largest = sorted(changes)
    even = others[-1] - others[0] <= _FLAT and others[-1] < 0
    return largest - others[-1] if even and largest - others[-1] >= _PLAIN_RESPONSE else -math.inf


def _same_load(spec: TapChanger, before: Reading, after: Reading) -> bool:
    size_a = max(before.i_a or 0.0, after.i_a or 0.0)
    change_a = abs((after.i_a or 0.0) - (before.i_a or 0.0))
    # Sun that takes the place of the supply can turn the current round without changing its size.
    old_kva, new_kva = (complex(each.p_kw or 0.0, each.q_kvar or 0.0) for each in (before, after))
    if largest_kva := max(abs(old_kva), abs(new_kva)):
        change_a = max(change_a, size_a * abs(new_kva - old_kva) / largest_kva)
    return change_a <= _STEADY_LOAD * max(size_a, _LIGHT_LOAD_PU * spec.rated_a)


def _ineffective(responses: Sequence[StepResponse]) -> bool:
    """One cloud can cancel the sum of several good steps, so most must have failed on their own too."""
    failed = sum(each.steps < _PLAIN_RESPONSE for each in responses)
    total = sum(each.steps for each in responses)
    return total < _LEAST_MEAN_RESPONSE * len(responses) and failed >= _FAILED_SHARE * len(responses)


def _told(responses: Sequence[StepResponse], step_pct: float) -> str:
    moved_pct = step_pct * sum(each.steps for each in responses)
    return (
        f"its last {len(responses)} steps should have moved the voltage by {len(responses) * step_pct:.2f}%, "
        f"and moved it by {moved_pct:.2f}%"
    )
