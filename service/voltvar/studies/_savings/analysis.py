"""From a trial's records to the saving, its interval, and what else differed between on and off."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import t as student

from voltvar.errors import NoSolutionError
from voltvar.studies._savings.records import HOUR_S, Floats, HourlyMeans, Mask, TrialRecords, screen
from voltvar.studies._savings.regression import fit

_LEAST_HOURS = 72
_LEAST_SWITCHES = 6
# An hour this far from what was expected is a feeder that tripped, or load that was moved to another.
_ABNORMAL_DEVIATIONS = 8.0
_ABNORMAL_SHARE_OF_LOAD = 0.15
# Below this share of the mean, the logarithm would make much of hours in which generation offsets the load.
_LEAST_LOAD_FOR_LOGARITHM = 0.15
_PEAK_HOURS = 4
_LEAST_REDUCTION_PCT = 0.1
_SMALLEST_SAVING_SOUGHT_PCT = 0.5
# A saving of this many standard errors is told from zero at 95%, four times in five.
_ERRORS_TO_DETECT = 2.8


@dataclass(frozen=True)
class Interval:
    """An estimate with its 95% confidence interval."""

    value: float
    low: float
    high: float

    @property
    def excludes_zero(self) -> bool:
        return self.low > 0 or self.high < 0


@dataclass(frozen=True)
class Arm:
    """What was seen while the trial was on, or while it was off. These are plain means, not adjusted."""

    hours: float
    mean_kw: float
    peak_kw: float
    mean_v_pct: float
    operations_per_day: float | None
    within_limits_pct: float


@dataclass(frozen=True)
class MeasuredSaving:
    saved_pct: Interval
    peak_saved_pct: Interval | None
    """In the four hours of the day that have most load."""
    voltage_reduction_pct: Interval
    cvr_factor: Interval | None
    baseline_kw: float
    """The mean load of the whole trial, had it been off throughout."""
    more_days: int
    """To tell the saving from zero; 0 if that is done."""
    sought_pct: float
    on: Arm
    off: Arm
    switches: int
    block_h: float
    left_out_h: dict[str, float]
    hours: HourlyMeans
    in_proportion: bool
    """False if the saving was taken as a constant number of kW, since the load comes near zero."""


def analyse(records: TrialRecords, settle_s: float | None, limits_pct: tuple[float, float]) -> MeasuredSaving:
    """Raises NoSolutionError, with what is lacking, if the records can give no estimate at all."""
    if records.interval_s > HOUR_S * 1.01:
        raise NoSolutionError(
            f"the rows are {records.interval_s / HOUR_S:.3g} hours apart; give hourly or finer"
        )
    screened = screen(records, settle_s)
    hours = screened.hours
    if len(hours.hour) < _LEAST_HOURS or screened.switches < _LEAST_SWITCHES:
        raise NoSolutionError(
            f"the data cannot yet tell a saving from zero: it has {len(hours.hour)} usable hours and "
            f"{screened.switches} switches between on and off, and a first estimate needs {_LEAST_HOURS} and "
            f"{_LEAST_SWITCHES}. With blocks of four hours, a saving of 2% shows in about a week or two"
        )
    if hours.p_kw.mean() <= 0:
        raise NoSolutionError("the mean power is not above zero; p_kw must be positive when it is drawn")
    abnormal = _abnormal(hours)
    hours = _without(hours, abnormal)
    quantile = float(student.ppf(0.975, screened.switches - 1))
    saved_pct = _saved_pct(hours, hours.on[:, None], quantile)
    reduction_pct = _voltage_reduction_pct(hours, quantile)
    sought_pct = max(saved_pct.value, _SMALLEST_SAVING_SOUGHT_PCT)
    error_pct = (saved_pct.high - saved_pct.low) / 2 / quantile
    days = len(hours.hour) / 24
    more_days = math.ceil(days * ((_ERRORS_TO_DETECT * error_pct / sought_pct) ** 2 - 1))
    on, off = (_arm(records, screened.used, hours, state, limits_pct) for state in (True, False))
    return MeasuredSaving(
        saved_pct=saved_pct,
        peak_saved_pct=_peak_saved_pct(hours, quantile),
        voltage_reduction_pct=reduction_pct,
        cvr_factor=_cvr_factor(saved_pct, reduction_pct),
        baseline_kw=float(np.mean(hours.p_kw / (1 - hours.on * saved_pct.value / 100))),
        more_days=0 if saved_pct.excludes_zero else max(more_days, 1),
        sought_pct=sought_pct,
        on=on,
        off=off,
        switches=screened.switches,
        block_h=len(hours.hour) / (screened.switches + 1),
        left_out_h=screened.left_out_h | {"abnormal": float(abnormal.sum())},
        hours=hours,
        in_proportion=_in_proportion(hours),
    )


def _in_proportion(hours: HourlyMeans) -> bool:
    return bool(hours.p_kw.min() > _LEAST_LOAD_FOR_LOGARITHM * hours.p_kw.mean())


def _abnormal(hours: HourlyMeans) -> Mask:
    """Such an hour, and the one after it, would count as a step of the load if a block began there."""
    share = hours.p_kw / hours.p_kw.mean()
    surprise = fit(hours, share, hours.on[:, None].astype(float)).surprise
    jumps = np.abs(np.diff(share, prepend=share[0])) > _ABNORMAL_SHARE_OF_LOAD
    sudden = jumps & (np.abs(surprise) > _ABNORMAL_DEVIATIONS)
    return np.asarray(sudden | np.append(False, sudden[:-1]))


def _without(hours: HourlyMeans, dropped: Mask) -> HourlyMeans:
    kept = ~dropped
    temperature_c = None if hours.temperature_c is None else hours.temperature_c[kept]
    return HourlyMeans(hours.hour[kept], hours.on[kept], hours.p_kw[kept], hours.v_pct[kept], temperature_c)


def _saved_pct(hours: HourlyMeans, treatments: Mask, quantile: float) -> Interval:
    """The saving in the hours of the first column of `treatments`."""
    in_proportion = _in_proportion(hours)
    response = np.log(hours.p_kw) if in_proportion else hours.p_kw
    found = fit(hours, response, treatments.astype(float))
    effects = found.effects[0] + quantile * found.errors[0] * np.array([0, 1, -1])
    if in_proportion:
        return Interval(*(-100 * np.expm1(effects)).tolist())
    baseline_kw = np.mean(hours.p_kw - found.effects[0] * hours.on)
    return Interval(*(-100 * effects / baseline_kw).tolist())


def _peak_saved_pct(hours: HourlyMeans, quantile: float) -> Interval | None:
    of_day = hours.hour % 24
    mean_kw = np.bincount(of_day, hours.p_kw, 24) / np.maximum(np.bincount(of_day, minlength=24), 1)
    at_peak = np.isin(of_day, np.argsort(mean_kw)[-_PEAK_HOURS:])
    try:
        return _saved_pct(hours, np.column_stack([hours.on & at_peak, hours.on & ~at_peak]), quantile)
    except NoSolutionError:
        return None


def _voltage_reduction_pct(hours: HourlyMeans, quantile: float) -> Interval:
    response = 100 * hours.v_pct / hours.v_pct[~hours.on].mean()
    found = fit(hours, response, hours.on[:, None].astype(float), correlated=False)
    return Interval(*(-found.effects[0] + quantile * found.errors[0] * np.array([0, -1, 1])).tolist())


def _cvr_factor(saved_pct: Interval, reduction_pct: Interval) -> Interval | None:
    """The percent of energy for each percent of voltage. The voltage's own error is negligible."""
    if not reduction_pct.excludes_zero or abs(reduction_pct.value) < _LEAST_REDUCTION_PCT:
        return None
    ends = sorted(end / reduction_pct.value for end in (saved_pct.low, saved_pct.high))
    return Interval(saved_pct.value / reduction_pct.value, *ends)


def _arm(
    records: TrialRecords, used: Mask, hours: HourlyMeans, on: bool, limits_pct: tuple[float, float]
) -> Arm:
    rows, own = used & (records.on == on), hours.on == on
    v_pct = records.v_pct[rows]
    outside_pct = 100.0 * ((v_pct < limits_pct[0]) | (v_pct > limits_pct[1]))
    if records.out_of_limits_pct is not None:
        outside_pct = np.where(
            np.isnan(records.out_of_limits_pct[rows]), outside_pct, records.out_of_limits_pct[rows]
        )
    return Arm(
        hours=float(own.sum()),
        mean_kw=float(hours.p_kw[own].mean()),
        peak_kw=float(hours.p_kw[own].max()),
        mean_v_pct=float(hours.v_pct[own].mean()),
        operations_per_day=_per_day(records.operations, rows, records.interval_s),
        within_limits_pct=float(100 - outside_pct.mean()),
    )


def _per_day(counts: Floats | None, rows: Mask, interval_s: float) -> float | None:
    if counts is None or np.isnan(counts[rows]).all():
        return None
    return float(np.nanmean(counts[rows]) * 24 * HOUR_S / interval_s)
