"""A generator with setpoints of its own design."""

from collections.abc import Mapping

from voltvar.control.signals import DeviceAction, Setpoint, Status
from voltvar.field._loans import Function, Loans, Values, Writes, write_in_order
from voltvar.field.driver import Driver, Leave
from voltvar.field.links import Allowed, LinkError, PointSet, Sample

_RELEASED = {"p_pct": 100.0, "q_kvar": 0.0, "enable": 0.0}


class GeneratorPoints(Driver):
    """Only what has changed is written. PV gets its settings back once we stop renewing a setpoint."""

    def __init__(self, points: PointSet, loans: Loans, *, is_pv: bool) -> None:
        super().__init__(points)
        self._loans = loans
        self._is_pv = is_pv
        self._setpoints = [name for name in _RELEASED if name in points]
        self._readable: set[str] = set()
        self._kept_alive = {name for name in self._setpoints if points[name].address.keep_alive}
        enable = "enable" if "enable" in points else None
        self._function = Function(
            "setpoints",
            "p_pct" if "p_pct" in points else "q_kvar",
            enable,
            is_limit=True,
            apart=("q_kvar",),
            unsaved=("q_kvar",) if is_pv else ("q_kvar", "p_pct"),
        )
        # With no `connected` point, reading a setpoint back shows that the device is there.
        self.polled = ("local", "connected") if "connected" in points else ("local", "q_kvar")

    async def status(self, samples: Mapping[str, Sample], at_s: float, leave: Leave) -> Status:
        local = self.bit("local", samples)
        connected = self.bit("connected", samples) if "connected" in samples else True
        if "q_kvar" in samples:
            self.points.value("q_kvar", samples)
        return Status(at_s, int(connected), local=local)

    async def carry_out(self, action: DeviceAction, allowed: Allowed) -> None:
        assert isinstance(action, Setpoint)
        now = await self._read()
        theirs = self._loans.their_limit(self._function, now) if self._is_pv and "p_pct" in now else None
        p_pct = action.p_pct if theirs is None else min(action.p_pct, theirs)
        values = {"p_pct": p_pct, "q_kvar": action.q_kvar, "enable": 1.0}
        wanted = {name: round(self.points.as_stored(name, values[name]), 6) for name in self._setpoints}
        try:
            await self._write(self._loans.take(self._function, wanted, now, self._kept_alive), allowed)
        except LinkError:
            self._loans.failed()
            raise

    def may_need_restoring(self) -> bool:
        return self._is_pv and self._loans.lapsed(self._function)

    async def restore(self, *, leaving: bool) -> None:
        # A machine's output is left where it was put: its earlier one may be long out of date.
        if self._is_pv and self._function in self._loans:
            writes = self._loans.restoring(self._function, await self._read(), _RELEASED)
            await self._write(writes, lambda: True)
            self._loans.settled(self._function)
            self.restored += [name for name, _ in writes]

    async def _read(self) -> Values:
        """A setpoint may be one that can only be written. One that was ever read must be read now."""
        samples = await self.points.read(self._setpoints, urgently=True)
        self._readable.update(name for name, sample in samples.items() if sample.bad is None)
        needed = self._readable | {name for name, sample in samples.items() if sample.passing}
        return {
            name: round(self.points.value(name, samples), 6) if name in needed else None for name in samples
        }

    async def _write(self, writes: Writes, allowed: Allowed) -> None:
        await write_in_order(writes, lambda name, value: self.points.write(name, value, allowed))
