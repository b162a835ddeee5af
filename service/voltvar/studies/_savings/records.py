"""A trial's records, and the hourly means that are left once transitions and outages are taken out."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voltvar.errors import InputError
from voltvar.tables.read import Column, ReadOptions
from voltvar.tables.series import read_series

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

HOUR_S = 3600.0
TEMPERATURE = Column(
    "temperature_c", required=False, aliases=("temperature", "temp_c", "temp", "temperatura")
)
_COLUMNS = (
    Column("p_kw", aliases=("kw", "power_kw", "load_kw", "p")),
    Column("v_pct", aliases=("voltage_pct", "v", "voltage")),
    Column("on", "flag", aliases=("cvr_on", "cvr", "vvo_on", "state", "status")),
    TEMPERATURE,
    Column("operations", required=False),
)
_PLAUSIBLE_PCT = (85.0, 115.0)
_OUTAGE_BELOW_PCT = 80.0
# Thermostatic loads come back all at once after an outage.
_COLD_LOAD_PICKUP_S = HOUR_S
_LEAST_SETTLING_S = 600.0
_SETTLED_SHARE = 0.9
_LEAST_GAP_PCT = 0.5
_LEAST_SHARE_OF_AN_HOUR = 0.5
_LONGEST_SPAN_DAYS = 3660


@dataclass(frozen=True)
class TrialRecords:
    """One row for each interval, in rising order of time. What is not known is NaN."""

    time_s: Floats
    """The start of the interval on the local clock, since habits follow that and not UTC."""
    on: Floats
    """1 or 0, and NaN while the trial gave way to something else."""
    p_kw: Floats
    v_pct: Floats
    operations: Floats | None = None
    out_of_limits_pct: Floats | None = None
    temperature_c: Floats | None = None
    remarks: tuple[str, ...] = ()

    @property
    def interval_s(self) -> float:
        return float(np.median(np.diff(self.time_s))) if len(self.time_s) > 1 else HOUR_S

    def since(self, start_s: float) -> "TrialRecords":
        """Those after a time, less the second pass of the hour that a clock shows twice in autumn."""
        rows = self.time_s > np.maximum.accumulate(np.append(start_s, self.time_s[:-1]))
        columns: dict[str, Any] = {
            name: values[rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)
        }
        return replace(self, **columns)


@dataclass(frozen=True)
class HourlyMeans:
    hour: NDArray[np.int64]
    """Whole hours since 1970 on the local clock, rising, with gaps."""
    on: Mask
    p_kw: Floats
    v_pct: Floats
    temperature_c: Floats | None


@dataclass(frozen=True)
class Screened:
    hours: HourlyMeans
    used: Mask
    """The records that went into them."""
    switches: int
    left_out_h: dict[str, float]


def read_trial(path: Path, options: ReadOptions, nominal_v: float | None) -> TrialRecords:
    """Read anyone's table. With `nominal_v`, its voltages are in the same unit as that."""
    series = read_series(path, _COLUMNS, options)
    values, remarks = series.values, list(series.remarks)
    v_pct = values["v_pct"] * (100 / nominal_v if nominal_v else 1)
    if not (live := v_pct[v_pct > 0]).size or not np.isin(values["on"], (0, 1)).any():
        raise InputError("; ".join(["no row has both a voltage and a 1 or 0 for `on`", *remarks]), file=path)
    typical = float(np.median(live))
    if not nominal_v and _PLAUSIBLE_PCT[0] <= 100 * typical <= _PLAUSIBLE_PCT[1]:
        v_pct = 100 * v_pct
        remarks.append("the voltages are near 1, so they were read as per unit")
    elif not _PLAUSIBLE_PCT[0] <= typical <= _PLAUSIBLE_PCT[1]:
        cause = f"is about {typical:.4g}, which is no percentage of nominal; for volts or kV give --nominal-v"
        raise InputError(cause, file=path, place="column v_pct")
    if np.ptp(series.time_s) > _LONGEST_SPAN_DAYS * 24 * HOUR_S:
        raise InputError(f"spans more than {_LONGEST_SPAN_DAYS} days; check its dates", file=path)
    measured = (
        series.time_s + series.utc_offset_s,
        values["on"],
        values["p_kw"],
        v_pct,
        values.get("operations"),
    )
    return TrialRecords(*measured, None, values.get("temperature_c"), tuple(remarks)).since(-np.inf)


def screen(records: TrialRecords, settle_s: float | None) -> Screened:
    """Leave out outages, interruptions and the time that the controls take to settle after a switch."""
    time_s, on, interval_s = records.time_s, records.on, records.interval_s
    dead = (records.v_pct < _OUTAGE_BELOW_PCT) | (records.p_kw == 0)
    outage = _since_s(time_s, dead) <= _COLD_LOAD_PICKUP_S
    missing = ~outage & (np.isnan(records.p_kw) | np.isnan(records.v_pct))
    interrupted = ~outage & ~missing & np.isnan(on)
    state = np.nan_to_num(on, nan=-1)
    begins = np.diff(state, prepend=state[0]) != 0
    sound, age_s = ~(outage | missing | interrupted), _since_s(time_s, begins)
    if settle_s is None:
        settle_s = max(_settling_s(records, sound, age_s), _LEAST_SETTLING_S)
    # A row is a transition if at least half of it is, so an hourly table keeps its first hour.
    settling = age_s + interval_s / 2 <= settle_s
    hours, used = _hourly_means(records, sound & ~settling, time_s[begins])
    absent_s = max(float(np.ptp(time_s)) - (len(time_s) - 1) * interval_s, 0.0)
    left_out_s = {
        "transitions": interval_s * np.count_nonzero(sound & ~used),
        "outages": interval_s * np.count_nonzero(outage),
        "missing": interval_s * np.count_nonzero(missing) + absent_s,
        "interrupted": interval_s * np.count_nonzero(interrupted),
    }
    switches = int(np.count_nonzero(np.diff(hours.on)))
    return Screened(hours, used, switches, {key: float(each / HOUR_S) for key, each in left_out_s.items()})


def _settling_s(records: TrialRecords, sound: Mask, age_s: Floats) -> float:
    """How long after a switch the voltages of on and of off are most of their way apart."""

    def gap_pct(rows: Mask) -> float:
        off, on = (records.v_pct[sound & rows & (records.on == state)] for state in (0, 1))
        return float(off.mean() - on.mean()) if off.size and on.size else np.nan

    settled_pct, step_s = gap_pct(age_s >= HOUR_S), max(records.interval_s, 60.0)
    if not abs(settled_pct) >= _LEAST_GAP_PCT:
        return 0.0
    for start_s in np.arange(0, HOUR_S, step_s):
        if not gap_pct((age_s >= start_s) & (age_s < start_s + step_s)) / settled_pct < _SETTLED_SHARE:
            return float(start_s)
    return HOUR_S


def _since_s(time_s: Floats, marked: Mask) -> Floats:
    """The time since the last marked row: 0 on one, and infinite before the first."""
    return time_s - np.maximum.accumulate(np.where(marked, time_s, -np.inf))


def _hourly_means(records: TrialRecords, usable: Mask, switches_s: Floats) -> tuple[HourlyMeans, Mask]:
    """The hours begin at the minute at which most blocks do. One that is both on and off is dropped."""
    minutes = (switches_s % HOUR_S // 60).astype(np.int64)
    start_s = 60 * int(np.bincount(minutes).argmax()) if minutes.size else 0
    hour, place = np.unique(
        ((records.time_s[usable] - start_s) // HOUR_S).astype(np.int64), return_inverse=True
    )
    counts = np.bincount(place)

    def mean(values: Floats) -> Floats:
        return np.bincount(place, values[usable]) / counts

    share_on = mean(records.on)
    whole = np.isin(share_on, (0, 1)) & (counts * records.interval_s >= _LEAST_SHARE_OF_AN_HOUR * HOUR_S)
    used = usable.copy()
    used[usable] = whole[place]
    temperature_c = None
    if records.temperature_c is not None and (known := ~np.isnan(records.temperature_c)).any():
        filled_c = np.interp(records.time_s, records.time_s[known], records.temperature_c[known])
        temperature_c = mean(filled_c)[whole]
    means = mean(records.p_kw)[whole], mean(records.v_pct)[whole]
    return HourlyMeans(hour[whole], share_on[whole] == 1, *means, temperature_c), used
