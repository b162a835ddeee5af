"""What DNP3 and IEC 104 share: a station that is asked for all its points at once, and that sends events.

A value is dated by the full poll that asked for it, or by its event. Only where the site file says that the
station reports every change (`integrity_s`) does silence count as proof that a value still holds.
"""

import asyncio
import math
import socket
import time
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from voltvar.control.signals import Outcome
from voltvar.field._turns import Rank, Turns
from voltvar.field.links import OVERTAKEN, Allowed, LinkContext, LinkError, PointLink, Sample
from voltvar.site.address import ReportingLinkSettings
from voltvar.site.point_names import PULSES
from voltvar.site.wiring import DevicePoint

# One poll answers all the devices that ask within this share of a period.
_SHARED_FOR_PERIODS = 0.5
_CLOCKS_AGREE_S = 0.01


class ReportingLink(PointLink):
    settings: ReportingLinkSettings

    def __init__(self, settings: ReportingLinkSettings, context: LinkContext) -> None:
        super().__init__(settings, context)
        self._users: dict[Hashable, list[DevicePoint]] = {}
        self._table: dict[Hashable, Sample] = {}
        self._sent_meanwhile: set[Hashable] = set()
        """The points that the station has sent unasked since the last full poll began."""
        self._fault = "it has not answered"
        self._polling: asyncio.Task[None] | None = None
        self._polled_s = self._polled_real_s = self._integrity_s = self._answered_s = -math.inf
        self._integrity_due = True
        self._closed = False
        self._turns = Turns()

    def attach(self, points: Sequence[DevicePoint]) -> None:
        super().attach(points)
        self._users = {}
        for point in points:
            if point.name not in PULSES:
                self._users.setdefault(self._key(point), []).append(point)
        self._demand_integrity()

    async def read(self, points: Sequence[DevicePoint]) -> list[Sample]:
        if (self._polling is None or self._polling.done()) and not (self._closed or self._is_recent()):
            self._polling = asyncio.create_task(self._poll())
        if (polling := self._polling) and not polling.done():
            await asyncio.wait([polling])
            if not polling.cancelled():
                polling.result()
        return [self._sample(self._key(point)) for point in points]

    async def write(self, point: DevicePoint, raw: float, allowed: Allowed) -> None:
        async with self._turns.turn(Rank.of_writing(point.name)):
            if not self._is_connected:
                raise LinkError(f"there is no connection: {self._fault}", Outcome.NOT_SENT)
            check_allowed(allowed)
            try:
                await self._command(point, raw, allowed)
            except asyncio.CancelledError:
                self._drop("a command was cut short")
                raise
            finally:
                if point.name != "heartbeat":
                    self._demand_integrity()

    def close(self) -> None:
        self._closed = True
        if self._polling:
            self._polling.cancel()
        self._drop("the link is closed")

    @property
    @abstractmethod
    def _is_connected(self) -> bool: ...

    @abstractmethod
    def _key(self, point: DevicePoint) -> Hashable:
        """How the station's reports name a point."""

    @abstractmethod
    async def _connect(self, family: socket.AddressFamily, address: Any) -> None:
        """Raises OSError or LinkError, as `_ask` does."""

    @abstractmethod
    async def _ask(self, *, integrity: bool) -> None:
        """Ask for every value, or only for events. Return once they have all been taken."""

    @abstractmethod
    async def _command(self, point: DevicePoint, raw: float, allowed: Allowed) -> None:
        """Send one command on a connection that is up. Drop the connection if the answer does not come."""

    @abstractmethod
    def _hang_up(self) -> None: ...

    def _drop(self, reason: str) -> None:
        """End the connection, so that no late answer passes for a new one, and forget what it told."""
        self._hang_up()
        self._fault, self._integrity_due = reason, True
        self._table.clear()

    def _demand_integrity(self) -> None:
        self._integrity_due, self._polled_s = True, -math.inf

    def _take_static(self, key: Hashable, sample: Sample) -> None:
        """A value that a full poll asked for."""
        if key in self._users:
            before = self._table.get(key, Sample())
            # An event can overtake the answer, which is then the older of the two. Another poll will tell.
            differs = (sample.bad, sample.moving) != (before.bad, before.moving) or not (
                sample.raw == before.raw or math.isnan(sample.raw)
            )
            self._integrity_due |= differs and key in self._sent_meanwhile
            self._table[key] = replace(sample, at_s=max(self._integrity_s, before.at_s))

    def _take_event(self, key: Hashable, sample: Sample, stamp_s: float | None, *, asked: bool) -> None:
        """A value that the station chose to send. `stamp_s` is by its calendar, and NaN if it doubts that."""
        if (users := self._users.get(key)) is None:
            return
        before = self._table.get(key, Sample())
        age_s = 0.0 if stamp_s is None else self.context.wall_s() - stamp_s
        at_s = (self._polled_s if asked and stamp_s is None else self.context.now_s()) - max(age_s, 0.0)
        # It may come from a buffer, or by a wrong clock. A poll tells the present value in either case.
        believed = abs(age_s) <= self.settings.timeout_s and at_s >= before.at_s
        if believed:
            self._table[key] = replace(sample, at_s=at_s)
        # A deadband may hide what a step did to the voltage.
        stepped = sample.raw != before.raw and any(point.name == "position" for point in users)
        self._integrity_due |= stepped or not believed
        if not asked:
            self._sent_meanwhile.add(key)
            for point in users:
                self.context.on_news(point.device)

    def _is_recent(self) -> bool:
        """By both clocks, since the controller's may follow a simulated plant that runs fast."""
        real_age_s = time.monotonic() - self._polled_real_s
        age_s = self.context.now_s() - self._polled_s
        shared = real_age_s < _SHARED_FOR_PERIODS * self.settings.poll_s
        return age_s <= real_age_s + _CLOCKS_AGREE_S and shared

    async def _poll(self) -> None:
        settings = self.settings
        self._polled_real_s, self._polled_s = time.monotonic(), self.context.now_s()
        try:
            if not self._is_connected:
                self._drop("it has not answered")
                await self._resolve_and_connect()
            async with self._turns.turn(Rank.POLL):
                if not self._is_connected:
                    return
                asked_s = self._polled_s = self.context.now_s()
                integrity = self._integrity_due or asked_s - self._integrity_s >= settings.integrity_s
                if integrity:
                    self._integrity_s, self._integrity_due = asked_s, False
                    self._sent_meanwhile.clear()
                await self._ask(integrity=integrity)
                if integrity or not self._integrity_due:
                    self._answered_s = asked_s
        except TimeoutError:
            self._drop(f"{settings.host}:{settings.port} did not answer within {settings.timeout_s:g} s")
        except (OSError, UnicodeError) as error:
            self._drop(f"cannot reach {settings.host}:{settings.port}: {error or 'it hung up'}")
        except LinkError as error:
            self._drop(str(error))

    async def _resolve_and_connect(self) -> None:
        settings, loop = self.settings, asyncio.get_running_loop()
        async with asyncio.timeout(settings.timeout_s):
            found = await loop.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)
        # Stations speak IPv4 all but always, so it goes first for a name that has both.
        family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        await self._connect(family, address)

    def _sample(self, key: Hashable) -> Sample:
        if not self._is_connected:
            return Sample(bad=self._fault, passing=True)
        if (sample := self._table.get(key)) is None:
            return Sample(bad=f"the station does not report {key}")
        if self._integrity_s <= sample.at_s < self._answered_s:
            return replace(sample, at_s=self._answered_s)
        return sample


def check_allowed(allowed: Allowed) -> None:
    if not allowed():
        raise LinkError(OVERTAKEN, Outcome.NOT_SENT)


def checked(raw: float, flags: Sequence[str], *, moving: bool = False) -> Sample:
    """`flags` name what is wrong with its quality."""
    if flags:
        return Sample(bad=f"its quality is {' and '.join(flags)}")
    return Sample(raw, moving=moving) if moving or math.isfinite(raw) else Sample(bad=f"it reports {raw}")


def check_fits(point: DevicePoint, raw: float) -> None:
    if not (math.isfinite(raw) and point.address.holds(point.address.scaled(raw))):
        raise LinkError(f"{raw:g} does not fit its point {point.name}", Outcome.REFUSED)
