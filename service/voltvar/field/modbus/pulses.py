"""Pulses that can stay set. A plain relay module latches its coil, and the motor runs till its release."""

import asyncio
import contextlib
import math
import time
from dataclasses import dataclass

from voltvar.control.signals import Outcome
from voltvar.field._turns import Rank
from voltvar.field.links import Allowed, LinkError, PointSet
from voltvar.field.modbus._channel import Rejection
from voltvar.field.modbus._master import ModbusMaster
from voltvar.site.modbus import ModbusPoint
from voltvar.site.point_names import PULSES
from voltvar.site.wiring import DevicePoint

DEFAULT_PULSE_S = 0.2
_LOOK_EVERY_S = 2.0
_FAILED_LOOKS_TO_GIVE_UP = 2


@dataclass
class _Coil:
    point: DevicePoint
    address: ModbusPoint
    link: ModbusMaster
    maybe_set: bool = False
    """We set it, or found it set, and have not seen it clear since."""
    latches: bool = False
    was_read: bool = False
    write_only: bool = False
    """The device refuses to read it."""
    failed_looks: int = 0

    @property
    def worth_a_look(self) -> bool:
        return not self.write_only and (self.was_read or self.failed_looks < _FAILED_LOOKS_TO_GIVE_UP)

    @property
    def takes_release(self) -> bool:
        """A device that gives no proper answer to reading a coil might take any write to it for a command."""
        return self.was_read or self.write_only or self.address.pulse_s is not None


def held_pulses(points: PointSet) -> list[DevicePoint]:
    """Its Modbus pulses. Two values of one point, each the other's rest, are a level and no pulse."""
    pulses = [points[name] for name in PULSES if name in points]
    found = [(p, p.address) for p in pulses if isinstance(p.address, ModbusPoint)]
    moving = {(a.link, a.unit_id, a.table, a.address, a.unscaled(a.value)) for _, a in found}
    rests = {(a.link, a.unit_id, a.table, a.address, a.unscaled(a.at_rest)) for _, a in found}
    return [] if moving & rests else [point for point, _ in found]


def is_set(point: DevicePoint, raw: float) -> bool:
    assert isinstance(point.address, ModbusPoint)
    return math.isclose(raw, point.address.unscaled(point.address.value), abs_tol=1e-6)


class Pulses:
    """A device's raise and lower. Those that a protocol times by itself are only passed on."""

    def __init__(self, points: PointSet, move_timeout_s: float) -> None:
        self._points = points
        self._move_timeout_s = move_timeout_s
        self._coils: dict[str, _Coil] = {}
        for point in held_pulses(points):
            link = points.link(point.name)
            assert isinstance(point.address, ModbusPoint) and isinstance(link, ModbusMaster)
            self._coils[point.name] = _Coil(point, point.address, link)
        self.links = {coil.link for coil in self._coils.values()}
        self._on: _Coil | None = None
        self._starts = 0
        self._set_s = -math.inf
        self._looked_s = -math.inf
        self._distrusted = True
        self._leaving = asyncio.Event()

    @property
    def still_set(self) -> list[str]:
        return [name for name, coil in self._coils.items() if coil.maybe_set]

    @property
    def may_be_driving(self) -> bool:
        """Whether a release is so urgent that it is tried even on a unit that does not answer."""
        return bool(self.still_set) and time.monotonic() - self._set_s <= self._move_timeout_s

    @property
    def fault(self) -> str | None:
        """Some devices keep a pulse set until their step is over, so it is stuck only after that time."""
        if self._on or self.may_be_driving or not (stuck := self.still_set):
            return None
        return f"its {stuck[0]} pulse is set, or may be, and cannot be released"

    def distrust(self) -> None:
        """Have the next look release whatever cannot be seen to be clear."""
        self._distrusted = True
        for coil in self._coils.values():
            coil.failed_looks = 0

    async def start(self, name: str, allowed: Allowed) -> None:
        """Set one pulse, and never while the other may be set. `end` must follow, whatever comes of this."""
        if (coil := self._coils.get(name)) is None:
            await self._points.link(name).write(self._points[name], 1, allowed)
            return
        if self._on:
            raise LinkError("its last pulse has not ended", Outcome.NOT_SENT)
        self._on, self._starts = coil, self._starts + 1
        others = [each for each in self._coils.values() if each is not coil and each.maybe_set]
        if others:
            await self._clear(others, Rank.STEP)
        if stuck := [each.point.name for each in others if each.maybe_set]:
            raise LinkError(f"its {stuck[0]} pulse is still set", Outcome.NOT_SENT)
        was_set, coil.failed_looks = coil.maybe_set, 0

        def allowed_and_noted() -> bool:
            if verdict := allowed():
                coil.maybe_set, self._set_s = True, time.monotonic()
            return verdict

        try:
            await coil.link.write(coil.point, 1, allowed_and_noted)
        except LinkError as error:
            if error.outcome is not Outcome.IN_DOUBT:
                coil.maybe_set = was_set
            raise

    async def end(self) -> None:
        """Release it after its length. With none given, one that the device has cleared is left alone."""
        if (coil := self._on) is None:
            return
        coil.link.channel.pulses_held += 1
        try:
            if coil.maybe_set and coil.address.pulse_s is None and not coil.latches:
                await self._look([coil], Rank.STEP)
            if coil.maybe_set:
                left_s = self._set_s + (coil.address.pulse_s or DEFAULT_PULSE_S) - time.monotonic()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(left_s):
                        await self._leaving.wait()
                await self._release([coil], Rank.STEP)
        finally:
            coil.link.channel.pulses_held -= 1
            self._on = None

    async def watch(self, *, may_write: bool) -> None:
        """With each poll: release any that is found set. Without `may_write`, only one that we set."""
        now_s, coils = time.monotonic(), list(self._coils.values())
        if not may_write:
            coils = [coil for coil in coils if coil.maybe_set]
        moving = now_s - self._set_s < self._move_timeout_s
        due = self._distrusted or self.still_set or moving or now_s - self._looked_s >= _LOOK_EVERY_S
        if coils and due and not self._on:
            blindly, self._distrusted, self._looked_s = self._distrusted, False, now_s
            await self._clear(coils, Rank.STEP if self.may_be_driving else Rank.POLL, blindly=blindly)

    def cut_short(self) -> None:
        self._leaving.set()

    async def _clear(self, coils: list[_Coil], rank: Rank, *, blindly: bool = False) -> None:
        starts = self._starts
        unseen = await self._look(coils, rank)
        if starts == self._starts:
            for coil in unseen if blindly else ():
                coil.maybe_set = True
            await self._release([coil for coil in coils if coil.maybe_set], rank)

    async def _look(self, coils: list[_Coil], rank: Rank) -> list[_Coil]:
        """Returns those that could not be read."""
        starts, unseen = self._starts, [coil for coil in coils if not coil.worth_a_look]
        for link in self.links:
            own = [coil for coil in coils if coil.link is link and coil.worth_a_look]
            for coil, sample in zip(own, await link.read([coil.point for coil in own], rank), strict=True):
                if sample.bad:
                    unseen.append(coil)
                    coil.failed_looks += 1
                    coil.write_only = not (sample.passing or coil.was_read)
                elif starts == self._starts:
                    coil.maybe_set, coil.was_read = is_set(coil.point, sample.raw), True
                    coil.latches |= coil.maybe_set
        return unseen

    async def _release(self, coils: list[_Coil], rank: Rank) -> None:
        starts, released = self._starts, []
        for coil in coils:
            if not coil.takes_release:
                coil.maybe_set = False
                continue
            try:
                await coil.link.write(coil.point, 0, lambda: starts == self._starts)
            except LinkError as error:
                # A pulse that cannot even be written back is one that the device clears.
                if not (isinstance(error, Rejection) and error.lasting):
                    continue
            released.append(coil)
        for coil in await self._look(released, rank):
            if starts == self._starts:
                coil.maybe_set = False
