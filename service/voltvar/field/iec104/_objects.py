"""IEC 60870-5-104's information objects to and from raw values."""

import math
from datetime import UTC, datetime
from typing import Any

from hat.drivers import iec104

from voltvar.field._reporting import checked
from voltvar.field.links import Sample
from voltvar.site.iec104 import Iec104Point
from voltvar.site.point_names import PULSES

_FLAGS = ("invalid", "not_topical", "substituted", "blocked", "overflow")
_CENTURY = 2000
# It leaves the length of the pulse to the station.
_NO_QUALIFIER = 0


def sample_of(data: Any) -> Sample:
    flags = [name.replace("_", " ") for name in _FLAGS if getattr(data.quality, name, False)]
    if isinstance(data, iec104.DoubleData):
        state = data.value.name
        if state == "INTERMEDIATE":
            return checked(math.nan, flags, moving=True)
        return checked(float(state == "ON"), flags or ["indeterminate"] * (state == "FAULT"))
    if isinstance(data, iec104.StepPositionData):
        return checked(float(data.value.value), flags, moving=data.value.transient)
    if isinstance(data, iec104.SingleData | iec104.NormalizedData | iec104.ScaledData | iec104.FloatingData):
        return checked(float(data.value.value), flags)
    return Sample(
        bad=f"it is a {type(data).__name__.removesuffix('Data')}, which is no value that can be used"
    )


def command_for(address: Iec104Point, name: str, raw: float, *, select: bool) -> Any:
    # A heartbeat counts, so as a single or a double command it alternates.
    on = address.pulse_as(name) if name in PULSES else bool(round(raw) % 2)
    match address.command_as(name):
        case "regulating":
            way = iec104.RegulatingValue["HIGHER" if on else "LOWER"]
            return iec104.RegulatingCommand(way, select, _NO_QUALIFIER)
        case "single":
            return iec104.SingleCommand(iec104.SingleValue["ON" if on else "OFF"], select, _NO_QUALIFIER)
        case "double":
            return iec104.DoubleCommand(iec104.DoubleValue["ON" if on else "OFF"], select, _NO_QUALIFIER)
        case "scaled":
            return iec104.ScaledCommand(iec104.ScaledValue(round(raw)), select)
        case "normalized":
            return iec104.NormalizedCommand(iec104.NormalizedValue(raw), select)
    return iec104.FloatingCommand(iec104.FloatingValue(raw), select)


def stamp_s(tag: Any) -> float | None:
    """A time tag, taken as UTC. The library's own conversion takes it in this machine's zone."""
    if tag is None:
        return None
    try:
        minute = datetime(
            _CENTURY + tag.years, tag.months, tag.day_of_month, tag.hours, tag.minutes, tzinfo=UTC
        )
    except (ValueError, TypeError):
        return math.nan
    return math.nan if tag.invalid else float(minute.timestamp() + tag.milliseconds / 1000)


def time_tag(wall_s: float) -> Any:
    at = datetime.fromtimestamp(wall_s, UTC)
    return iec104.Time(
        size=iec104.TimeSize.SEVEN,
        milliseconds=1000 * at.second + at.microsecond // 1000,
        invalid=False,
        substituted=False,
        minutes=at.minute,
        summer_time=False,
        hours=at.hour,
        day_of_week=at.isoweekday(),
        day_of_month=at.day,
        months=at.month,
        years=at.year % 100,
    )
