"""The feeder as the worker describes it for the console. Every list runs over the diagram's buses."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class DiagramBranch:
    """A series element. `switch` is its place in `FeederState.closed`, if it can be open."""

    start: int
    end: int
    switch: int | None
    square: bool
    """Drawn down and then across, not straight."""


@dataclass(frozen=True)
class DeviceLocation:
    """Where a device or a meter stands: on a bus, or between two."""

    device: str
    bus: int
    to_bus: int | None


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


@dataclass(frozen=True)
class FeederState:
    """The estimated state. A dead bus, or a phase that a bus lacks, has no voltage."""

    closed: list[bool]
    parents: list[int | None]
    distance_unit: Literal["km", "ohm"]
    distances: list[float | None]
    phases_pct: list[list[float | None]]
