"""The law and the taps from a whole day, by keeping the load centres on target."""

import numpy as np

from voltvar.optimize.law.line import fit_line
from voltvar.optimize.law.study import (
    EDGE_PCT,
    DayOutcome,
    DistributionTransformer,
    Floats,
    LawProposal,
    LawStudy,
)

_LEAST_GAIN = 0.05
_MAX_ROUNDS = 20


def centre_method(study: LawStudy, target_pct: float = 100.0) -> LawProposal:
    """Alternate between the taps and the hourly bus voltages, then draw the line through the latter."""
    taps_pct, bus_pct = study.taps_pct, study.bus_pct
    outside_kwh = study.out_of_band_kwh(study.predict(taps_pct, bus_pct)).sum()
    for done in range(_MAX_ROUNDS):
        means_pct = mean_centres_pct(study, study.predict(taps_pct, bus_pct))
        moved = np.array(list(map(_moved_tap, study.transformers, taps_pct, means_pct)))
        if done and np.array_equal(moved, taps_pct):
            break
        taps_pct, bus_pct = moved, _centring_bus_pct(study, moved, target_pct)
        earlier_kwh, outside_kwh = outside_kwh, study.out_of_band_kwh(study.predict(taps_pct, bus_pct)).sum()
        if outside_kwh > (1 - _LEAST_GAIN) * earlier_kwh:
            break
    return LawProposal(taps_pct, fit_line(study.current_a, bus_pct), bus_pct)


def mean_centres_pct(study: LawStudy, outcome: DayOutcome) -> Floats:
    """Return each transformer's load-centre voltage, averaged over the day by power; 100 if it is idle."""
    off = study.by_transformer(_weighted_offsets(outcome).sum(axis=1))
    energy = study.by_transformer(outcome.energy_kwh.sum(axis=1))
    return 100 + off / np.where(energy > 0, energy, 1.0)


def _weighted_offsets(outcome: DayOutcome) -> Floats:
    return outcome.energy_kwh * ((outcome.lowest_pct + outcome.highest_pct) / 2 - 100)


def _moved_tap(transformer: DistributionTransformer, tap_pct: float, mean_pct: float) -> float:
    """Move by as many whole positions as fit between the mean and nominal."""
    low, high = sorted((tap_pct, tap_pct + 100 - mean_pct))
    reachable = [tap for tap in transformer.positions_pct if low - EDGE_PCT <= tap <= high + EDGE_PCT]
    return max(reachable, key=lambda tap: abs(tap - tap_pct), default=tap_pct)


def _centring_bus_pct(study: LawStudy, taps_pct: Floats, target_pct: float) -> Floats:
    levels = np.union1d(study.response.levels_pct, study.bus_limits_pct)
    energy = study.energy_kwh.sum(axis=0)
    offsets = np.array(
        [_weighted_offsets(study.predict(taps_pct, np.full(len(energy), at))).sum(axis=0) for at in levels]
    )
    wanted = [
        np.interp(target_pct - 100, offsets[:, period] / kwh, levels) if kwh > 0 else target_pct
        for period, kwh in enumerate(energy)
    ]
    return np.clip(wanted, *study.bus_limits_pct)
