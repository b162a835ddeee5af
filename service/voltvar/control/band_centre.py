"""A tap changer that is commanded through the setpoint of its own regulator."""

import math
from collections.abc import Iterator
from typing import Any

from voltvar.control import _tap_band
from voltvar.control._self_regulating import SelfRegulating, Write
from voltvar.control.context import Context
from voltvar.control.signals import (
    AutoMode,
    BandCentre,
    Block,
    Reading,
    Status,
)
from voltvar.control.tap_changer import TapControl
from voltvar.site.devices import TapChanger

# A setpoint may be kept in flash, which wears.
_LEAST_GAP_S = 10.0
# These are shares of the device's whole band.
_LAW_DEADBAND = 0.2
_EDGE_MARGIN = 0.1
# Two meters differ by less than this, and a base of 110 or 120 V from one of 100 by more.
_MOST_OUTSIDE_ITS_BAND_PCT = 4.0


class BandCentreControl(SelfRegulating, TapControl):
    """Its own regulator makes every step. We only move the band that it holds."""

    actions = ()
    spec: TapChanger

    def __init__(self, spec: TapChanger, context: Context) -> None:
        super().__init__(spec, context)
        self.original_pct: float | None = None
        """The band centre that it had, for as long as one of ours may stand in it."""
        self._ours_pct: list[float] = []
        """What it may show on our account: the last centre confirmed, and any written since."""
        self._written_s = -math.inf

    @property
    def moves_by_itself(self) -> bool:
        return True

    @property
    def must_stay_still(self) -> bool:
        """A heartbeat does not still it. It only keeps our centre in force, which needs us to be able."""
        return self.tag is not None

    @property
    def acts_on_a_plan_at_once(self) -> bool:
        return True

    def verb(self, direction: int) -> str:
        return "raise" if direction > 0 else "lower"

    def cannot_regulate(self, now_s: float) -> bool:
        return self.mode == "manual" or self.lockout is not None or super().cannot_regulate(now_s)

    def obstacle(self, direction: int, now_s: float) -> str | None:
        return "it is commanded by its band centre, and its own regulator makes the steps"

    def evaluate(self, now_s: float) -> None:
        super().evaluate(now_s)
        self.troubles.pop("not_handed_back", None)
        block = self.block()
        if self._has_been_unable(now_s, unable=block is not None) and block:
            self._put_back(block.reason, now_s)
        elif self.mode != "auto":
            self._put_back(f"it is in {self.mode}", now_s)

    def summary(self, now_s: float) -> dict[str, Any]:
        centre_pct = self.status and self.status.band_centre_pct
        return super().summary(now_s) | {
            "band_centre_pct": centre_pct,
            "original_centre_pct": self.original_pct,
        }

    def save(self, now_s: float) -> dict[str, Any]:
        return super().save(now_s) | {"original_pct": self.original_pct, "ours_pct": self._ours_pct}

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        super().restore(saved, saved_s)
        self.original_pct, self._ours_pct = saved.get("original_pct"), list(saved.get("ours_pct", ()))

    @property
    def owes_a_hand_back(self) -> bool:
        return self.original_pct is not None

    def _original(self) -> BandCentre:
        assert self.original_pct is not None
        return BandCentre(self.original_pct)

    def _shows(self, status: Status, action: BandCentre | AutoMode) -> bool:
        return isinstance(action, BandCentre) and self._is_same(status.band_centre_pct, action.centre_pct)

    def _is_same(self, shown_pct: float | None, centre_pct: float) -> bool:
        return shown_pct is not None and abs(shown_pct - centre_pct) < self.spec.own_regulator.resolution_pct

    def _compare(self, status: Status, *, confirmed: Write | None) -> None:
        shown_pct = status.band_centre_pct
        if self.original_pct is None or shown_pct is None:
            return
        if confirmed and not confirmed.hands_back:
            self._ours_pct = [shown_pct]
        elif confirmed or not any(self._is_same(shown_pct, ours_pct) for ours_pct in self._ours_pct):
            # With none of ours confirmed yet, the original is simply still there.
            excused = confirmed or self._may_have_reverted or self._misses
            if not (excused and self._is_same(shown_pct, self.original_pct)):
                self.lock_out("setting_changed", f"someone else set its band centre to {shown_pct:.2f}%")
            self.original_pct, self._ours_pct = None, []
            self.touch()

    def _way_out_of_band(self, reading: Reading) -> int:
        slack_pct = self.spec.own_band_width_pct * (0.5 + _LAW_DEADBAND)
        within = abs(self.wanted_pct(reading) - self.sensed_pct(reading)) <= slack_pct
        return self._steered_way(reading) or (0 if within else super()._way_out_of_band(reading))

    def _act(self, reading: Reading, now_s: float) -> None:
        block, status = self.block(), self.status
        if block or self.mode == "manual" or status is None or status.band_centre_pct is None:
            self._rest(block.reason if block else "in manual, on its own regulator's setting")
            return
        shown_pct, resolution_pct = status.band_centre_pct, self.spec.own_regulator.resolution_pct
        compensation_pct = self.spec.own_regulator.compensation_pct * self.load_pu(reading)
        wanted_pct, why = self._centre_pct(reading, shown_pct + compensation_pct)
        law = self.site_settings.law
        centre_pct = round(min(max(wanted_pct - compensation_pct, law.min_pct), law.max_pct), 2)
        self._rest(f"its band centre is {shown_pct:.2f}%: {why}")
        settled = reading.at_s >= self.settled_s and now_s - self._written_s >= _LEAST_GAP_S
        if wanted_pct == shown_pct + compensation_pct or abs(centre_pct - shown_pct) < 2 * resolution_pct:
            return
        way = 1 if centre_pct > shown_pct else -1
        if barred := next((b for b in self.blocks if b.direction == way and b.code != "end_tap"), None):
            self.reason += f", but {barred.reason}"
            return
        if self.mode == "advisory":
            self._advise(BandCentre(centre_pct), why, now_s)
            self.reason = f"would {BandCentre(centre_pct)}: {why}"
        elif settled and self._is_free(now_s):
            if self.original_pct is None:
                self.original_pct, self._may_have_reverted = shown_pct, True
                self.context.tell(
                    "settings", self.spec.id, f"its own band centre, {shown_pct:.2f}%, is kept to be put back"
                )
            self._ours_pct = [*self._ours_pct[:1], centre_pct]
            self._written_s = now_s
            self._send(BandCentre(centre_pct), why, now_s)

    def _centre_pct(self, reading: Reading, present_pct: float) -> tuple[float, str]:
        """The centre wanted at its bus, which is the present one while that will do, and why."""
        width_pct, v_pct = self.spec.own_band_width_pct, self.sensed_pct(reading)
        low_pct, high_pct = -math.inf, math.inf
        if self.guide and not self.context.reduction_pct:
            low_pct, high_pct = _tap_band.allowed_pct(self.spec, self.guide, width_pct)
        if way := self._steered_way(reading):
            steps = (
                abs(self.goal - self.position) if self.goal is not None and self.position is not None else 1
            )
            room_pct = high_pct - v_pct if way > 0 else v_pct - low_pct
            # The near edge of its band goes half a step short of where the last of the steps will end.
            rise_pct = max(min(steps * self.spec.taps.step_pct, room_pct), self.spec.taps.step_pct)
            centre_pct = v_pct + way * (rise_pct - self.spec.taps.step_pct / 2 + width_pct / 2)
            return centre_pct, self._errand(neutral=bool(self._way_to_neutral()))
        if self.guide and not self.context.reduction_pct:
            # Its band is narrower than the plan's range, so the band moves with the voltage, to save steps.
            best_pct = min(max(v_pct, low_pct + width_pct / 2), high_pct - width_pct / 2)
            slack_pct = width_pct * _EDGE_MARGIN
            inside = low_pct - slack_pct <= present_pct - width_pct / 2 <= high_pct - width_pct + slack_pct
            stays = inside and abs(v_pct - present_pct) <= width_pct / 2 - slack_pct
            why = f"the plan has position {self.guide.to_position}"
            why += f" and a range of {low_pct:.2f} to {high_pct:.2f}%"
            return present_pct if stays else best_pct, why
        wanted_pct = self.wanted_pct(reading)
        stays = abs(wanted_pct - present_pct) < _LAW_DEADBAND * width_pct
        return present_pct if stays else wanted_pct, f"its law wants {wanted_pct:.2f}%"

    def _find_blocks(self, now_s: float) -> Iterator[Block]:
        yield from super()._find_blocks(now_s)
        if status := self.fresh_status(now_s):
            if status.band_centre_pct is None:
                yield Block("link_lost", "its band centre cannot be read", passing=True)
            if status.auto is False:
                yield Block("own_control_off", "its own regulator is off, so a band centre moves nothing")
            elif self.original_pct is None and (told := self._mismatch(status, now_s)):
                yield Block("centre_mismatch", told)

    def _mismatch(self, status: Status, now_s: float) -> str | None:
        """A centre that is read in the wrong unit would be written in it, and run the tap to its end."""
        reading, shown_pct = self.believed_reading(now_s), status.band_centre_pct
        if reading is None or shown_pct is None:
            return None
        v_pct, own = self.sensed_pct(reading), self.spec.own_regulator
        off_pct = abs(shown_pct + own.compensation_pct * self.load_pu(reading) - v_pct)
        if off_pct <= self.spec.own_band_width_pct / 2 + _MOST_OUTSIDE_ITS_BAND_PCT:
            return None
        return f"its own band centre reads {shown_pct:.1f}%, yet its voltage is {v_pct:.1f}%"
