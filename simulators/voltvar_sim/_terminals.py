"""A device's points as its own terminals have them, whichever protocol carries them."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import Literal

from voltvar.site.point_names import MEASURED, PULSES
from voltvar.site.wiring import DevicePoint, points_of
from voltvar_sim._equipment import Equipment
from voltvar_sim.meters import SimulatedMeter
from voltvar_sim.plant import Plant
from voltvar_sim.stepped import MotorDrive

Refusal = Literal["busy", "local", "refused"]


@dataclass(frozen=True)
class Received:
    """A command that reached a device, whether or not it was taken."""

    device: str
    point: str
    value: float
    taken: bool


@dataclass(frozen=True, eq=False)
class Terminal:
    point: DevicePoint
    equipment: Equipment | None
    meter: SimulatedMeter | None
    heard: Callable[[Received], None]
    unplugged: Container[str] = ()

    @property
    def is_reachable(self) -> bool:
        return self.point.device not in self.unplugged

    @property
    def is_moving(self) -> bool:
        return isinstance(self.equipment, MotorDrive) and self.equipment.busy

    def raw(self) -> float | None:
        """None when it has no good value. A pulse has none of its own."""
        name, meter = self.point.name, self.meter
        if not self.is_reachable:
            return None
        if name in MEASURED:
            bad = meter is None or meter.silent or meter.late_s or MEASURED[name] in meter.null
            value = None if meter is None or bad else meter.value(MEASURED[name])
        else:
            value = self.equipment.shown(name) if self.equipment else None
        return None if value is None else self.point.to_raw(value)

    def select(self) -> Refusal | None:
        """Why it would not take a command now."""
        assert self.equipment is not None
        if not self.is_reachable:
            return "refused"
        if self.equipment.overloaded:
            return "busy"
        return "local" if self.equipment.local and self.point.name != "heartbeat" else None

    def operate(self, raw: float) -> Refusal | None:
        """A pulse takes 1, or 0 to release it."""
        equipment, name = self.equipment, self.point.name
        assert equipment is not None
        if not self.is_reachable or equipment.overloaded:
            return self.select()
        value, was_moving = raw if name in PULSES else self.point.from_raw(raw), self.is_moving
        taken = equipment.take(name, value)
        if name != "heartbeat" and (value or name not in PULSES):
            self.heard(Received(self.point.device, name, value, taken))
        return None if taken else "busy" if was_moving else self.select() or "refused"

    def pulse_once(self) -> Refusal | None:
        """A pulse that the station times itself."""
        refusal = self.operate(1)
        self.operate(0)
        return refusal


def terminals(
    plant: Plant, protocol: str, unplugged: Container[str], heard: Callable[[Received], None]
) -> Iterator[Terminal]:
    meters = plant.meters.by_id | plant.meters.bellwethers
    for spec in (*plant.site.metered(), *plant.site.bellwethers):
        equipment = plant.drives.get(spec.id) or plant.inverters.get(spec.id)
        for point in points_of(plant.site, spec).values():
            if point.link.protocol == protocol:
                yield Terminal(point, equipment, meters.get(spec.id), heard, unplugged)


def round_trip_s(reached: list[Terminal]) -> float:
    """A station is as slow as the slowest of its devices."""
    return max((each.equipment.round_trip_s for each in reached if each.equipment), default=0.0)
