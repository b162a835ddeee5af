"""A tap changer, a capacitor bank or a switch, as points."""

from collections.abc import Callable, Mapping

from voltvar.control.signals import AutoMode, BandCentre, DeviceAction, Move, Outcome, Status
from voltvar.field._position import PositionFilter
from voltvar.field.driver import Driver, Leave
from voltvar.field.links import Allowed, LinkError, PointSet, Sample
from voltvar.field.modbus.pulses import Pulses


class SteppedPoints(Driver):
    def __init__(
        self, points: PointSet, positions: tuple[int, int], move_timeout_s: float, now_s: Callable[[], float]
    ) -> None:
        super().__init__(points)
        self._now_s = now_s
        self._answered = False
        self._pulses = Pulses(points, move_timeout_s)
        self._filter = PositionFilter(positions, move_timeout_s, analog=points["position"].address.analog)
        self._centre, self._auto = (
            f"{name}_status" if f"{name}_status" in points else name for name in ("band_centre", "auto")
        )
        # Busy is read first: a position that is read after "not busy" is a final one.
        self.polled = ("busy", "local", "position", self._centre, self._auto)

    async def before_poll(self, leave: Leave) -> None:
        # Ahead of the reading, so that no command waits for it.
        if self._answered or self._pulses.may_be_driving:
            await self._pulses.watch(may_write=leave.release)

    async def status(self, samples: Mapping[str, Sample], at_s: float, leave: Leave) -> Status:
        on_their_link = [s for name, s in samples.items() if self.points.link(name) in self._pulses.links]
        answers = not on_their_link or not all(sample.passing for sample in on_their_link)
        is_back, self._answered = answers and not self._answered, answers
        # A position that makes no sense is no reason to leave a motor running.
        if is_back:
            await self._pulses.watch(may_write=leave.release)
        at_s = min(samples[name].at_s for name in ("busy", "local", "position") if name in samples)
        value = self.points.value("position", samples)
        position, in_transit = self._filter.judge(value, at_s, moving=samples["position"].moving)
        fault, centre = self._pulses.fault, samples.get(self._centre)
        return Status(
            at_s,
            position,
            self.bit("busy", samples) or in_transit or bool(self._pulses.still_set and not fault),
            self.bit("local", samples),
            fault,
            self.points.value(self._centre, samples) if centre and centre.bad is None else None,
            self.bit(self._auto, samples) if self._auto in samples else None,
        )

    async def carry_out(self, action: DeviceAction, allowed: Allowed) -> None:
        name, value = self._point_for(action)
        if name not in self.points:
            raise LinkError(f"it has no point {name}", Outcome.REFUSED)
        if isinstance(action, Move):
            self._filter.expect(action, self._now_s())
        if name in ("raise", "lower"):
            await self._pulses.start(name, allowed)
        else:
            await self.points.write(name, value, allowed)

    async def follow_through(self) -> None:
        await self._pulses.end()

    def distrust(self) -> None:
        self._pulses.distrust()

    def cut_short(self) -> None:
        self._pulses.cut_short()

    async def let_go(self, leave: Leave) -> None:
        await self._pulses.end()
        self._pulses.distrust()
        await self._pulses.watch(may_write=leave.release)

    def _point_for(self, action: DeviceAction) -> tuple[str, float]:
        if isinstance(action, BandCentre):
            return "band_centre", action.centre_pct
        if isinstance(action, AutoMode):
            return "auto", action.on
        assert isinstance(action, Move)
        if "target" in self.points:
            return "target", action.to_position
        return "raise" if action.to_position > action.from_position else "lower", 1
