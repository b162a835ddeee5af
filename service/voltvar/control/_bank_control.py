"""A capacitor bank's own controls: by voltage, reactive power, current or time of day."""

from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from voltvar.control.signals import Reading
from voltvar.site.bank_controls import CurrentControl, KvarControl, TimeControl
from voltvar.site.devices import VoltageControl


class Call(NamedTuple):
    """What a control asks for: 1 to close a module, -1 to open one, 0 to hold."""

    direction: int
    reason: str
    delay_s: float = 0.0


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
