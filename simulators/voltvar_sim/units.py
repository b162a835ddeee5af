"""Each device as the registers of a Modbus unit, laid out as the site file maps them."""

from collections.abc import Callable

from pymodbus.constants import ExcCodes

from voltvar.field.modbus.registers import decode_raw, encode_raw
from voltvar.site.modbus import ModbusPoint
from voltvar.site.point_names import PULSES, WRITTEN
from voltvar_sim._equipment import Equipment
from voltvar_sim._terminals import Received, Terminal

__all__ = ["PointRegisters", "Received", "Registers"]


class Registers:
    """Some registers of one device. Several devices may share a unit."""

    equipment: Equipment | None

    def __init__(self, device: str, heard: Callable[[Received], None]) -> None:
        self.device = device
        self.words: dict[tuple[str, int], int] = {}
        self.failed: set[tuple[str, int]] = set()
        """The words that have no good value to give."""
        self._heard = heard

    def refresh(self) -> None:
        """Bring `words` up to date with the device."""

    def written(self, table: str, address: int, count: int) -> ExcCodes | None:
        """Act on words that were just stored."""
        return ExcCodes.ILLEGAL_ADDRESS


class PointRegisters(Registers):
    """The points of one device that are in one unit."""

    def __init__(self, terminals: list[Terminal]) -> None:
        super().__init__(terminals[0].point.device, terminals[0].heard)
        self.equipment = terminals[0].equipment
        self._points = [
            (each, each.point.address) for each in terminals if isinstance(each.point.address, ModbusPoint)
        ]
        self.refresh()

    def refresh(self) -> None:
        self.failed.clear()
        latched = []
        for terminal, point in self._points:
            if (name := terminal.point.name) not in PULSES:
                self._show(point, terminal.raw())
                continue
            self._show(point, point.unscaled(point.at_rest))
            if self.equipment and self.equipment.shown(name):
                latched.append(point)
        # Two pulses may be two values of one register.
        for point in latched:
            self._show(point, point.unscaled(point.value))

    def written(self, table: str, address: int, count: int) -> ExcCodes | None:
        verdict: ExcCodes | None = ExcCodes.ILLEGAL_ADDRESS
        for terminal, point in self._points:
            name = terminal.point.name
            if name not in WRITTEN or point.table != table or not address <= point.address < address + count:
                continue
            raw = decode_raw(point, [self.words[place] for place in sorted(point.places)])
            if refusal := terminal.operate(
                float(point.scaled(raw) == point.value) if name in PULSES else raw
            ):
                return ExcCodes.DEVICE_BUSY if refusal == "busy" else ExcCodes.ILLEGAL_VALUE
            verdict = None
        return verdict

    def _show(self, point: ModbusPoint, raw: float | None) -> None:
        try:
            words = None if raw is None else encode_raw(point, raw)
        except ValueError:
            words = None
        if words is None:
            self.failed |= point.places
        for place, word in zip(sorted(point.places), words or [0] * point.count, strict=True):
            others = self.words.get(place, 0) & ~encode_raw(point, 1)[0] if point.bit is not None else 0
            self.words[place] = word | others
