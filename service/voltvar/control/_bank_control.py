"""A capacitor bank's own controls: by voltage, reactive power, current or time of day."""

import math
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from voltvar.control.signals import Reading
from voltvar.site.bank_controls import CurrentControl, KvarControl, TimeControl
from voltvar.site.devices import VoltageControl

_FAILED_STEPS = 3
_METER_LAGS_S = 10.0
# After longer than this the load may have changed by a module's size.
_TELLING_WITHIN_S = 120.0
_LEAST_EFFECT_OF_THE_GAP = 0.02


class Call(NamedTuple):
    """What a control asks for: 1 to close a module, -1 to open one, 0 to hold."""

    direction: int
    reason: str
    delay_s: float = 0.0


class KvarWatch:
    """Closing a module must lower the kvar that the bank follows, unless that is reversed or elsewhere."""

    def __init__(self) -> None:
        self._step: tuple[int, Reading] | None = None
        self._done_s = math.inf
        self._failed = 0

    @property
    def no_effect(self) -> str | None:
        told = (
            f"its last {_FAILED_STEPS} steps did not move the kvar that it follows, or moved it the wrong way"
        )
        return told if self._failed >= _FAILED_STEPS else None

    def stepped(self, control: KvarControl, direction: int, before: Reading, at_s: float) -> None:
        self._judge(control, before)
        self._step, self._done_s = (direction, before), at_s

    def see(self, control: KvarControl, reading: Reading) -> None:
        if reading.at_s >= self._done_s + min(_METER_LAGS_S, control.delay_s / 2):
            self._judge(control, reading)

    def _judge(self, control: KvarControl, after: Reading) -> None:
        if self._step is None:
            return
        (direction, before), self._step = self._step, None
        if before.q_kvar is None or after.q_kvar is None or after.at_s - before.at_s > _TELLING_WITHIN_S:
            return
        least_kvar = _LEAST_EFFECT_OF_THE_GAP * (control.close_above_kvar - control.open_below_kvar)
        self._failed = self._failed + 1 if direction * (before.q_kvar - after.q_kvar) < least_kvar else 0


def by_voltage(control: VoltageControl, v_pct: float, reduction_pct: float) -> Call:
    low_pct, high_pct = control.close_below_pct - reduction_pct, control.open_above_pct - reduction_pct
    direction = (v_pct < low_pct) - (v_pct > high_pct)
    side = ("between its thresholds", "below its threshold", "above its threshold")[direction]
    return Call(direction, f"{v_pct:.2f}% is {side}", control.delay_s)


def by_flow(control: KvarControl | CurrentControl, reading: Reading | None) -> Call:
    value = getattr(reading, control.quantity, None)
    if value is None:
        return Call(0, f"holding, with no good reading of {control.unit} from {control.meter}")
    open_below, close_above = control.thresholds
    direction = (value > close_above) - (value < open_below)
    side = ("between its thresholds", "above its threshold", "below its threshold")[direction]
    return Call(direction, f"{value:.0f} {control.unit} at {control.meter} is {side}", control.delay_s)


def by_time(control: TimeControl, wall_s: float | None) -> Call:
    if wall_s is None:
        return Call(0, "holding, until it knows the time of day")
    local = datetime.fromtimestamp(wall_s, ZoneInfo(control.timezone))
    hour = local.hour + local.minute / 60 + local.second / 3600
    closed = (hour - control.close_hour) % 24 < (control.open_hour - control.close_hour) % 24
    return Call(1 if closed else -1, f"{local:%H:%M} is {'inside' if closed else 'outside'} its hours")
