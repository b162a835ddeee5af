"""Taking a device over from its own regulator, and handing it back."""

from collections.abc import Iterator
from typing import Any

from voltvar.control._self_regulating import SelfRegulating, Write
from voltvar.control.capacitor import CapacitorControl
from voltvar.control.context import Context
from voltvar.control.signals import (
    AutoMode,
    BandCentre,
    Block,
    Status,
)
from voltvar.control.switching import SwitchControl
from voltvar.control.tap_changer import TapControl
from voltvar.site.devices import Capacitor, Stepped, TapChanger


class TakeOver(SelfRegulating):
    """It is moved only while its own regulator is off, so that the two never fight."""

    def __init__(self, spec: Stepped, context: Context) -> None:
        super().__init__(spec, context)
        self._ordered: bool | None = None
        """An operator's choice to take it over or hand it back, which outranks the site file's."""
        self._taken = False

    @property
    def moves_by_itself(self) -> bool:
        return bool(self.status and self.status.auto) or self._write is not None

    @property
    def can_be_taken_over(self) -> bool:
        return self.spec.has("auto")

    def evaluate(self, now_s: float) -> None:
        super().evaluate(now_s)
        self.troubles.pop("not_handed_back", None)
        wanted = self.spec.take_over if self._ordered is None else self._ordered
        unable = self.cannot_regulate(now_s) and not self.must_stay_still
        if self._has_been_unable(now_s, unable=unable):
            self._put_back("the daemon cannot regulate it", now_s)
        elif not wanted or self.mode == "advisory":
            self._put_back("the site is in advisory mode" if wanted else "it is not to be taken over", now_s)
        elif (
            self.moves_by_itself
            and self.mode == "auto"
            and not (unable or self._held())
            and self._is_free(now_s)
        ):
            self._switch(False, "taken over, to move it from here", now_s, None)

    def switching_obstacle(self, now_s: float, *, take_over: bool) -> str | None:
        """Why an operator cannot take it over, or hand it back."""
        self.blocks = list(self._find_blocks(now_s))
        if not self.can_be_taken_over:
            return "the site file gives it no auto point to write"
        if self.mode == "advisory":
            return "the site is in advisory mode, and writes nothing"
        if (block := self._held()) and (take_over or not self._may_hand_back(now_s)):
            return block.reason
        if self._write or self.moving:
            return "its last command is not finished"
        if self.moves_by_itself != take_over:
            return f"its own regulator is already {'off' if take_over else 'on'}"
        return None

    def order_switch(self, now_s: float, user: str, *, take_over: bool) -> None:
        self._ordered = take_over
        self._switch(not take_over, "an operator's order", now_s, user)

    def wants_heartbeat(self, now_s: float) -> bool:
        return (self._taken or not self.moves_by_itself) and super().wants_heartbeat(now_s)

    def save(self, now_s: float) -> dict[str, Any]:
        return super().save(now_s) | {"ordered": self._ordered, "taken": self._taken}

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        super().restore(saved, saved_s)
        self._ordered, self._taken = saved.get("ordered"), saved.get("taken", False)

    @property
    def owes_a_hand_back(self) -> bool:
        return self._taken

    @property
    def _must_not_go_back(self) -> bool:
        return self.lockout is not None and self.lockout.code not in ("no_effect", "setting_not_taken")

    def _original(self) -> AutoMode:
        return AutoMode(True)

    def _shows(self, status: Status, action: BandCentre | AutoMode) -> bool:
        return status.auto is not None and action == AutoMode(status.auto)

    def _switch(self, on: bool, reason: str, now_s: float, user: str | None) -> None:
        self._taken |= not on
        self._send(AutoMode(on), reason, now_s, user, hands_back=on)
        if user is None:
            self.context.tell("settings", self.spec.id, reason)

    def _compare(self, status: Status, *, confirmed: Write | None) -> None:
        if not (self._taken and status.auto):
            return
        self._taken = False
        self.touch()
        if not (confirmed or self._may_have_reverted or self._misses):
            self._ordered = False
            told = "someone else switched its own regulator on; it stays so until an operator takes it over"
            self.context.tell("settings", self.spec.id, told)

    def _note_standstill(self, way: int, delay_s: float, now_s: float) -> None:
        super()._note_standstill(0 if self.moves_by_itself else way, delay_s, now_s)

    def _find_blocks(self, now_s: float) -> Iterator[Block]:
        yield from super()._find_blocks(now_s)
        if self.moves_by_itself:
            yield Block("own_control", "its own regulator is in auto")


class TakenTap(TakeOver, TapControl):
    spec: TapChanger


class TakenBank(TakeOver, CapacitorControl):
    spec: Capacitor


class TakenSwitch(TakeOver, SwitchControl):
    pass
