"""A meter's valid values, of ten minutes or longer, from a file of readings or from stored values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from voltvar.errors import InputError
from voltvar.studies.conformity.standards import INTERVAL_S, VALID_PCT
from voltvar.tables.read import Column, ReadOptions
from voltvar.tables.series import MeterTable, Series

_Floats = NDArray[np.float64]

_PHASES = ("va", "vb", "vc")
_SPELLINGS = (
    "v{a}_v", "v{a}n", "v{n}", "v{n}n", "voltage_{a}", "voltage_{a}n", "voltage_{n}", "v_l{n}", "v_l{n}n",
    "voltage_l{n}", "voltage_l{n}n", "u{a}", "u{n}", "u_l{n}", "l{n}", "l{n}n", "phase_{a}", "phase_{n}",
    "voltage_phase_{a}", "phase_{a}_voltage", "l{n}_voltage", "volts_{a}", "tensao_{a}", "v{ab}", "u{ab}",
    "voltage_{ab}",
)  # fmt: skip
_COLUMNS = (
    *(
        Column(
            f"v{a}", required=False, unit="V", aliases=tuple(s.format(a=a, n=n, ab=ab) for s in _SPELLINGS)
        )
        for a, n, ab in zip("abc", "123", ("ab", "bc", "ca"), strict=True)
    ),
    Column("v", required=False, unit="V", aliases=("voltage", "volts", "vrms", "u", "tensao", "spannung")),
)
_LONGEST_INTERVAL_S = 12 * 3600
_PLAUSIBLE_MEDIAN_PCT = (70, 130)


@dataclass(frozen=True)
class Record:
    time_s: _Floats
    utc_offset_s: _Floats
    values_pct: _Floats
    """One row for each interval and one column for each phase."""
    phases: tuple[str, ...]
    remarks: tuple[str, ...]
    interval_s: float = INTERVAL_S

    @property
    def missing(self) -> int:
        """The intervals between the first value and the last that have no valid one."""
        return max(round(float(np.ptp(self.time_s)) / self.interval_s) + 1 - len(self.time_s), 0)

    def last(self, days: float) -> "Record":
        kept = self.time_s > self.time_s[-1] - days * 86_400
        kept[-1] = True
        return self.kept(kept)

    def kept(self, kept: NDArray[np.bool_]) -> "Record":
        return replace(
            self,
            time_s=self.time_s[kept],
            utc_offset_s=self.utc_offset_s[kept],
            values_pct=self.values_pct[kept],
        )


def open_meters(path: Path, nominal_v: float, options: ReadOptions | None = None) -> MeterTable:
    return MeterTable(path, [replace(column, typical=nominal_v) for column in _COLUMNS], options, unnamed="v")


def read_record(path: Path, nominal_v: float, options: ReadOptions | None = None) -> Record:
    """Read the volts of a table's one meter, or of the one that the options choose."""
    return series_record(path, open_meters(path, nominal_v, options).only(), nominal_v, options)


def series_record(path: Path, series: Series, nominal_v: float, options: ReadOptions | None = None) -> Record:
    """Readings closer than ten minutes become clock-aligned root mean squares."""
    remarks = list(series.remarks)
    filled = [name for name, values in series.values.items() if not np.isnan(values).all()]
    phases = tuple(name for name in filled if name in _PHASES)
    mapped = {*options.headers, *options.tags} if options else set()
    if "v" in filled and 0 < len(phases) < len(_PHASES) and not mapped & {"v", *phases}:
        phases += ("v",)
    if not phases or ("v" in mapped and "v" in filled):
        phases = ("v",)
    if phases[0] not in filled:
        raise InputError("; ".join(["there is no voltage to judge", *remarks]), file=path)
    if phases != ("v",) and len(phases) < len(_PHASES):
        remarks.append(f"only {' and '.join(phases)} can be judged: the other phases have no readings")
    values_pct = np.column_stack([series.values[name] for name in phases]) * 100 / nominal_v
    _check_scale(path, phases, values_pct, nominal_v)

    period_s = float(np.median(np.diff(series.time_s))) if len(values_pct) > 1 else INTERVAL_S
    if period_s > _LONGEST_INTERVAL_S:
        cause = f"the readings are {period_s / 3600:g} hours apart, too far to judge; is the clock missing?"
        raise InputError(cause, file=path, place="column time")
    interval_s = INTERVAL_S
    if period_s > 1.1 * INTERVAL_S:
        interval_s = 60 * round(period_s / 60)
        remarks.append(f"the readings are {interval_s / 60:g} minutes apart; each counts as one value")
    known = ~np.isnan(values_pct)
    whole = known.all(axis=1)
    if partial := np.count_nonzero(known.any(axis=1) & ~whole):
        remarks.append(f"left out readings that lack a phase: {partial:,}")
    time_s, offset_s = series.time_s[whole], series.utc_offset_s[whole]
    record = Record(time_s, offset_s, values_pct[whole], phases, tuple(remarks), interval_s)
    return _valid(path, record if period_s > 0.9 * INTERVAL_S else _aggregated(record, period_s))


def stored_record(
    path: Path, time_s: Sequence[float], values_pct: Sequence[Sequence[float | None]]
) -> Record:
    """Take ten-minute values in percent, oldest first, with None for a phase that the meter lacks."""
    values = np.array(values_pct, dtype=np.float64)
    values = values[:, np.isnan(values).mean(axis=0) <= 0.5]
    phases = _PHASES[: values.shape[1]] if values.shape[1] > 1 else ("v",)
    return _valid(path, Record(np.array(time_s, dtype=np.float64), np.zeros(len(values)), values, phases, ()))


def _check_scale(path: Path, phases: Sequence[str], values_pct: _Floats, nominal_v: float) -> None:
    for name, column in zip(phases, values_pct.T, strict=True):
        usual_pct = float(np.median(live)) if len(live := column[column > 0]) else 0.0
        if not _PLAUSIBLE_MEDIAN_PCT[0] <= usual_pct <= _PLAUSIBLE_MEDIAN_PCT[1]:
            cause = f"is usually {usual_pct * nominal_v / 100:g}, far from the nominal {nominal_v:g} V"
            hint = "both must be in volts, and both line to line or both line to neutral"
            raise InputError(f"{cause}; {hint}", file=path, place=f"column {name}")


def _are_valid(values_pct: _Floats) -> NDArray[np.bool_]:
    return np.asarray(
        ((values_pct >= VALID_PCT[0]) & (values_pct <= VALID_PCT[1])).all(axis=1) & (values_pct.size > 0)
    )


def _aggregated(record: Record, period_s: float) -> Record:
    if not len(record.time_s):
        return record
    time_s = record.time_s
    into_s = (time_s + record.utc_offset_s) % INTERVAL_S
    start_s = np.rint(time_s - into_s)
    starts = np.flatnonzero(np.diff(start_s, prepend=-np.inf))
    counts = np.diff(starts, append=len(time_s))
    rms_pct = np.sqrt(np.add.reduceat(np.clip(record.values_pct, 0, 1e6) ** 2, starts) / counts[:, None])
    # An interruption must not pass for ten minutes of low voltage.
    rms_pct[~np.logical_and.reduceat(_are_valid(record.values_pct), starts)] = 0.0
    minutes = np.add.reduceat(np.diff(time_s // 60, prepend=-np.inf) > 0, starts)
    covered = minutes * max(period_s, 60) >= 0.99 * INTERVAL_S / 2
    remarks = record.remarks
    if not covered.all():
        remarks += (f"left out ten-minute intervals that are less than half covered: {np.sum(~covered):,}",)
    kept = starts[covered]
    return Record(start_s[kept], record.utc_offset_s[kept], rms_pct[covered], record.phases, remarks)


def _valid(path: Path, record: Record) -> Record:
    valid, remarks = _are_valid(record.values_pct), record.remarks
    if not valid.all():
        remarks += (f"left out values that are interruptions or implausible: {np.sum(~valid):,}",)
    if not valid.any():
        raise InputError("; ".join(["there is no valid ten-minute value", *remarks]), file=path)
    return replace(record.kept(valid), remarks=remarks)
