"""Seeded random feeders, and a slow, literal reading of the protection rules to check the fast one by."""

import itertools
from dataclasses import replace

import numpy as np

from voltvar.studies.protection.evaluate import Evaluator
from voltvar.studies.protection.feeder import (
    BREAKER,
    FUSE,
    NONE,
    RECLOSER,
    SWITCH,
    ProtectedBranch,
    ProtectedFeeder,
    Tie,
    depth_first,
)
from voltvar.studies.protection.settings import PUBLISHED, Constraints, InSeries


def random_feeder(seed, count):
    rng = np.random.default_rng(seed)
    ends = [("0", "1")] + [(str(rng.integers(max(1, bus - 3), bus)), str(bus)) for bus in range(2, count + 1)]
    branches = [
        ProtectedBranch(
            upstream,
            bus,
            length_km=rng.uniform(0.3, 4),
            device=BREAKER if upstream == "0" else int(rng.choice(4, p=[0.6, 0.15, 0.15, 0.1])),
            load_kw=tuple(rng.uniform(20, 500, 3) * (rng.random(3) < [0.9, 0.3, 0.2])),
            customers=float(rng.integers(1, 200)),
            priority=rng.random() < 0.08,
        )
        for _, upstream, bus in depth_first("0", ends)[0]
    ]
    tied = rng.choice(np.arange(2, count + 1), rng.integers(0, 4), replace=False)
    ties = [Tie(str(bus), rng.uniform(300, 2500), str(rng.choice(["", "east"]))) for bus in tied]
    return ProtectedFeeder(tuple(branches), tuple(ties))


def random_study(seed, count):
    """Every other study has ceilings and a budget, drawn around a lawful layout so that one meets them."""
    feeder, rng = random_feeder(seed, count), np.random.default_rng([seed, 1])
    rules = Constraints(max_in_series=InSeries(switch=3, fuse=2, recloser=2))
    settings = PUBLISHED.model_copy(
        update={"constraints": rules, "capital_recovery_factor": float(rng.choice([0.1, 0.3, 1]))}
    )
    evaluator = Evaluator(feeder, settings)
    if seed % 2 == 0:
        return evaluator
    while evaluator.violations(layout := np.int8([BREAKER, *rng.choice(4, count - 1)])):
        pass
    met = evaluator.evaluate(layout)
    ceilings = {
        "max_saifi": met.saifi,
        "max_saidi_h": met.saidi_h,
        "max_maifi": met.maifi,
        "budget": met.equipment_cost,
    }
    rules = rules.model_copy(update={name: 1.03 * value for name, value in ceilings.items()})
    return Evaluator(feeder, settings.model_copy(update={"constraints": rules}))


def enumerated_optimum(evaluator):
    """Return the least total cost over every layout that keeps the rules."""
    layouts = np.int8(
        [(BREAKER, *rest) for rest in itertools.product(range(4), repeat=len(evaluator.feeder.layout) - 1)]
    )
    figures = np.array([evaluator.figures(layout) for layout in layouts])
    lawful = (figures <= evaluator.model.ceilings).all(axis=1) & (figures[:, -1] == 0)
    return figures[lawful, :3].sum(axis=1).min()


def unshared(feeder):
    return replace(feeder, ties=tuple(replace(tie, source="") for tie in feeder.ties))


def literal_figures(feeder, settings, layout):
    """Follow every fault to every bus. Ties must not share a source."""
    count, parents, branches = len(layout), feeder.parents, feeder.branches
    paths = []  # from each branch up to the source
    for branch in range(count):
        paths.append([branch] + (paths[parents[branch]] if parents[branch] >= 0 else []))

    def nearest(branch, kinds):
        return next(above for above in paths[branch] if layout[above] in kinds)

    def has_spare(block):
        load_kw = sum(sum(branches[bus].load_kw) for bus in range(count) if block in paths[bus])
        return any(block in paths[feeder.index[tie.bus]] and tie.spare_kw >= load_kw for tie in feeder.ties)

    totals = np.zeros(6)
    for fault, bus in itertools.product(range(count), repeat=2):
        km, load_kw, customers = branches[fault].length_km, branches[bus].load_kw, branches[bus].customers
        share = customers / sum(branch.customers for branch in branches)
        if nearest(fault, (RECLOSER, BREAKER)) in paths[bus]:
            blink = np.array([0, sum(load_kw) * settings.momentary_cost_per_kw, 0, 0, share, 0])
            totals += settings.faults_per_km_year.temporary * km * blink
        if nearest(fault, (FUSE, RECLOSER, BREAKER)) in paths[bus]:
            section = nearest(fault, set(range(5)) - {NONE})
            waits = section in paths[bus] and not any(
                layout[block] in (SWITCH, RECLOSER) and has_spare(block)
                for block in paths[bus][: paths[bus].index(section)]
            )
            hours = settings.hours.repair if waits else settings.hours.restore
            prices = settings.repair_cost_per_kwh if waits else settings.restore_cost_per_kwh
            cost = hours * np.dot(load_kw, list(prices.model_dump().values()))
            outage = np.array([cost, 0, share, share * hours, 0, sum(load_kw) * hours])
            totals += settings.faults_per_km_year.permanent * km * outage
    return totals
