"""The simulator's registers, as they were made before every protocol shared one set of terminals."""

from collections.abc import Callable
from typing import Any

from voltvar.site.wiring import points_of
from voltvar_sim._terminals import Received, Terminal
from voltvar_sim.units import PointRegisters


def _terminals(equipment: Any, spec: Any, heard: Callable[[Received], None]) -> list[Terminal]:
    return [Terminal(point, equipment, None, heard) for point in points_of(None, spec).values()]


class DriveRegisters(PointRegisters):
    def __init__(self, drive: Any, plant: Any, heard: Callable[[Received], None]) -> None:
        super().__init__(_terminals(drive, drive.spec, heard))


class PlainInverterRegisters(PointRegisters):
    def __init__(self, inverter: Any, unit: Any, heard: Callable[[Received], None]) -> None:
        super().__init__(_terminals(inverter, inverter.spec.model_copy(update={"modbus": unit}), heard))
