"""The network model: one description for case folders and for OpenDSS circuits.

A *node* is one conductor at one bus, named as in OpenDSS ("632.1"). Elements refer to nodes by their index
in `Network.node_names`, and to ground by `GROUND`. Admittances are in siemens, voltages in volts to ground.

Every device has a short `name` ("reg1a") and a full `element` ("transformer.reg1a"), both in lower case for a
circuit. `index_of` finds a device by either. `voltvar.grid.read.read_network` fills the model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Protocol, Self

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from voltvar.grid.customers import Customers

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Layout = tuple[bool, ...]
"""Whether each of `Network.switches` is closed."""

GROUND = -1
# Magnetising current makes a load's kvar follow the voltage several times as strongly as its kW.
_KVAR_OVER_KW_FACTOR = 4.0


@dataclass(frozen=True, eq=False)
class Shape:
    """A daily curve, which repeats after its last point. Each value holds for the interval that it ends."""

    hours: Floats
    p: Floats
    q: Floats
    actual: bool = False
    """The values are kW and kvar, not multipliers."""


@dataclass(frozen=True)
class Winding:
    """A transformer winding. Its off-load taps run from `min_ratio` to `max_ratio` in `steps` equal steps."""

    kv: float
    kva: float
    delta: bool
    ratio: float
    min_ratio: float
    max_ratio: float
    steps: int


@dataclass(frozen=True, eq=False)
class Branch:
    """A line, transformer, reactor or any other linear element, in series or in shunt."""

    element: str
    buses: tuple[str, ...]
    """One for each terminal. A shunt element has the same bus twice."""
    nodes: Indices
    """Terminals by conductors."""
    admittance: Complexes
    """Over the flattened `nodes`. That of a switch is for the closed state, and that of a regulator for a
    ratio of 1 on its regulated winding."""
    phases: int
    closed: bool = True
    """False where the source file leaves it open. Only a switch can change."""
    in_series: bool = True
    """Only series elements count towards the losses, as in OpenDSS."""
    rating_a: float | None = None
    length_km: float | None = None
    """Lines only, and None where the circuit gives a length without a unit: see `length`."""
    length: float = 0.0
    """As the circuit gives it, in whatever unit."""
    windings: tuple[Winding, ...] = ()
    """Transformers only, one for each terminal."""
    default_rating: bool = False
    """`rating_a` is only what OpenDSS gives a line for which the circuit states none."""

    @property
    def kind(self) -> str:
        return self.element.partition(".")[0]

    @property
    def name(self) -> str:
        return self.element.partition(".")[2]


@dataclass(frozen=True)
class Regulator:
    """A tap changer on one winding. Its ratio is `neutral_ratio + step * position`."""

    name: str
    element: str
    branch: int
    terminal: int
    """The regulated winding, counted from 0."""
    min_tap: int
    max_tap: int
    step: float
    neutral_ratio: float = 1.0
    reverse_flow: bool = True
    """Whether a plan may send active power backwards through it."""
    locked: bool = False
    """The circuit's own control of it is disabled, or may not move it."""

    def ratio(self, position: float) -> float:
        return self.neutral_ratio + self.step * position


@dataclass(frozen=True, eq=False)
class CapacitorBank:
    """A shunt bank, switched in `steps` steps (modules)."""

    name: str
    element: str
    bus: str
    nodes: Indices
    """Terminals by conductors."""
    steps: int
    step_kvar: float
    admittances: Complexes | None
    """Over the flattened `nodes`, for 0 to `steps` closed steps. None: it injects constant kvar."""


@dataclass(frozen=True)
class LineSwitch:
    name: str
    element: str
    branch: int


@dataclass(frozen=True)
class PowerCurve:
    """How P or Q follows the voltage v: `impedance v^2 + current v + power v^exponent` times nominal."""

    impedance: float = 0.0
    current: float = 0.0
    power: float = 1.0
    exponent: float = 0.0
    nominal_outside: bool = False
    """Outside the voltage limits it is the nominal impedance."""

    @property
    def is_constant(self) -> bool:
        return not (self.impedance or self.current or self.exponent)


@dataclass(frozen=True)
class VoltageResponse:
    """OpenDSS's load models. The default is constant power at every voltage.

    The curves hold from `min_pu` to `max_pu`. Above, the element is an impedance. Below, its current runs
    straight to that of the nominal impedance at `low_pu`, or stays as it is if `limits_current`.
    """

    p: PowerCurve = PowerCurve()
    q: PowerCurve = PowerCurve()
    low_pu: float = 0.0
    min_pu: float = 0.0
    max_pu: float = float("inf")
    cutoff_pu: float = 0.0
    limits_current: bool = False


@dataclass(frozen=True, eq=False)
class Load:
    name: str
    element: str
    bus: str
    nodes: Indices
    """Its conductors, with the neutral or ground last where it has one."""
    pairs: Indices
    """For each phase, the two nodes across which it draws an equal share."""
    phase_v: float
    """Nominal voltage across each pair."""
    kw: float
    kvar: float
    response: VoltageResponse = VoltageResponse()
    daily: Shape | None = None
    fixed: bool = False
    """It follows neither a shape nor a load level. A multiplier given to the power flow still applies."""
    fixed_kvar: bool = False
    """No multiplier applies to its kvar (OpenDSS's models 6 and 7)."""
    customers: int = 1
    delta: bool = False


@dataclass(frozen=True, eq=False)
class GeneratingUnit:
    """A Generator, PVSystem or Storage element. Powers are positive when injected."""

    name: str
    element: str
    kind: Literal["generator", "pvsystem", "storage"]
    bus: str
    nodes: Indices
    pairs: Indices
    phase_v: float
    kva: float
    rated_kw: float
    """A PVSystem's Pmpp; a Generator's kW."""
    available_kw: float
    """What it can give when it has no daily shape."""
    min_kvar: float
    max_kvar: float
    min_power_factor: float = 0.0
    response: VoltageResponse = VoltageResponse()
    daily: Shape | None = None
    """The available power through the day, in kW."""


@dataclass(frozen=True, eq=False)
class VoltageSource:
    """A Norton equivalent. `Network.sources[0]` is the grid, whose voltage is `OperatingPoint.source_pu`."""

    element: str
    bus: str
    nodes: Indices
    """Terminals by conductors."""
    admittance: Complexes
    current_a: Complexes
    """Injected into the flattened `nodes`: at 1 pu for the grid, and as it stands for any other source."""
    daily: Shape | None = None
    """Multiplies the grid's voltage."""


@dataclass(frozen=True)
class Protection:
    """A fuse, recloser or relay, and the element and terminal (counted from 1) that it opens."""

    kind: str
    name: str
    element: str
    terminal: int


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """Everything that a power flow takes. Start from `Network.start` and use `dataclasses.replace`.

    Each array runs over the network's devices of its kind, in order. To solve a batch, give any of them a
    second axis with one column for each case (`source_pu` becomes a vector); the others are shared.
    """

    taps: Floats
    """Positions. Fractions are allowed."""
    steps: Floats
    """Closed capacitor steps. Fractions are allowed."""
    closed: Layout
    """The same for the whole batch."""
    load_scale: Floats
    """Multiplies each load's kW and kvar."""
    generator_kw: Floats
    generator_kvar: Floats
    source_pu: float | Floats
    load_kvar_scale: Floats | None = None
    """Multiplies each load's kvar instead of `load_scale`, if given."""

    @property
    def columns(self) -> int | None:
        """The size of the batch, or None for a single case."""
        arrays = (self.taps, self.steps, self.load_scale, self.generator_kw, self.generator_kvar)
        shapes = [np.shape(array)[1:] for array in (*arrays, self.load_kvar_scale) if array is not None]
        shape = np.broadcast_shapes(np.shape(self.source_pu), *shapes)
        return shape[0] if shape else None

    def take(self, columns: int | Indices) -> Self:
        """Return one case of a batch, or a smaller batch."""

        def pick(array: Floats) -> Floats:
            if np.ndim(array) < 2:
                return array
            return array[:, columns] if array.shape[1] > 1 else array[:, np.zeros_like(columns)]

        return replace(
            self,
            taps=pick(self.taps),
            steps=pick(self.steps),
            load_scale=pick(self.load_scale),
            generator_kw=pick(self.generator_kw),
            generator_kvar=pick(self.generator_kvar),
            source_pu=pick(np.asarray(self.source_pu)[None])[0],
            load_kvar_scale=None if self.load_kvar_scale is None else pick(self.load_kvar_scale),
        )


@dataclass(frozen=True, eq=False)
class Network:
    name: str
    path: Path
    node_names: tuple[str, ...]
    base_v: Floats
    """Each node's base voltage to ground."""
    sources: tuple[VoltageSource, ...]
    branches: tuple[Branch, ...]
    loads: tuple[Load, ...]
    generators: tuple[GeneratingUnit, ...]
    regulators: tuple[Regulator, ...]
    capacitors: tuple[CapacitorBank, ...]
    switches: tuple[LineSwitch, ...]
    start: OperatingPoint
    """The devices as the source file leaves them, at nominal load."""
    protection: tuple[Protection, ...] = ()
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    snapshot_v: Complexes | None = None
    """A circuit's rough voltages from OpenDSS. Where a load's jump allows two solutions, these pick one."""
    reference_v: Complexes | None = None
    """The same even where the snapshot did not converge: good enough to tell a phase from a neutral."""

    @cached_property
    def node_index(self) -> Mapping[str, int]:
        return {name: index for index, name in enumerate(self.node_names)}

    @cached_property
    def bus_nodes(self) -> Mapping[str, tuple[int, ...]]:
        """Every bus, with its nodes."""
        nodes: dict[str, tuple[int, ...]] = {}
        for index, name in enumerate(self.node_names):
            bus = name.rpartition(".")[0]
            nodes[bus] = (*nodes.get(bus, ()), index)
        return nodes

    @cached_property
    def is_phase(self) -> Mask:
        """Whether each node is a phase, and not a neutral."""
        from voltvar.grid.customers import find_phases

        return find_phases(self)

    @cached_property
    def customers(self) -> "Customers":
        """The voltages that the limits apply to: those across the loads' terminals."""
        from voltvar.grid.customers import find_customers

        return find_customers(self)

    @property
    def depends_on_voltage(self) -> bool:
        """Whether any load's kW follows its voltage while that is normal."""
        return any(not load.response.p.is_constant for load in self.loads)

    @cached_property
    def elements(self) -> Mapping[str, Branch | CapacitorBank | Load | GeneratingUnit | VoltageSource]:
        """Everything that has terminals, by its full name."""
        kinds = (self.branches, self.capacitors, self.loads, self.generators, self.sources)
        return {each.element: each for kind in kinds for each in kind}

    @cached_property
    def load_phases(self) -> tuple[Indices, Indices]:
        """The node of every phase conductor of every load, and the load that each belongs to."""
        found = [
            (node, owner)
            for owner, load in enumerate(self.loads)
            for node in dict.fromkeys(load.nodes.tolist())
            if node != GROUND and self.is_phase[node]
        ]
        nodes, owners = np.array(found, dtype=np.intp).reshape(-1, 2).T
        return nodes, owners

    def with_locked_taps_fixed(self) -> Self:
        """Return a copy in which a locked regulator has only the position at which it stands."""
        regulators, taps = list(self.regulators), self.start.taps.copy()
        for index, each in enumerate(regulators):
            if each.locked:
                position = round(taps[index])
                neutral = each.ratio(taps[index] - position)
                regulators[index] = replace(each, min_tap=position, max_tap=position, neutral_ratio=neutral)
                taps[index] = position
        return replace(self, regulators=tuple(regulators), start=replace(self.start, taps=taps))

    def with_cvr(self, factor: float) -> Self:
        """Return a copy whose constant-power loads draw `factor` % less kW for each 1% less voltage."""
        response = VoltageResponse(
            PowerCurve(exponent=factor), PowerCurve(exponent=_KVAR_OVER_KW_FACTOR * factor), 0.5, 0.7
        )
        loads = (
            replace(load, response=response) if load.response.p.is_constant else load for load in self.loads
        )
        return replace(self, loads=tuple(loads))

    def with_ratios(self, ratios: Mapping[tuple[str, int], float]) -> Self:
        """Return a copy with other off-load taps, keyed by (element, winding counted from 0)."""
        place = {branch.element: index for index, branch in enumerate(self.branches)}
        regulated = {(regulator.element, regulator.terminal) for regulator in self.regulators}
        branches = list(self.branches)
        for (element, terminal), ratio in ratios.items():
            if (element, terminal) in regulated:
                raise ValueError(f"{element} is a regulator: set its position in the operating point")
            branch = branches[place[element]]
            windings = list(branch.windings)
            scale = np.ones(branch.nodes.shape)
            scale[terminal] = windings[terminal].ratio / ratio
            windings[terminal] = replace(windings[terminal], ratio=ratio)
            admittance = branch.admittance * np.outer(scale, scale)
            branches[place[element]] = replace(branch, admittance=admittance, windings=tuple(windings))
        return replace(self, branches=tuple(branches))


class _Named(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def element(self) -> str: ...


def index_of(devices: Sequence[_Named], name: str) -> int:
    """Find a device by its short or its full name, in any letter case. Raises KeyError."""
    for index, device in enumerate(devices):
        if name.lower() in (device.name.lower(), device.element.lower()):
            return index
    raise KeyError(name)
