"""A history file as the tuner's readings."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from voltvar.errors import InputError
from voltvar.optimize.tuning.draws import LEAST_READINGS
from voltvar.optimize.tuning.inputs import Drive, Floats, Readings
from voltvar.site.devices import TapChanger
from voltvar.tables.read import Column, ReadOptions
from voltvar.tables.series import read_series

_COLUMNS = ("primary_kv", "p_kw", "q_kvar")
_DAY_S = 86_400
_LONGEST_PERIOD_S = 900
_COARSE_S = 90
_MOST_SLOTS = 4_000_000
_MOST_LOAD_PU = 3.0
_MOST_BOOST_PCT = 50


@dataclass(frozen=True)
class History:
    """Evenly spaced rows of primary voltage, active and reactive power, with NaN in the gaps."""

    path: Path
    values: Floats
    period_s: float
    remarks: tuple[str, ...]
    means: bool = False
    """Whether each reading is the mean of its period, and not a spot value."""
    too_coarse: bool = False
    """Whether the readings are too far apart to show the changes that a relay answers."""


def read_history(
    path: Path,
    options: ReadOptions | None = None,
    *,
    finest_s: float = 10.0,
    means: bool | None = None,
    of: TapChanger | None = None,
) -> History:
    """Read a history at its own period, or thinned to `finest_s` if it is finer than that.

    Unless `means` says, the readings are spot values, or means if the headers call them averages. The ratings
    of the tap changer that it is `of` settle whether 138.000 has a decimal point.
    """
    typical = {}
    if of is not None and of.transformer is not None:
        rated_kva = 1000 * of.transformer.mva
        typical = {"primary_kv": of.transformer.primary_kv, "p_kw": rated_kva / 3, "q_kvar": rated_kva / 10}
    series = read_series(path, [Column(name, typical=typical.get(name)) for name in _COLUMNS], options)
    values = np.column_stack([series.values[name] for name in _COLUMNS])
    whole = ~np.isnan(values).any(axis=1)
    time_s, values = series.time_s[whole], values[whole]
    if len(time_s) < LEAST_READINGS:
        cause = f"tuning needs at least {LEAST_READINGS} whole readings, and there are {len(time_s)}"
        raise InputError("; ".join([cause, *series.remarks]), file=path)
    period_s = max(_usual_period_s(series.time_s), finest_s)
    if period_s > _LONGEST_PERIOD_S:
        cause = f"the readings are {period_s / 60:g} minutes apart; tuning needs 15 at most, and best 1"
        raise InputError(cause, file=path)
    remarks = list(series.remarks)
    spacing_s = max(period_s, series.resolution_s)
    if too_coarse := spacing_s > _COARSE_S:
        remarks.append(
            f"readings {spacing_s / 60:.3g} minutes apart hide the quick changes that move a tap, so "
            "the true operations may be several times those shown; export them each minute"
        )
    if means is None and series.means:
        remarks.append("the headers call the readings averages, so they are taken as means")
    elif means is None and spacing_s > 1.5 * finest_s:
        remarks.append("the readings are taken as spot values; if they are averages, give --readings means")
    # Means that are finer than the pseudo-readings hide nothing from those.
    means = (series.means if means is None else means) and period_s > 1.5 * finest_s

    slots, first = np.unique(np.rint((time_s - time_s[0]) / period_s).astype(np.int64), return_index=True)
    gaps = np.diff(slots) - 1
    if gaps.any():
        remarks.append(
            f"readings missing: {gaps.sum():,}, in gaps of up to {gaps.max() * period_s / 60:g} minutes"
        )
    # A gap of more than a day says no more than a gap of one.
    slots = np.concatenate([[0], np.cumsum(np.minimum(gaps, round(_DAY_S / period_s)) + 1)])
    if slots[-1] >= _MOST_SLOTS:
        raise InputError(f"with its gaps, the history is longer than {_MOST_SLOTS:,} readings", file=path)
    even = np.full((slots[-1] + 1, len(_COLUMNS)), np.nan)
    even[slots] = values[first]
    return History(path, even, period_s, tuple(remarks), means, too_coarse)


def _usual_period_s(time_s: Floats) -> float:
    """The median spacing, without the jitter of a logger's clock."""
    median_s = float(np.median(np.diff(time_s)))
    nearest_s = min(
        (1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900), key=lambda usual: abs(usual - median_s)
    )
    return float(nearest_s) if abs(nearest_s - median_s) < 0.1 * nearest_s else median_s


def at_transformer(history: History, tap_changer: TapChanger) -> tuple[Readings, Drive, list[str]]:
    """The history in this tap changer's units, its drive, and remarks on the readings that were left out."""
    if (transformer := tap_changer.transformer) is None:
        raise InputError(f"{tap_changer.id} has no `transformer`, which tuning on a history needs")
    rated_kva = tap_changer.nominal_kv * tap_changer.rated_a * math.sqrt(tap_changer.phases)
    primary_kv, p_kw, q_kvar = history.values.T
    source_pct, load_pu = 100 * primary_kv / transformer.primary_kv, np.hypot(p_kw, q_kvar) / rated_kva
    limits = tap_changer.interlocks
    live = (source_pct >= limits.undervoltage_pct) & (source_pct <= limits.implausible_pct)
    bearable = load_pu <= _MOST_LOAD_PU
    present = np.count_nonzero(~np.isnan(source_pct))
    if live.sum() < present / 2:
        usual = f"usually {np.nanmedian(primary_kv):g}, and the primary of {tap_changer.id}"
        cause = f"{usual} is rated {transformer.primary_kv:g} kV; give it in kV, line to line"
        raise InputError(cause, file=history.path, place="column primary_kv")
    if bearable.sum() < present / 2:
        cause = f"the load is usually {np.nanmedian(load_pu):.3g} times the rating of {tap_changer.id}"
        raise InputError(
            f"{cause}; give it in kW and kvar", file=history.path, place="columns p_kw and q_kvar"
        )

    remarks = []
    if left_out := present - np.count_nonzero(live & bearable):
        remarks.append(f"skipped readings that are outages or implausible for {tap_changer.id}: {left_out:,}")
    if np.nanmax(load_pu) < 0.01:
        remarks.append(f"the load never reaches 1% of the rating of {tap_changer.id}: is it in MW, not kW?")
    if (tap_changer.reverse_flow == "neutral" or tap_changer.reverse_law is not None) and (p_kw < 0).any():
        remarks.append(
            f"the history has reverse flow, and the steps that {tap_changer.id} then takes to neutral or "
            "to its reverse law are not counted"
        )
    source_pct[~(live & bearable)] = np.nan
    if np.count_nonzero(live & bearable) < LEAST_READINGS:
        raise InputError(f"fewer than {LEAST_READINGS} readings are plausible", file=history.path)
    impedance_pct = complex(transformer.r_pct, transformer.x_pct) * rated_kva / (1000 * transformer.mva)
    drive = replace(Drive.of(tap_changer), impedance_pct=impedance_pct)
    if drive.highest * drive.step_pct >= _MOST_BOOST_PCT:
        raise InputError(
            f"the taps of {tap_changer.id} boost by {_MOST_BOOST_PCT}% or more; is `neutral` right?"
        )
    return (
        Readings(source_pct, p_kw / rated_kva, q_kvar / rated_kva, history.period_s, history.means),
        drive,
        remarks,
    )
