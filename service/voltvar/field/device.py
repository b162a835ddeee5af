"""The conversation with one device, over whichever links its points are on."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from voltvar.control.signals import Command, Fault, Move, Outcome, Reading, Status
from voltvar.field._generator import GeneratorPoints
from voltvar.field._loans import Loans
from voltvar.field._stepped import SteppedPoints
from voltvar.field.driver import Driver, Leave
from voltvar.field.links import OVERTAKEN, Allowed, LinkError, PointSet, Sample
from voltvar.field.modbus.sunspec import SunSpecInverter
from voltvar.field.mqtt.intake import Intake
from voltvar.field.readings import ReadingMaker, why_unusable
from voltvar.site.devices import Generator, Metered, Stepped
from voltvar.site.measurements import BROKER
from voltvar.site.point_names import MEASURED

HEARTBEAT_EVERY_S = 2.0
# A command that had to wait this much longer than one request may take was decided on old facts.
_STEP_KEEPS_S = 0.5
# A setpoint is absolute, and an operator is waiting for the answer, so these may wait longer.
_OTHERS_KEEP_S = 5.0


@dataclass(frozen=True, slots=True)
class Polled:
    """None is what this device does not get by polling."""

    status: Status | Fault | None
    reading: Reading | Fault | None


class FieldDevice:
    def __init__(
        self,
        spec: Metered,
        points: PointSet,
        now_s: Callable[[], float],
        intake: Intake | None = None,
        state_dir: Path | None = None,
    ) -> None:
        self.spec = spec
        self.points = points
        self.maker = ReadingMaker(None, spec)
        self.poll_s = min(point.link.poll_s for point in points.values())
        self.heartbeat_refusal: str | None = None
        self._now_s = now_s
        self._intake = intake
        self._measured = [name for name, p in points.items() if name in MEASURED and p.link_name != BROKER]
        self._by_sunspec = (
            "sunspec" in points and not spec.measurements and MEASURED.keys().isdisjoint(points)
        )
        self.driver = self._choose_driver(state_dir)
        self._polled = (*(self.driver.polled if self.driver else ()), *self._measured)
        self._longest_request_s = max(point.link.timeout_s for point in points.values())
        self._commanding = asyncio.Lock()
        self._beats = 0
        self._beat_s = -math.inf

    async def poll(self, leave: Leave) -> Polled:
        """The heartbeat goes first, to end any fallback."""
        status: Status | Fault | None = None
        try:
            await self._beat(wanted=leave.heartbeat)
        except LinkError as error:
            status = Fault(str(error))
        if self.driver:
            await self.driver.before_poll(leave)
        at_s = self._now_s()
        if isinstance(status, Fault) and all(
            self.points.link(name) is self.points.link("heartbeat") for name in self._measured
        ):
            return Polled(status, status if self._measured else None)
        samples = await self.points.read(self._measured if status else self._polled)
        if self.driver and not status:
            try:
                status = await self.driver.status(samples, at_s, leave)
                if leave.restore and not status.local:
                    await self._restore(self.driver)
            except LinkError as error:
                status = Fault(str(error))
        return Polled(status, self._reading(samples, status))

    async def send(self, command: Command, still_allowed: Allowed) -> tuple[Outcome, str]:
        """Send a command once, soon or not at all. `follow_through` must follow."""
        assert self.driver is not None
        is_own_step = isinstance(command.action, Move) and command.user is None
        keeps_s = self._longest_request_s + (_STEP_KEEPS_S if is_own_step else _OTHERS_KEEP_S)
        until_s = time.monotonic() + keeps_s

        def allowed() -> bool:
            nonlocal until_s
            # Once it has begun, the rest of a setpoint is not late.
            in_time, until_s = time.monotonic() <= until_s, math.inf
            return in_time and still_allowed()

        async with self._commanding:
            # A setpoint reads and stores before it writes, which is wasted on one that is barred already.
            if not (isinstance(command.action, Move) or still_allowed()):
                return Outcome.NOT_SENT, OVERTAKEN
            try:
                await self.driver.carry_out(command.action, allowed)
            except LinkError as error:
                return error.outcome, str(error)
        return Outcome.ACCEPTED, ""

    async def follow_through(self) -> None:
        """Release the pulse that was just sent."""
        if self.driver:
            async with self._commanding:
                await self.driver.follow_through()

    async def let_go(self, leave: Leave) -> None:
        """Release its pulses and put back its settings, or raise LinkError."""
        if self.driver:
            self.driver.cut_short()
            async with self._commanding:
                await self.driver.let_go(leave)
                if leave.restore:
                    await self.driver.restore(leaving=True)

    async def _restore(self, driver: Driver) -> None:
        """Never in the middle of a command. What fails is tried again with the next poll."""
        if driver.may_need_restoring() and not self._commanding.locked():
            async with self._commanding:
                with contextlib.suppress(LinkError):
                    await driver.restore(leaving=False)

    def _reading(
        self, samples: Mapping[str, Sample], status: Status | Fault | None
    ) -> Reading | Fault | None:
        if self._by_sunspec:
            if self.driver and self.driver.measured:
                return self.maker.make(*self.driver.measured)
            return status if isinstance(status, Fault) else None
        if not self._measured:
            return None
        now_s = self._now_s()
        heard = self._intake.heard(self.spec.id, now_s) if self._intake else ({}, math.inf)
        if isinstance(heard, Fault):
            return heard
        values: dict[str, Any] = dict(heard[0])
        at_s = heard[1]
        for name in self._measured:
            try:
                value = values[MEASURED[name]] = self.points.value(name, samples)
            except LinkError as error:
                return Fault(str(error))
            if cause := why_unusable(MEASURED[name], value):
                return Fault(cause)
            if now_s - samples[name].at_s > self.spec.stale_after_s:
                return Fault(f"its {name} is over {self.spec.stale_after_s:g} s old")
            if name.startswith("voltage"):
                at_s = min(at_s, samples[name].at_s)
        return self.maker.make(values, at_s)

    async def _beat(self, *, wanted: bool) -> None:
        point = self.points.get("heartbeat")
        if point is None or not wanted:
            self.heartbeat_refusal = None
            return
        if self._now_s() - self._beat_s < HEARTBEAT_EVERY_S:
            return
        self._beats, self._beat_s = (self._beats + 1) % 0x8000, self._now_s()
        fits = point.address.holds(self._beats) and point.address.holds(2)
        try:
            await self.points.write("heartbeat", self._beats if fits else self._beats % 2, lambda: True)
            self.heartbeat_refusal = None
        except LinkError as error:
            if not error.answered:
                self._beat_s = -math.inf
                raise
            self.heartbeat_refusal = f"it refuses the heartbeat: {error}"

    def _choose_driver(self, state_dir: Path | None) -> Driver | None:
        spec, points = self.spec, self.points
        if isinstance(spec, Stepped):
            return SteppedPoints(points, spec.positions, spec.move_timeout_s, self._now_s)
        if not (isinstance(spec, Generator) and spec.commandable):
            return None
        point = points["sunspec" if "sunspec" in points else "q_kvar"]
        wiring = f"{point.link.endpoint} {sorted(map(str, point.address.written_at(point.name)))}"
        stored = state_dir is not None and (spec.kind == "pv" or "sunspec" in points)
        folder = state_dir / "borrowed" if state_dir and stored else None
        loans = Loans(folder, spec.id, wiring, spec.reversion_s, self._now_s)
        if "sunspec" in points:
            return SunSpecInverter(points, loans, spec, measures=self._by_sunspec)
        return GeneratorPoints(points, loans, is_pv=spec.kind == "pv")
