"""What a plan may move now: the dispatch problem's variables, and what each means in the model."""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations

import numpy as np

from voltvar.grid.flow import Variables
from voltvar.grid.network import Floats, Indices, OperatingPoint
from voltvar.site.devices import Capacitor, Generator, TapChanger
from voltvar.supervisor.messages import Request
from voltvar.supervisor.site_model import SiteModel

_MOST_STEPS_WEIGHED = 12
_WEAR_AT_BUDGET = 30.0
# Past this many generators, the smaller PV units of a zone share one setpoint in proportion to their kVA.
_MOST_ALONE = 16
_MOST_PAIRED = 40


@dataclass(frozen=True, eq=False)
class Stepper:
    """One device, or transformers in parallel that step together."""

    members: tuple[TapChanger | Capacitor, ...]
    down: int
    up: int
    wear: float
    """What one step costs, in steps of a device that has not moved today."""


@dataclass(frozen=True, eq=False)
class Setter:
    """Some generators' kvar or kW, as a share of each one's kVA."""

    members: tuple[Generator, ...]
    active: bool


class Levers:
    """`matrix` turns a change of the steppers, then the setters, into one of the model's variables."""

    def __init__(
        self, model: SiteModel, request: Request, variables: Variables, zone_of_node: Indices
    ) -> None:
        self._model = model
        self._variables = variables
        self.steppers = _steppers(model, request)
        self.generators = [
            spec
            for spec in model.site.generators
            if spec.modbus and request.standings[spec.id].available and spec.id in request.readings
        ]
        self.setters = self._setters(zone_of_node)
        self.matrix = np.zeros((variables.count, len(self.steppers) + len(self.setters)))
        for column, stepper in enumerate(self.steppers):
            for member in stepper.members:
                kind = variables.taps if isinstance(member, TapChanger) else variables.steps
                self.matrix[kind.start + model.index[member.id], column] = 1
        for column, setter in enumerate(self.setters, start=len(self.steppers)):
            kind = variables.generator_kw if setter.active else variables.generator_kvar
            for unit in setter.members:
                self.matrix[kind.start + model.index[unit.id], column] = unit.kva

    def moved(self, point: OperatingPoint, steps: Floats, setpoints: Floats) -> OperatingPoint:
        """A batch with a column for each scenario, after these changes."""
        change = self.matrix @ np.vstack([np.repeat(steps[:, None], len(setpoints), axis=1), setpoints.T])
        variables = self._variables
        return replace(
            point,
            taps=point.taps + change[variables.taps, 0],
            steps=point.steps + change[variables.steps, 0],
            generator_kw=point.generator_kw + change[variables.generator_kw],
            generator_kvar=point.generator_kvar + change[variables.generator_kvar],
        )

    def moves(self) -> Floats:
        """What the search tries: each stepper, each bank of them and all below each, alone and in pairs."""
        network, index = self._model.network, self._model.index
        column = {member.id: n for n, stepper in enumerate(self.steppers) for member in stepper.members}
        sets: dict[object, set[int]] = {}
        for spec in self._model.site.tap_changers:
            if spec.id in column:
                bank = network.branches[network.regulators[index[spec.id]].branch].buses
                for key in (bank, *(name for name in spec.upstream[-1:])):
                    sets.setdefault(key, set()).add(column[spec.id])
        signs = tuple(
            s.members[0].taps.sign if isinstance(s.members[0], TapChanger) else 1 for s in self.steppers
        )
        return _moves(signs, tuple(sorted({tuple(sorted(each)) for each in sets.values() if len(each) > 1})))

    def _setters(self, zone_of_node: Indices) -> list[Setter]:
        groups: dict[object, list[Generator]] = {}
        for rank, spec in enumerate(sorted(self.generators, key=lambda each: -each.kva)):
            zone = int(zone_of_node[self._model.meters[spec.id].highs[0]])
            alone = rank < _MOST_ALONE or spec.kind != "pv"
            groups.setdefault(spec.id if alone else zone, []).append(spec)
        members = [tuple(group) for group in groups.values()]
        return [Setter(group, active) for active in (False, True) for group in members]


def _steppers(model: SiteModel, request: Request) -> list[Stepper]:
    site = model.site
    specs: dict[str, TapChanger | Capacitor] = {spec.id: spec for spec in site.tap_changers}
    specs |= {spec.id: spec for spec in site.capacitors}
    together = {group.members[0]: group.members for group in site.parallel}
    led = {name for group in site.parallel for name in group.members[1:]}
    steppers = []
    for names in (together.get(name, (name,)) for name in specs if name not in led):
        standings = [request.standings[name] for name in names]
        if not all(standing.available for standing in standings):
            continue
        wear = 0.0
        for name, standing in zip(names, standings, strict=True):
            spec = specs[name]
            budget = spec.budget_per_day if isinstance(spec, TapChanger) else spec.max_operations_per_day / 2
            wear += 1 + _WEAR_AT_BUDGET * (standing.operations_today / budget) ** 3
        down = min(_MOST_STEPS_WEIGHED, *(standing.steps_down for standing in standings))
        up = min(_MOST_STEPS_WEIGHED, *(standing.steps_up for standing in standings))
        steppers.append(Stepper(tuple(specs[name] for name in names), down, up, wear))
    return steppers


@lru_cache(maxsize=8)
def _moves(signs: tuple[int, ...], sets: tuple[tuple[int, ...], ...]) -> Floats:
    alone = np.diag(np.array(signs, dtype=float))
    units = [*alone, *(alone[list(each)].sum(axis=0) for each in sets)]
    pairs = combinations(units, 2) if len(units) <= _MOST_PAIRED else ()
    moves = np.array([*units, *(first + side * second for first, second in pairs for side in (1, -1))])
    moves = np.unique(np.vstack([moves, -moves]).reshape(2 * len(moves), len(signs)), axis=0)
    return np.asarray(moves[moves.any(axis=1)])
