"""The effect of a trial, by regression with autoregressive errors.

    y(t) = effect x on(t) + level(time of week) + f(temperature) + e(t)
    e(t) = a1 e(t-1) + a2 e(t-2) + a3 e(t-3) + noise,        t in hours

A feeder's load wanders with the weather for days, by far more than any saving. Generalised least squares
takes that out, so the effect is read mostly from how the load steps when a block begins. The standard error
is Newey and West's, so it still holds where the noise is not the white noise assumed.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu
from statsmodels.regression.linear_model import OLS

from voltvar.errors import NoSolutionError
from voltvar.studies._savings.records import Floats, HourlyMeans, Mask

_ORDER = 3
_ROUNDS = 2
_NEWEY_WEST_LAGS = 24
_LONGEST_GAP_H = 48
_WEEK_H = 168
_HOURS_FOR_EACH_LEVEL = 4
_THURSDAY = 3
# A building follows the temperature of the last hours, and not only the present one.
_THERMAL_LAG_H = 6.0
_LEAST_FREE_SHARE = 0.1
# Too small to change an effect, and enough where two controls are the same.
_RIDGE = 1e-12


@dataclass(frozen=True)
class Fit:
    effects: Floats
    errors: Floats
    """The standard error of each effect."""
    surprise: Floats
    """Each hour's noise, in robust standard deviations."""


def fit(hours: HourlyMeans, response: Floats, treatments: Floats, *, correlated: bool = True) -> Fit:
    """`treatments` has one column for each effect. Raises NoSolutionError if the clock explains one."""
    table = np.column_stack([response, treatments, _time_of_week(hours), *_temperature_terms(hours)])
    first_control = 1 + treatments.shape[1]
    free, _ = _less_controls(table, first_control)
    if (free[:, 1:].var(axis=0) <= _LEAST_FREE_SHARE * treatments.var(axis=0)).any():
        raise NoSolutionError(
            "the trial is on at the same hours of each day or week, so a saving cannot be told from the "
            "load's own pattern; draw the blocks at random"
        )
    place = np.append(0, np.cumsum(np.minimum(np.diff(hours.hour), _LONGEST_GAP_H)))
    known = np.isin(np.arange(place[-1] + 1), place)
    model = OLS(free[:, 0], free[:, 1:]).fit()
    errors = noise = model.resid
    for _ in range(_ROUNDS if correlated else 0):
        whitened = _whitened(table, known, _autoregression(errors, known))
        free, levels = _less_controls(whitened, first_control)
        model = OLS(free[:, 0], free[:, 1:]).fit()
        noise = model.resid[known]
        unexplained = table[:, :first_control] - table[:, first_control:] @ levels
        errors = unexplained[:, 0] - unexplained[:, 1:] @ model.params
    covariance = model.get_robustcov_results("HAC", maxlags=_NEWEY_WEST_LAGS).cov_params()
    # The levels use up degrees of freedom. This is the jackknife's correction (HC3), at the mean leverage.
    leverage = (table.shape[1] - 1) / len(response)
    spread = 1.4826 * np.median(np.abs(noise)) or np.inf
    return Fit(model.params, np.sqrt(np.diag(covariance)) / (1 - leverage), noise / spread)


def _less_controls(table: Floats, first_control: int) -> tuple[Floats, Floats]:
    """What the controls leave of the columns before them, and their coefficients.

    A regression on what is left gives the same effects (Frisch, Waugh and Lovell), far more quickly.
    """
    controls, others = table[:, first_control:], table[:, :first_control]
    gram = controls.T @ controls
    coefficients = np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal()), controls.T @ others)
    return others - controls @ coefficients, np.asarray(coefficients, dtype=np.float64)


def _time_of_week(hours: HourlyMeans) -> Floats:
    """A level for each hour of the week; with few weeks, of a weekday and a weekend day, or of any day."""
    of_day, weekday = hours.hour % 24, (hours.hour // 24 + _THURSDAY) % 7
    for key in (hours.hour % _WEEK_H, of_day + 24 * (weekday >= 5), of_day):
        levels, level = np.unique(key, return_inverse=True)
        if len(key) >= _HOURS_FOR_EACH_LEVEL * len(levels):
            break
    return np.eye(len(levels))[level]


def _temperature_terms(hours: HourlyMeans) -> list[Floats]:
    """Straight pieces between the quartiles, since heating and cooling both raise the load."""
    if (present_c := hours.temperature_c) is None or not np.ptp(present_c):
        return []
    lagged_c = present_c.copy()
    kept = np.exp(-np.diff(hours.hour) / _THERMAL_LAG_H)
    for row in range(1, len(lagged_c)):
        lagged_c[row] += kept[row - 1] * (lagged_c[row - 1] - present_c[row])
    knots_c = np.unique(np.quantile(present_c, (0, 0.25, 0.5, 0.75)))
    terms = [np.maximum(each - knot_c, 0) for each in (present_c, lagged_c) for knot_c in knots_c]
    return [term for term in terms if term.any()]


def _autoregression(residuals: Floats, known: Mask) -> Floats:
    """The coefficients of the highest order that enough unbroken runs of hours can show."""
    series = np.full(len(known), np.nan)
    series[known] = residuals
    for order in range(_ORDER, 0, -1):
        runs = np.lib.stride_tricks.sliding_window_view(series, order + 1)
        runs = runs[~np.isnan(runs).any(axis=1)]
        if len(runs) >= len(residuals) / 4:
            return np.asarray(np.linalg.lstsq(runs[:, -2::-1], runs[:, -1])[0])
    return np.zeros(0)


def _whitened(table: Floats, known: Mask, coefficients: Floats) -> Floats:
    """Filter every column. A missing hour takes the value that tells least, which is exact here."""
    size, order = len(known), len(coefficients)
    lags = sparse.diags_array([1.0, *-coefficients], offsets=-np.arange(order + 1), shape=(size, size))
    # The first hours have no past to be compared with, so they count only as the past of the next.
    whitening = (sparse.diags_array((np.arange(size) >= order) + 1e-6) @ lags).tocsc()
    whitened = whitening[:, known] @ table
    if not known.all():
        gaps = whitening[:, ~known]
        whitened -= gaps @ splu((gaps.T @ gaps).tocsc()).solve(gaps.T @ whitened)
    return np.asarray(whitened)
