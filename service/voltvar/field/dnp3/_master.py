"""One DNP3 outstation: integrity polls and events in, controls and analog outputs out."""

import socket
from collections.abc import Hashable
from typing import Any

import opendnp3

from voltvar.control.signals import Outcome
from voltvar.field._reporting import ReportingLink, check_fits
from voltvar.field.dnp3._objects import Report, command_for, key_of
from voltvar.field.dnp3._stack import Stack, Verdict
from voltvar.field.links import Allowed, LinkContext, LinkError
from voltvar.site.dnp3 import Dnp3Link, Dnp3Point
from voltvar.site.wiring import DevicePoint

# With these the outstation may have acted, or have passed the command on.
_DOUBTS = ("HARDWARE_ERROR", "DOWNSTREAM_FAIL", "CANCELLED", "UNDEFINED")


class Dnp3Master(ReportingLink):
    settings: Dnp3Link

    def __init__(self, settings: Dnp3Link, context: LinkContext) -> None:
        super().__init__(settings, context)
        self._stack: Stack | None = None
        self._scanning = False

    @property
    def _is_connected(self) -> bool:
        return self._stack is not None and self._stack.is_ready

    def _key(self, point: DevicePoint) -> Hashable:
        assert isinstance(point.address, Dnp3Point)
        return key_of(point.address.type_as(point.name), point.address.index)

    async def _connect(self, family: socket.AddressFamily, address: Any) -> None:
        self._stack = Stack(self.settings, family, address[0], self._take, self._drop)
        await self._stack.start()

    async def _ask(self, *, integrity: bool) -> None:
        stack = self._stack
        assert stack is not None
        classes = opendnp3.ClassField.AllClasses() if integrity else opendnp3.ClassField.AllEventClasses()
        self._scanning = True
        try:
            await stack.scan(classes)
        finally:
            self._scanning = False
        self._integrity_due |= stack.lost_events
        stack.lost_events = False

    async def _command(self, point: DevicePoint, raw: float, allowed: Allowed) -> None:
        address = point.address
        assert self._stack is not None and isinstance(address, Dnp3Point)
        if address.type_as(point.name) == "analog_output":
            check_fits(point, raw)
        try:
            verdict = await self._stack.operate(
                command_for(address, point.name, raw), address.index, address.select
            )
        except (TimeoutError, LinkError) as error:
            self._drop(reason := str(error) or "it did not answer a command")
            raise LinkError(reason, Outcome.IN_DOUBT) from None
        if verdict.task != "SUCCESS":
            self._drop("a command failed")
        _judge(verdict, selected_first=address.select)

    def _hang_up(self) -> None:
        stack, self._stack = self._stack, None
        if stack:
            stack.close()

    def _take(self, reports: list[Report], unsolicited: bool) -> None:
        if not (unsolicited or self._scanning):
            # The library's own poll, at the start or after a restart. When it was asked for is not known.
            self._integrity_due = True
            return
        for report in reports:
            if report.is_event or unsolicited:
                self._take_event(report.key, report.sample, report.stamp_s, asked=not unsolicited)
            else:
                self._take_static(report.key, report.sample)


def _judge(verdict: Verdict, *, selected_first: bool) -> None:
    """The task's own result says only that an answer came: the point's state and status say what it was."""
    if verdict.state == verdict.status == "SUCCESS":
        return
    answered = verdict.state in ("SUCCESS", "SELECT_FAIL")
    told = (verdict.status if answered else verdict.task.removeprefix("FAILURE_")).lower().replace("_", " ")
    if verdict.state == "SELECT_FAIL" or (answered and verdict.status not in _DOUBTS):
        raise LinkError(f"the outstation answered: {told}", Outcome.REFUSED)
    if verdict.state in ("SELECT_MISMATCH", "OPERATE_FAIL") or verdict.task == "SUCCESS":
        told = told if answered else "its answer does not echo the command"
    operated = verdict.state not in ("INIT", "SELECT_MISMATCH") or not selected_first
    if operated and verdict.task != "FAILURE_START_TIMEOUT":
        raise LinkError(f"the command's fate is unknown: {told}", Outcome.IN_DOUBT)
    silent = verdict.task not in ("SUCCESS", "FAILURE_BAD_RESPONSE")
    raise LinkError(f"it could not be selected: {told}", Outcome.NOT_SENT if silent else Outcome.REFUSED)
