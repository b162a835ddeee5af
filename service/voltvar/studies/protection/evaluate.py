"""What a layout of devices costs, how reliable it is, and which rules it breaks."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from voltvar.studies.protection import _kernel
from voltvar.studies.protection.feeder import (
    BREAKER,
    CLASSES,
    FUSE,
    KINDS,
    NONE,
    RECLOSER,
    SWITCH,
    Floats,
    Integers,
    Layout,
    ProtectedFeeder,
)
from voltvar.studies.protection.settings import ByClass, ByDevice, ProtectionSettings

EFFECTS = ("none", "switched", "tie", "repair")
_UNTOUCHED, _SWITCHED, _BY_TIE, _REPAIRED = range(4)
_CEILINGS = {
    "budget": _kernel.EQUIPMENT,
    "max_saifi": _kernel.SAIFI,
    "max_saidi_h": _kernel.SAIDI,
    "max_maifi": _kernel.MAIFI,
}


@dataclass(frozen=True)
class Evaluation:
    """A layout's figures for one year."""

    layout: Layout
    permanent_cost: float
    temporary_cost: float
    equipment_cost: float
    saifi: float
    saidi_h: float
    maifi: float
    unsupplied_kwh: float

    @property
    def total_cost(self) -> float:
        return self.permanent_cost + self.temporary_cost + self.equipment_cost


class Evaluator:
    """Scores layouts of one feeder. Equipment is priced against the devices that the feeder has now."""

    def __init__(self, feeder: ProtectedFeeder, settings: ProtectionSettings) -> None:
        self.feeder, self.settings = feeder, settings
        self.model = _model(feeder, settings)
        self.scratch = _kernel.scratch(self.model)

    def figures(self, layout: Layout) -> Floats:
        figures = np.zeros(_kernel.MISPLACED + 1)
        _kernel.score(self.model, layout, figures, *self.scratch)
        return figures

    def evaluate(self, layout: Layout) -> Evaluation:
        return Evaluation(layout.copy(), *self.figures(layout)[: _kernel.MISPLACED].tolist())

    def violations(self, layout: Layout) -> list[str]:
        found = []
        in_series = np.zeros((len(layout) + 1, len(KINDS)), dtype=np.int64)
        for place, (branch, kind) in enumerate(zip(self.feeder.branches, layout.tolist(), strict=True)):
            in_series[place] = in_series[self.feeder.parents[place]]
            in_series[place, kind] += 1
            device = f"the {KINDS[kind]} on {branch.from_bus}-{branch.to_bus}"
            if kind in (SWITCH, FUSE, RECLOSER) and in_series[place, kind] > self.model.in_series[kind]:
                found.append(f"{device} makes more than {self.model.in_series[kind]} in series")
            if kind == RECLOSER and in_series[place, FUSE]:
                found.append(f"{device} is behind a fuse")
            if kind == FUSE and self.model.tree[place, _kernel.NO_FUSE]:
                found.append(f"{device} is between the source and a tie or a priority load")
        figures = self.figures(layout)
        for name, place in _CEILINGS.items():
            if _kernel.excess(figures * (np.arange(len(figures)) == place), self.model.ceilings):
                found.append(
                    f"{name} is {self.model.ceilings[place]:,.6g}, and the layout has {figures[place]:,.6g}"
                )
        return found

    def effects(self, layout: Layout) -> tuple[Integers, NDArray[np.int8]]:
        """Return each section's first branch, and [faulted section, section] as places in EFFECTS."""
        model, ends, heads = self.model, self.feeder.ends, np.flatnonzero(layout)
        openers = model.by_load[~np.isin(layout[model.by_load], (NONE, FUSE))]
        blocks, used_kw = np.zeros(len(layout), dtype=np.int64), np.zeros(len(model.ties))
        matrix = np.full((len(heads), len(heads)), _UNTOUCHED, dtype=np.int8)
        for row, fault in zip(matrix, heads.tolist(), strict=True):
            protector = fault
            while layout[protector] < FUSE:
                protector = self.feeder.parents[protector]
            count = _kernel.restore(
                fault, openers, model.below, model.tree, model.ties, model.tie_spare_kw, used_kw, blocks
            )
            for head, effect in [
                (protector, _SWITCHED),
                (fault, _REPAIRED),
                *((b, _BY_TIE) for b in blocks[:count]),
            ]:
                row[(head <= heads) & (heads < ends[head])] = effect
        return heads, matrix


def _model(feeder: ProtectedFeeder, settings: ProtectionSettings) -> _kernel.Model:
    branches, hours, rules = feeder.branches, settings.hours, settings.constraints
    load_kw, customers = np.array([b.load_kw for b in branches]), np.array([b.customers for b in branches])
    below = [
        feeder.below([branch.length_km for branch in branches]),
        feeder.below(load_kw.sum(axis=1)),
        feeder.below(customers) / (customers.sum() + feeder.source_customers or 1.0),
        feeder.below(load_kw @ _by_class(settings.repair_cost_per_kwh)) * hours.repair,
        feeder.below(load_kw @ _by_class(settings.restore_cost_per_kwh)) * hours.restore,
    ]
    ties, spare_kw = _ties(feeder)
    has_tie = feeder.below(np.bincount(ties[:, _kernel.TIE_BUS], minlength=len(branches)).tolist()) > 0
    no_fuse = has_tie | (feeder.below([branch.priority for branch in branches]) > 0)
    fixed = np.array([b.fixed for b in branches]) | (feeder.parents < 0) | (feeder.layout == BREAKER)
    heaviest = np.argsort(-below[_kernel.KW], kind="stable")
    labour = settings.capital_recovery_factor * _by_kind(settings.install_or_remove_cost)
    kept = feeder.layout[:, None] == np.arange(len(KINDS))
    ceilings = np.full(_kernel.MISPLACED + 1, np.inf)
    for name, place in _CEILINGS.items():
        ceilings[place] = np.inf if getattr(rules, name) is None else getattr(rules, name)
    limits = [getattr(rules.max_in_series, kind, None) for kind in KINDS]
    return _kernel.Model(
        below=np.column_stack(below),
        tree=np.column_stack([feeder.parents, feeder.ends, no_fuse, fixed, has_tie]).astype(np.int64),
        equipment=settings.capital_recovery_factor * _by_kind(settings.price)
        + np.where(kept, -labour, labour),
        ties=ties,
        tie_spare_kw=spare_kw,
        by_load=heaviest[has_tie[heaviest]].astype(np.int64),
        in_series=np.array([len(branches) if limit is None else limit for limit in limits], dtype=np.int64),
        ceilings=ceilings,
        bare_cost=float(labour[feeder.layout].sum()),
        permanent_rate=float(settings.faults_per_km_year.permanent),
        temporary_rate=float(settings.faults_per_km_year.temporary),
        restore_h=float(hours.restore),
        repair_h=float(hours.repair),
        momentary_cost=float(settings.momentary_cost_per_kw),
    )


def _by_class(prices: ByClass) -> Floats:
    return np.array([getattr(prices, name) for name in CLASSES], dtype=np.float64)


def _by_kind(prices: ByDevice) -> Floats:
    return np.array([getattr(prices, kind, 0.0) for kind in KINDS], dtype=np.float64)


def _ties(feeder: ProtectedFeeder) -> tuple[Integers, Floats]:
    """A source can spare what its best tie can. Ties that share with none are tried first."""
    sharing = Counter(tie.source for tie in feeder.ties if tie.source)
    ties = sorted(feeder.ties, key=lambda tie: (sharing[tie.source] > 1, feeder.index[tie.bus]))
    sources = [tie.source or place for place, tie in enumerate(ties)]
    places, spare_kw = np.zeros((len(ties), 3), dtype=np.int64), np.zeros((len(ties), 2))
    for place, (tie, source) in enumerate(zip(ties, sources, strict=True)):
        places[place] = feeder.index[tie.bus], feeder.index.get(tie.far_bus, -1), sources.index(source)
        spare_kw[place] = (
            tie.spare_kw,
            max(t.spare_kw for t, s in zip(ties, sources, strict=True) if s == source),
        )
    return places, spare_kw
