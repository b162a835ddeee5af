"""Each device as the registers of a Modbus unit, laid out as the site file maps them."""

from collections.abc import Callable
from dataclasses import dataclass

from pymodbus.constants import ExcCodes

from voltvar.field.registers import decode, encode
from voltvar.site.modbus import GeneratorUnit, Point, Pulse
from voltvar_sim._equipment import Equipment
from voltvar_sim.inverter import Inverter
from voltvar_sim.plant import Plant
from voltvar_sim.stepped import Drive


@dataclass(frozen=True)
class Received:
    """A command that reached a device, whether or not it was taken."""

    device: str
    point: str
    value: float
    taken: bool


class Registers:
    """Some registers of one device. Several devices may share a unit."""

    equipment: Equipment

    def __init__(self, device: str, heard: Callable[[Received], None]) -> None:
        self.device = device
        self.words: dict[tuple[str, int], int] = {}
        self._heard = heard

    def refresh(self) -> None:
        """Bring `words` up to date with the device."""

    def written(self, table: str, address: int, count: int) -> ExcCodes | None:
        """Act on words that were just stored."""
        return ExcCodes.ILLEGAL_ADDRESS

    def _show(self, point: Point | None, value: float) -> None:
        for offset, word in enumerate(encode(point, value) if point else ()):
            assert point is not None
            key = (point.table, point.address + offset)
            others = self.words.get(key, 0) & ~(1 << point.bit) if point.bit is not None else 0
            self.words[key] = word | others

    def _value(self, point: Point) -> float:
        return decode(
            point, [self.words[point.table, point.address + offset] for offset in range(point.count)]
        )


def _within(point: Point | None, table: str, address: int, count: int) -> bool:
    return point is not None and point.table == table and address <= point.address < address + count


class DriveRegisters(Registers):
    def __init__(self, drive: Drive, plant: Plant, heard: Callable[[Received], None]) -> None:
        super().__init__(drive.spec.id, heard)
        self.equipment = drive
        self._drive, self._plant, self._unit = drive, plant, drive.spec.modbus
        self._show(self._unit.heartbeat, 0)
        self._show(self._unit.target, drive.position)
        self.refresh()

    def refresh(self) -> None:
        drive, unit = self._drive, self._unit
        for pulse in (unit.raise_, unit.lower):
            self._show(pulse, 0 if pulse is None or pulse.value else 1)
        for step, pulse in ((1, unit.raise_), (-1, unit.lower)):
            if pulse is not None and step in drive.coils:
                self._show(pulse, pulse.value)
        self._show(unit.position, drive.position)
        self._show(unit.busy, drive.busy)
        self._show(unit.local, drive.local)

    def written(self, table: str, address: int, count: int) -> ExcCodes | None:
        drive, unit = self._drive, self._unit
        known = False
        if _within(unit.heartbeat, table, address, count):
            drive.heartbeat_s, known = self._plant.engine.elapsed_s, True
        for name, point, step in (
            ("raise", unit.raise_, 1),
            ("lower", unit.lower, -1),
            ("target", unit.target, 0),
        ):
            if point is None or not _within(point, table, address, count):
                continue
            value, known = self._value(point), True
            if isinstance(point, Pulse) and value != point.value:
                drive.set_coil(step, False)
                continue
            busy = drive.busy
            taken = drive.set_coil(step, True) if step else drive.go_to(round(value))
            self._heard(Received(self.device, name, value, taken))
            if not taken:
                return ExcCodes.DEVICE_BUSY if busy else ExcCodes.ILLEGAL_VALUE
        return None if known else ExcCodes.ILLEGAL_ADDRESS


class PlainInverterRegisters(Registers):
    def __init__(self, inverter: Inverter, unit: GeneratorUnit, heard: Callable[[Received], None]) -> None:
        super().__init__(inverter.spec.id, heard)
        self.equipment = inverter
        self._inverter, self._unit = inverter, unit
        self._show(unit.q_kvar, 0)
        self.refresh()

    def refresh(self) -> None:
        limit = self._inverter.p_pct
        self._show(self._unit.p_pct, limit.value if limit else 100)
        self._show(self._unit.connected, not self._inverter.tripped)
        self._show(self._unit.local, self._inverter.local)

    def written(self, table: str, address: int, count: int) -> ExcCodes | None:
        inverter = self._inverter
        verdict: ExcCodes | None = ExcCodes.ILLEGAL_ADDRESS
        for name, point in (("q_kvar", self._unit.q_kvar), ("p_pct", self._unit.p_pct)):
            if point is not None and _within(point, table, address, count):
                self._heard(Received(self.device, name, self._value(point), not inverter.local))
                if inverter.local:
                    return ExcCodes.ILLEGAL_VALUE
                setattr(inverter, name, inverter.hold(self._value(point), 0.0))
                verdict = None
        return verdict
