"""What the points of one sort of device mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from voltvar.control.signals import DeviceAction, Status
from voltvar.field.links import Allowed, PointSet, Sample


@dataclass(frozen=True)
class Leave:
    """What a poll may write besides reading."""

    heartbeat: bool = False
    release: bool = False
    """A pulse that is found set."""
    restore: bool = False
    """The settings of an inverter that we no longer command."""


class Driver:
    """Its methods raise LinkError."""

    polled: tuple[str, ...] = ()
    """The points whose samples `status` needs, in the order in which they must be read."""

    def __init__(self, points: PointSet) -> None:
        self.points = points
        self.measured: tuple[dict[str, Any], float] | None = None
        """Measurements that came with the last status, and their time."""
        self.restored: list[str] = []
        """What it has put back, for the caller to journal and clear."""

    async def before_poll(self, leave: Leave) -> None:
        """Raises nothing."""

    async def status(self, samples: Mapping[str, Sample], at_s: float, leave: Leave) -> Status:
        raise NotImplementedError

    async def carry_out(self, action: DeviceAction, allowed: Allowed) -> None:
        raise NotImplementedError

    async def follow_through(self) -> None:
        """End what `carry_out` began, whether or not that failed."""

    def distrust(self) -> None:
        """Something has gone wrong, so nothing may be assumed to be at rest."""

    def cut_short(self) -> None:
        """We are leaving: end a pulse now, rather than at its time."""

    async def let_go(self, leave: Leave) -> None:
        """Leave no pulse set."""

    def may_need_restoring(self) -> bool:
        return False

    async def restore(self, *, leaving: bool) -> None:
        """Put back the settings that we no longer hold, or if `leaving` all that we changed."""

    def bit(self, name: str, samples: Mapping[str, Sample]) -> bool:
        return name in samples and bool(self.points.value(name, samples))
