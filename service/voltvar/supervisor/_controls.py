"""What a plan may move now: the dispatch problem's variables, and what each means in the model."""

from collections.abc import Mapping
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
_MULTIPLES = (2, 3, 4, 6, 8)
_MULTIPLE_OF_PAIRS = 3
_MOST_PAIRS_MULTIPLIED = 400


@dataclass(frozen=True, eq=False)
class SteppedControl:
    """One device, or transformers in parallel that step together."""

    members: tuple[TapChanger | Capacitor, ...]
    down: int
    up: int
    wear: float
    """What one step costs, in steps of a device that has not moved today."""
    budget_used: float = 0.0
    """The share of its budget that it has used in the last 24 hours."""

    @property
    def is_bank(self) -> bool:
        return isinstance(self.members[0], Capacitor)


@dataclass(frozen=True, eq=False)
class SetpointControl:
    """Some generators' kvar or kW, as a share of each one's kVA."""

    members: tuple[Generator, ...]
    active: bool

    @property
    def solar_kva(self) -> float:
        return sum(unit.kva for unit in self.members if unit.kind == "pv")


class Controls:
    """`matrix` turns a change of the controls, the stepped ones first, into one of the model's variables."""

    def __init__(
        self,
        model: SiteModel,
        request: Request,
        variables: Variables,
        zone_of_node: Indices,
        least_budget: float = 0.0,
    ) -> None:
        self._model = model
        self._variables = variables
        self.stepped = _stepped(model, request, least_budget)
        self.generators = [
            spec
            for spec in model.site.generators
            if spec.commandable and request.standings[spec.id].available and spec.id in request.readings
        ]
        self.continuous = self._continuous(zone_of_node)
        self.matrix = np.zeros((variables.count, len(self.stepped) + len(self.continuous)))
        for column, control in enumerate(self.stepped):
            for member in control.members:
                variable, direction = variable_of(model, variables, member)
                self.matrix[variable, column] = direction
        for column, setpoint in enumerate(self.continuous, start=len(self.stepped)):
            kind = variables.generator_kw if setpoint.active else variables.generator_kvar
            for unit in setpoint.members:
                self.matrix[kind.start + model.index[unit.id], column] = unit.kva

    def variable_of(self, spec: TapChanger | Capacitor) -> int:
        return variable_of(self._model, self._variables, spec)[0]

    def steps_to(self, positions: Mapping[str, int], request: Request) -> Floats:
        """For each stepped control, from where it stands to one of these positions."""
        names = [control.members[0].id for control in self.stepped]
        here = [request.standings[name].position or 0 for name in names]
        return np.array(
            [positions.get(name, at) - at for name, at in zip(names, here, strict=True)], dtype=float
        )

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
        """What the search tries: each control, each bank of them and all below each, alone and in pairs."""
        return _moves(*self._units())

    def long_moves(self) -> Floats:
        """The same, and multiples of them: it can take several steps to bring a customer within limits."""
        return _long_moves(*self._units())

    def _units(self) -> tuple[tuple[int, ...], tuple[tuple[int, ...], ...]]:
        """The way that raises each stepped control's voltage, and the sets of them that move together."""
        network, index = self._model.network, self._model.index
        column = {member.id: n for n, control in enumerate(self.stepped) for member in control.members}
        sets: dict[object, set[int]] = {}
        for spec in self._model.site.tap_changers:
            if spec.id in column:
                bank = network.branches[network.regulators[index[spec.id]].branch].buses
                for key in (bank, *(name for name in spec.upstream[-1:])):
                    sets.setdefault(key, set()).add(column[spec.id])
        signs = tuple(s.members[0].sign for s in self.stepped)
        return signs, tuple(sorted({tuple(sorted(each)) for each in sets.values() if len(each) > 1}))

    def _continuous(self, zone_of_node: Indices) -> list[SetpointControl]:
        groups: dict[object, list[Generator]] = {}
        for rank, spec in enumerate(sorted(self.generators, key=lambda each: -each.kva)):
            zone = int(zone_of_node[self._model.meters[spec.id].highs[0]])
            alone = rank < _MOST_ALONE or spec.kind != "pv"
            groups.setdefault(spec.id if alone else zone, []).append(spec)
        members = [tuple(group) for group in groups.values()]
        return [SetpointControl(group, active) for active in (False, True) for group in members]


def variable_of(model: SiteModel, variables: Variables, spec: TapChanger | Capacitor) -> tuple[int, int]:
    """A device's place among the model's variables, and what a rise of its position adds to that variable."""
    kind = variables.taps if isinstance(spec, TapChanger) else variables.steps
    return kind.start + model.index[spec.id], model.model_position(spec, 1) - model.model_position(spec, 0)


def _stepped(model: SiteModel, request: Request, least_budget: float) -> list[SteppedControl]:
    site = model.site
    specs: dict[str, TapChanger | Capacitor] = {spec.id: spec for spec in site.tap_changers}
    specs |= {spec.id: spec for spec in site.capacitors}
    together = {group.members[0]: group.members for group in site.parallel}
    led = {name for group in site.parallel for name in group.members[1:]}
    stepped = []
    for names in (together.get(name, (name,)) for name in specs if name not in led):
        standings = [request.standings[name] for name in names]
        if not all(standing.available for standing in standings):
            continue
        used = []
        for name, standing in zip(names, standings, strict=True):
            spec = specs[name]
            budget = spec.daily_budget
            if isinstance(spec, TapChanger) and "budget_per_day" not in spec.model_fields_set:
                budget = max(budget, least_budget)
            used.append(standing.operations_today / budget)
        wear = sum(1 + _WEAR_AT_BUDGET * share**3 for share in used)
        down = min(_MOST_STEPS_WEIGHED, *(standing.steps_down for standing in standings))
        up = min(_MOST_STEPS_WEIGHED, *(standing.steps_up for standing in standings))
        stepped.append(SteppedControl(tuple(specs[name] for name in names), down, up, wear, max(used)))
    return stepped


@lru_cache(maxsize=8)
def _moves(signs: tuple[int, ...], sets: tuple[tuple[int, ...], ...]) -> Floats:
    alone = np.diag(np.array(signs, dtype=float))
    units = [*alone, *(alone[list(each)].sum(axis=0) for each in sets)]
    pairs = combinations(units, 2) if len(units) <= _MOST_PAIRED else ()
    moves = np.array([*units, *(first + side * second for first, second in pairs for side in (1, -1))])
    moves = np.unique(np.vstack([moves, -moves]).reshape(2 * len(moves), len(signs)), axis=0)
    return np.asarray(moves[moves.any(axis=1)])


@lru_cache(maxsize=8)
def _long_moves(signs: tuple[int, ...], sets: tuple[tuple[int, ...], ...]) -> Floats:
    moves = _moves(signs, sets)
    units = [*np.diag(signs), *(np.isin(range(len(signs)), each) * signs for each in sets)]
    longer = [side * times * unit for unit in units for times in _MULTIPLES for side in (1, -1)]
    paired = _MULTIPLE_OF_PAIRS * moves[: len(moves) * (len(moves) <= _MOST_PAIRS_MULTIPLIED)]
    return np.asarray(np.unique(np.vstack([moves, *longer, paired]), axis=0))
