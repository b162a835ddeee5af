"""Ten-minute records of a trial: all that `voltvar savings` needs, kept for the journal's whole retention."""

import math
from dataclasses import dataclass, field
from statistics import fmean

from voltvar.control.controller import Controller
from voltvar.control.trial import TrialStatus
from voltvar.daemon.journal import TrialInterval

_INTERVAL_S = 600
_SAMPLE_S = 5.0


@dataclass
class _Samples:
    start_s: float
    status: TrialStatus
    operations_before: dict[str, int]
    why: str | None = None
    p_kw: list[float] = field(default_factory=list)
    v_pct: list[float] = field(default_factory=list)
    outside: list[bool] = field(default_factory=list)
    planned: list[bool] = field(default_factory=list)


class TrialRecorder:
    def __init__(self) -> None:
        self._samples: _Samples | None = None
        self._sampled_s = -math.inf

    def record(self, controller: Controller, now_s: float, wall_s: float) -> list[TrialInterval]:
        """Take a sample if one is due, and return the interval that has ended, if one has."""
        status, start_s = controller.trial.status, wall_s // _INTERVAL_S * _INTERVAL_S
        samples, ended = self._samples, []
        if samples and (status is None or samples.start_s != start_s):
            ended.append(_interval(samples, _operations(controller)))
            samples = self._samples = None
        if status is None:
            return ended
        if samples is None:
            samples = self._samples = _Samples(start_s, status, _operations(controller))
        changed = "it changed within these minutes" if status.state != samples.status.state else None
        samples.why = samples.why or status.why or changed
        if now_s - self._sampled_s >= _SAMPLE_S:
            self._sampled_s = now_s
            _sample(samples, controller, now_s)
        return ended


def _sample(samples: _Samples, controller: Controller, now_s: float) -> None:
    supply = [point.believed_reading(now_s) for point in controller.at_the_substation]
    powers_kw = [reading.p_kw for reading in supply if reading and reading.p_kw is not None]
    if supply and len(powers_kw) == len(supply):
        samples.p_kw.append(sum(powers_kw))
    low_pct, high_pct = controller.site.voltage_limits_pct
    points = controller.on_the_feeder or list(controller.tap_changers.values())
    readings = [reading for point in points if (reading := point.believed_reading(now_s))]
    if readings:
        samples.v_pct.append(fmean(reading.v_pct for reading in readings))
    samples.outside += [each.lowest_pct < low_pct or each.highest_pct > high_pct for each in readings]
    samples.planned.append(controller.plan is not None)


def _operations(controller: Controller) -> dict[str, int]:
    stepped = (*controller.tap_changers.values(), *controller.capacitors.values())
    return {device.spec.id: device.operations for device in stepped}


def _interval(samples: _Samples, operations: dict[str, int]) -> TrialInterval:
    why = samples.why
    if not why and samples.status.state == "on" and 2 * sum(samples.planned) < len(samples.planned):
        why = "there was no plan"
    before = samples.operations_before
    return TrialInterval(
        samples.start_s,
        "interrupted" if why else samples.status.state,
        samples.status.since_s,
        fmean(samples.p_kw) if samples.p_kw else None,
        fmean(samples.v_pct) if samples.v_pct else None,
        sum(max(count - before.get(name, count), 0) for name, count in operations.items()),
        100 * fmean(samples.outside) if samples.outside else None,
        why,
    )
