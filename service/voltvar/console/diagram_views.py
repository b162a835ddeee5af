"""The feeder as the worker describes it for the console. Every list runs over the diagram's buses."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class DiagramBranch:
    """A series element. `switch` is its place in `FeederState.closed`, if it can be open."""

    start: int
    end: int
    switch: int | None
    square: bool
    """Drawn down and then across, not straight."""
    radial: bool = False
    """Part of the tree from the supply, and so square in the schematic. A tie is not."""


@dataclass(frozen=True)
class DeviceLocation:
    """Where a device or a meter stands: on a bus, or between two."""

    device: str
    bus: int
    to_bus: int | None


@dataclass(frozen=True)
class FeederHead:
    """A feeder, named after the line by which it leaves the busbar, and that line's far `bus`."""

    name: str
    bus: int


@dataclass(frozen=True)
class Diagram:
    """What never changes. The first bus is the supply, and `y` grows downwards."""

    geographic: bool
    buses: list[str]
    x: list[float]
    y: list[float]
    links: list[DiagramBranch]
    marks: list[DeviceLocation]
    secondaries: list[int]
    """Low-voltage buses behind a single-phase transformer, whose nodes are not the feeder's phases."""
    schematic_x: list[float] = field(default_factory=list)
    schematic_y: list[float] = field(default_factory=list)
    """The same as `x` and `y`, unless those are `geographic`."""
    feeders: list[FeederHead] = field(default_factory=list)
    base_kv: list[float] = field(default_factory=list)
    """To ground, or between phases where there is no neutral, as each bus's `phases_pct` is."""


@dataclass(frozen=True)
class FeederState:
    """The estimated state. A dead bus, or a phase that a bus lacks, has no voltage."""

    closed: list[bool]
    parents: list[int | None]
    distance_unit: Literal["km", "ohm"]
    distances: list[float | None]
    phases_pct: list[list[float | None]]
    flows_kw: list[float] = field(default_factory=list)
    """From each bus's parent: the load beyond it less the generation, with losses at a feeder's head."""
