"""The law and the taps from peak and light load alone, and what each feeder asks of the bus."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from voltvar.optimize.law.line import fit_line
from voltvar.optimize.law.study import EDGE_PCT, Floats, Integers, LawProposal, LawStudy

_MAX_ROUNDS = 20


@dataclass(frozen=True)
class FeederNeeds:
    """The bus voltages that suit one feeder. A range whose ends cross suits none."""

    name: str
    weight: float
    peak_pct: float
    light_from_pct: float
    light_to_pct: float


@dataclass(frozen=True)
class Compromise:
    peak_pct: float
    light_pct: float
    apart: tuple[str, ...]  # the feeders that share no light-load voltage with the rest


@dataclass(frozen=True)
class Drops:
    """From the bus to each transformer's terminals and to the end of its secondary, at tap 0."""

    peak_terminal_pct: Floats
    peak_end_pct: Floats
    light_terminal_pct: Floats
    light_end_pct: Floats


def extremes_method(study: LawStudy) -> LawProposal:
    drops = drops_of(study)
    taps_pct = np.zeros(len(study.transformers))
    peaks_pct = np.empty_like(taps_pct)
    for needs in feeder_needs(study, drops, taps_pct):
        peaks_pct[study.feeders[needs.name]] = needs.peak_pct
    taps_pct = choose_taps(study, drops, peaks_pct, 100.0)
    # The rounds can cycle, so keep each one and return the best where they do not settle.
    rounds: list[LawProposal] = []
    while len(rounds) < _MAX_ROUNDS and not any(np.array_equal(taps_pct, r.taps_pct) for r in rounds):
        common = compromise(feeder_needs(study, drops, taps_pct))
        points_pct = np.clip([common.peak_pct, common.light_pct], *study.bus_limits_pct)
        line = fit_line(study.current_a[list(peak_and_light(study))], points_pct)
        rounds.append(LawProposal(taps_pct, line, study.bus_under(line)))
        taps_pct = choose_taps(study, drops, np.full_like(taps_pct, points_pct[0]), points_pct[1])
    if np.array_equal(taps_pct, rounds[-1].taps_pct):
        return rounds[-1]
    return min(rounds, key=lambda r: study.out_of_band_kwh(study.predict(r.taps_pct, r.points_pct)).sum())


def peak_and_light(study: LawStudy) -> tuple[int, int]:
    return int(study.current_a.argmax()), int(study.current_a.argmin())


def drops_of(study: LawStudy) -> Drops:
    lowest, highest = study.response.at(study.bus_pct)
    columns = []
    for period in peak_and_light(study):
        terminal, end = np.full(len(study.transformers), np.inf), np.full(len(study.transformers), -np.inf)
        np.minimum.at(terminal, study.owners, study.bus_pct[period] - highest[:, period])
        np.maximum.at(end, study.owners, study.bus_pct[period] - lowest[:, period])
        columns += [terminal, end]
    return Drops(*columns)


def feeder_needs(study: LawStudy, drops: Drops, taps_pct: Floats) -> list[FeederNeeds]:
    low, high = study.limits_pct
    weights = study.by_transformer(study.energy_kwh[:, peak_and_light(study)[0]])

    def needs(name: str, own: Integers) -> FeederNeeds:
        return FeederNeeds(
            name,
            weight=float(weights[own].sum()),
            peak_pct=high + float((drops.peak_terminal_pct - taps_pct)[own].min()),
            light_from_pct=low + float((drops.light_end_pct - taps_pct)[own].max()),
            light_to_pct=high + float((drops.light_terminal_pct - taps_pct)[own].min()),
        )

    return [needs(name, own) for name, own in study.feeders.items()]


def choose_taps(study: LawStudy, drops: Drops, peaks_pct: Floats, light_pct: float) -> Floats:
    """Take the lowest tap that serves the peak; go higher for light load unless that overvolts at peak."""
    low, high = study.limits_pct[0] - EDGE_PCT, study.limits_pct[1] + EDGE_PCT
    for_peak = low - peaks_pct + drops.peak_end_pct
    for_light = low - light_pct + drops.light_end_pct
    most = high - peaks_pct + drops.peak_terminal_pct
    chosen = []
    for index, transformer in enumerate(study.transformers):
        positions = transformer.positions_pct
        tap = next((each for each in positions if each >= for_peak[index]), positions[-1])
        for higher in positions:
            if tap < for_light[index] and tap < higher <= most[index]:
                tap = higher
        chosen.append(tap)
    return np.array(chosen, dtype=np.float64)


def compromise(feeders: Sequence[FeederNeeds]) -> Compromise:
    """Find one peak and one light-load voltage for feeders that share a bus."""
    peak_pct = _mean([feeder.peak_pct for feeder in feeders], feeders)
    groups = [[feeder for feeder in feeders if _suits(feeder, edge.light_from_pct)] for edge in feeders]
    group = max(groups, key=lambda members: (len(members), sum(feeder.weight for feeder in members)))
    apart = [feeder for feeder in feeders if feeder not in group]
    names = tuple(feeder.name for feeder in apart)
    if len(apart) > 1 or not all(_suits(feeder, feeder.light_from_pct) for feeder in apart):
        middles = [(feeder.light_from_pct + feeder.light_to_pct) / 2 for feeder in feeders]
        return Compromise(peak_pct, _mean(middles, feeders), names)
    start, end = max(f.light_from_pct for f in group), min(f.light_to_pct for f in group)
    if not apart:
        return Compromise(peak_pct, (start + end) / 2, names)
    lone = apart[0]
    edge, own = (end, lone.light_from_pct) if lone.light_from_pct > end else (start, lone.light_to_pct)
    return Compromise(peak_pct, _mean([own if f is lone else edge for f in feeders], feeders), names)


def _suits(feeder: FeederNeeds, light_pct: float) -> bool:
    return feeder.light_from_pct - EDGE_PCT <= light_pct <= feeder.light_to_pct + EDGE_PCT


def _mean(values: Sequence[float], feeders: Sequence[FeederNeeds]) -> float:
    weights = [feeder.weight for feeder in feeders]
    return float(np.average(values, weights=weights if sum(weights) > 0 else None))
