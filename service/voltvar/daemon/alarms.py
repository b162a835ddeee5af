"""Alarm states after ISA-18.2: an alarm stays listed until it has both cleared and been acknowledged."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from voltvar.control.signals import Event, Refused
from voltvar.daemon.alarm_kinds import ALARM_KINDS

LONGEST_SHELF_S = 24 * 3600.0
_RANK = {"high": 0, "medium": 1, "low": 2}


@dataclass
class Alarm:
    device: str | None
    code: str
    text: str
    since_wall_s: float
    active: bool = True
    acknowledged: bool = False
    shelved_until_wall_s: float | None = None
    shelved_reason: str | None = None
    shelved_by: str | None = None

    @property
    def is_state(self) -> bool:
        """Whether it is an operator's own tag or reduction, which is shown, but asks for nothing."""
        return ALARM_KINDS[self.code].is_state

    @property
    def state(self) -> str:
        if self.shelved_until_wall_s is not None:
            return "shelved"
        if not self.active:
            return "returned"
        return "acknowledged" if self.acknowledged else "unacknowledged"


class Alarms:
    def __init__(self, tell: Callable[[Event], None]) -> None:
        self.changed = False
        self._tell = tell
        self._alarms: dict[str | None, dict[str, Alarm]] = {}
        self._pending_s: dict[str | None, dict[str, float]] = {}

    def __iter__(self) -> Iterator[Alarm]:
        """Active alarms, then cleared ones, then states; of each, the most urgent and the newest first."""
        every = (alarm for alarms in self._alarms.values() for alarm in alarms.values())
        return iter(sorted(every, key=_place_in_the_list))

    def update(self, device: str | None, conditions: Mapping[str, str], now_s: float, wall_s: float) -> None:
        """Take all that is now wrong with a device, or for None with the site."""
        if not (conditions or self._pending_s.get(device) or self._alarms.get(device)):
            return
        before_s = self._pending_s.get(device, {})
        since_s = self._pending_s[device] = {code: before_s.get(code, now_s) for code in conditions}
        alarms = self._alarms.setdefault(device, {})
        for code, text in conditions.items():
            alarm = alarms.get(code)
            if alarm and alarm.active:
                alarm.text = text
            elif now_s - since_s[code] >= ALARM_KINDS[code].on_delay_s:
                # One that comes back while it is on the shelf stays there.
                fields: dict[str, Any] = {"text": text, "since_wall_s": wall_s, "active": True}
                alarm = replace(alarm, **fields) if alarm else Alarm(device, code, **fields)
                alarms[code], alarm.acknowledged = alarm, alarm.is_state
                self._note(alarm, "raised")
        for code, alarm in list(alarms.items()):
            if alarm.active and code not in conditions:
                alarm.active = False
                self._note(alarm, "cleared")
            if alarm.shelved_until_wall_s is not None and wall_s >= alarm.shelved_until_wall_s:
                alarm.shelved_until_wall_s = alarm.shelved_reason = alarm.shelved_by = None
                alarm.acknowledged = alarm.is_state or not alarm.active
                self._note(alarm, "back from the shelf")
            if not alarm.active and (alarm.is_state or (alarm.acknowledged and alarm.state == "returned")):
                del alarms[code]
                self.changed = True

    def keep_only(self, devices: set[str]) -> None:
        """Forget the alarms of devices that have left the site."""
        self._alarms = {key: found for key, found in self._alarms.items() if key is None or key in devices}

    def acknowledge(self, device: str | None, code: str, user: str) -> None:
        alarm = self._find(device, code)
        alarm.acknowledged = True
        self._note(alarm, "acknowledged", user)

    def shelve(
        self, device: str | None, code: str, for_s: float, user: str, wall_s: float, reason: str = ""
    ) -> None:
        """Silence an alarm for a time; 0 takes it off the shelf. Its interlock stays in force."""
        alarm = self._find(device, code)
        if not 0 <= for_s <= LONGEST_SHELF_S:
            raise Refused(f"an alarm can be shelved for at most {LONGEST_SHELF_S / 3600:g} hours")
        alarm.shelved_until_wall_s = wall_s + for_s if for_s else None
        alarm.shelved_reason, alarm.shelved_by = (reason or None, user) if for_s else (None, None)
        shelved = f"shelved for {for_s / 60:g} minutes" + (f" ({reason})" if reason else "")
        self._note(alarm, shelved if for_s else "taken off the shelf", user)

    def save(self) -> list[dict[str, Any]]:
        return [asdict(alarm) for alarm in self]

    def restore(self, saved: list[dict[str, Any]]) -> None:
        for alarm in (Alarm(**fields) for fields in saved):
            if alarm.code in ALARM_KINDS:
                alarm.acknowledged |= alarm.is_state
                self._alarms.setdefault(alarm.device, {})[alarm.code] = alarm

    def _find(self, device: str | None, code: str) -> Alarm:
        if (alarm := self._alarms.get(device, {}).get(code)) is None:
            raise Refused("there is no such alarm")
        return alarm

    def _note(self, alarm: Alarm, what: str, user: str | None = None) -> None:
        self.changed = True
        # The order that began or ended a state is an event already.
        if user or not alarm.is_state:
            self._tell(Event("alarm", alarm.device, f"{alarm.code} {what}: {alarm.text}", user))


def _place_in_the_list(alarm: Alarm) -> tuple[bool, bool, int, float]:
    return alarm.is_state, not alarm.active, _RANK[ALARM_KINDS[alarm.code].priority], -alarm.since_wall_s
