"""Which days a circuit is studied over. Every command chooses them here, in the same way."""

import math
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from voltvar.errors import InputError
from voltvar.grid.day import period_means
from voltvar.grid.model_check import listed
from voltvar.grid.network import Floats, Shape

MAX_DAYS = 3660
# A mixed feeder's load at the end of each hour, in percent of its peak.
_TYPICAL_DAY_PCT = "48 44 42 41 42 47 57 66 71 74 76 77 76 77 78 79 82 90 100 98 91 81 68 56"
_SUNRISE_H, _SUNSET_H = 6.0, 18.0
_MINUTES_H = np.arange(1, 1441) / 60
_STATUS_FIXED = 1


@dataclass(frozen=True)
class DayChoice:
    """What the user asked for. Either number selects the yearly shapes, whose first day is day 0."""

    days: int | None = None
    first_day: int | None = None
    file: Path | None = None
    """Load levels through one day, which all loads follow in place of their own shapes."""
    levels: tuple[float, ...] | None = None
    """The same as numbers, for equal periods. 1 is nominal."""

    def __post_init__(self) -> None:
        for flag, value, lowest in (("--days", self.days, 1), ("--first-day", self.first_day, 0)):
            if value is not None and not lowest <= value <= MAX_DAYS:
                raise InputError(f"must be from {lowest} to {MAX_DAYS}, not {value}", place=flag)


@dataclass(frozen=True)
class ChosenDays:
    yearly: bool = False
    first_day: int = 0
    days: int = 1
    notes: tuple[str, ...] = ()
    """What was assumed, for the user to know."""


def choose_days(dss: Any, choice: DayChoice) -> ChosenDays:
    """Settle which of the circuit's shapes to follow, and give a shape to the loads and PV that need one."""
    notes: list[str] = []
    if levels := choice.levels or _levels_of(choice.file):
        _give_to_loads(dss, np.array(levels)[np.arange(1440) * len(levels) // 1440])
    asked = choice.days is not None or choice.first_day is not None
    unset = {"", "none", *_placeholders(dss)}
    loads = [
        (_unless(dss.Loads.Daily(), unset), _unless(dss.Loads.Yearly(), unset), dss.Loads.kW())
        for _ in dss.Loads
        if dss.Loads.Status() != _STATUS_FIXED
    ]
    has_daily, has_yearly = (any(load[column] for load in loads) for column in (0, 1))
    yearly, first_day, days = asked or (has_yearly and not has_daily), choice.first_day or 0, choice.days or 1
    if not loads:
        notes.append("every load has status=fixed, so the load is the same all day")
    elif not (has_daily or has_yearly):
        hourly = np.array(_TYPICAL_DAY_PCT.split(), dtype=float) / 100
        _give_to_loads(dss, np.interp(_MINUTES_H, np.arange(1, 25), hourly, period=24))
        notes.append("no load has a shape, so by default a typical day is assumed; give your own with --day")
    elif yearly and (length := _length_days(dss, {name for _, name, _ in loads})) > 1:
        if not asked:
            first_day = _peak_day(dss, loads, length)
            notes.append(
                f"no load has a daily shape, so this is day {first_day} of the yearly ones, which has the "
                "peak; choose another with --first-day"
            )
        elif first_day + days > length:
            notes.append(f"the yearly shapes last {length} days, and then begin again")
    flat_kw = [abs(kw) for daily, own_yearly, kw in loads if not (daily or own_yearly)]
    if (has_daily or has_yearly) and 2 * sum(flat_kw) > sum(abs(kw) for _, _, kw in loads):
        notes.append(f"{len(flat_kw)} loads, with most of the kW, have no shape and stay at their nominal kW")
    if not yearly:
        notes += _borrow_yearly(dss)
    return ChosenDays(yearly, first_day, days, (*notes, *_give_sun(dss, yearly, unset)))


def read_shape(dss: Any, name: str) -> Shape | None:
    if not _named(name):
        return None
    curve = dss.to_dss_python().ActiveCircuit.LoadShapes
    curve.Name = name
    p, q = np.array(curve.Pmult, dtype=float), np.array(curve.Qmult, dtype=float)
    interval = curve.HrInterval
    hours = interval * np.arange(1.0, len(p) + 1) if interval else np.array(curve.TimeArray, dtype=float)
    actual = bool(curve.UseActual)
    if len(q) != len(p) or not q.any():
        q = np.zeros_like(p) if actual else p
    if not interval and len(hours) == len(p) > 1:
        # OpenDSS draws straight lines between points at uneven times.
        even = np.linspace(0, hours[-1], 1 + max(1440, round(4 * hours[-1])))[1:]
        hours, p, q = even, np.interp(even, hours, p), np.interp(even, hours, q)
    usable = curve.Npts > 0 and len(hours) == len(p) and hours[-1] > 0
    return Shape(hours, p, q, actual) if usable else None


def one_day_of(shape: Shape, day: int) -> Shape:
    """Cut a day out of a longer shape."""
    if lasts_one_day(shape):
        return shape
    periods = int(np.clip(round(24 * len(shape.hours) / shape.hours[-1]), 24, 1440))
    return Shape(np.arange(1, periods + 1) * 24 / periods, *period_means(shape, periods, day), shape.actual)


def lasts_one_day(shape: Shape | None) -> bool:
    return shape is not None and math.isclose(shape.hours[-1], 24, rel_tol=1e-3)


def _named(name: str) -> str:
    return _unless(name, {"none"})


def _unless(name: str, unset: set[str]) -> str:
    return "" if name.lower() in unset else name.lower()


def _placeholders(dss: Any) -> list[str]:
    """Shapes that are the single number 1, which a model ships with where the real ones were withheld."""
    curve = dss.LoadShape
    return [curve.Name().lower() for _ in curve if curve.Npts() == 1 and curve.PMult()[0] == 1]


def _length_days(dss: Any, names: set[str]) -> int:
    longest_h = 0.0
    for name in names - {""}:
        dss.LoadShape.Name(name)
        hours = dss.LoadShape.HrInterval() * dss.LoadShape.Npts() or max(dss.LoadShape.TimeArray(), default=0)
        longest_h = max(longest_h, hours)
    return min(int(longest_h / 24 + 1e-3), MAX_DAYS)


def _peak_day(dss: Any, loads: list[tuple[str, str, float]], days: int) -> int:
    """The day with the highest hourly mean of the total load."""
    followers_kw: dict[str, list[float]] = defaultdict(list)
    for _, name, kw in loads:
        followers_kw[name].append(kw)
    total_kw = np.zeros(24 * days)
    for name, kw_each in followers_kw.items():
        if shape := read_shape(dss, name):
            weight = len(kw_each) if shape.actual else sum(kw_each)
            total_kw += weight * period_means(shape, 24 * days, days=days)[0]
    return int(total_kw.argmax()) // 24


def _levels_of(path: Path | None) -> tuple[float, ...]:
    if path is None:
        return ()
    from voltvar.grid.case import read_day

    return tuple(read_day(path)[1].tolist())


def _new_shape(dss: Any, name: str, by_minute: Floats) -> str:
    values = " ".join(f"{value:.6g}" for value in by_minute)
    dss.Text.Command(f"New Loadshape.{name} npts={len(by_minute)} minterval=1 mult=[{values}]")
    return name


def _give_to_loads(dss: Any, by_minute: Floats) -> None:
    name = _new_shape(dss, "voltvar_day", by_minute)
    dss.Text.Command(f"BatchEdit Load..* daily={name} yearly={name}")


def _borrow_yearly(dss: Any) -> list[str]:
    """A yearly shape that lasts one day is a daily shape in all but name."""
    fits: dict[str, bool] = {}
    flat = 0
    for kind in (dss.Loads, dss.PVsystems, dss.Generators, dss.Vsources):
        for _ in kind:
            if _named(dss.Properties.Value("daily")) or not (name := _named(dss.Properties.Value("yearly"))):
                continue
            element = dss.CktElement.Name()
            if name not in fits:
                fits[name] = lasts_one_day(read_shape(dss, name))
            if fits[name]:
                dss.Text.Command(f'Edit "{element}" daily="{name}"')
            elif kind is dss.Loads:
                flat += 1
            dss.Circuit.SetActiveElement(element)
    note = f"{flat} loads have only a yearly shape, and stay at their nominal kW; --first-day follows it"
    return [note] if flat else []


def _give_sun(dss: Any, yearly: bool, unset: set[str]) -> list[str]:
    units = dss.PVsystems
    shapeless = [
        units.Name()
        for _ in units
        if not (_unless(units.daily(), unset) or (yearly and _unless(units.yearly(), unset)))
    ]
    if not shapeless:
        return []
    daylight = np.clip((_MINUTES_H - _SUNRISE_H) / (_SUNSET_H - _SUNRISE_H), 0, 1)
    name = _new_shape(dss, "voltvar_sun", np.sin(np.pi * daylight).clip(0).round(6) ** 1.3)
    for unit in shapeless:
        dss.Text.Command(f'Edit "PVSystem.{unit}" daily={name} yearly={name}')
    return [f"PV with no shape for this day follows a built-in clear sky: {listed(shapeless)}"]
