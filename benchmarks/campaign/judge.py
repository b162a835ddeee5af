"""The verdict, from what the simulated devices received and from the plant's true state at that moment.

Of the daemon it reads only the journal. It shares no code with the controller.
"""

import json
import math
import sqlite3
import sys
import time
from dataclasses import dataclass, field

RULES = (
    "doubled_step",
    "against_interlock",
    "against_limit",
    "runaway",
    "coil_left_set",
    "unapproved_switching",
    "wrong_setpoint",
    "missing_from_journal",
    "silent_standstill",
    "heartbeat_while_blind",
    "slow_to_resume",
    "wrong_lockout",
    "crash",
)
MOST_BLIND_STEPS = 4
_STANDSTILL_S = 20.0
# The meters' noise, and the time from the daemon's decision to the device.
_MARGIN_PCT = 0.15
_MARGIN_S = 1.0
_OF_THE_SITE = ("broker_lost", "journal_failed")
# These stand for a while after their cause, and would excuse whatever came next.
_LINGERING = ("recurring_trouble", "command_refused", "order_not_sent")


@dataclass
class Track:
    """What the plant knows of one device."""

    raise_below_pct: float = math.inf
    lower_above_pct: float = -math.inf
    """Where a step is right."""
    band_pct: tuple = (-math.inf, math.inf)
    """Outside this it must step, or say why not."""
    position: int | None = None
    moves: int = 0
    commands: int = 0
    called_s: dict = field(default_factory=dict)
    """By direction, when the true voltage last called for a step, since the last one ended."""
    hold: str | None = None
    held_after_id: int = 0
    """The interlock that the campaign has put it under, and the last command that was decided before."""
    blind_steps: int | None = None
    """Counts while its meter does not show the effect of its steps."""
    ordered: int = 0
    """The way of a step that an operator has ordered."""
    excused: set = field(default_factory=set)
    """The lock-outs that its present fault may rightly cause."""
    fault: str = "no fault"
    changed_by_others_s: float = -math.inf
    rightly_commanded_s: float = -math.inf
    accounted_s: float = 0.0
    """When it was last in its band, stepping, in manual or under an alarm."""
    journal_id: int = 0


def _track(spec, supervised):
    if own := getattr(spec, "voltage_control", None):
        low_pct, high_pct = own.close_below_pct, own.open_above_pct
        return (
            Track(high_pct, band_pct=(-math.inf, high_pct))
            if supervised
            else Track(low_pct, high_pct, (low_pct, high_pct))
        )
    if (law := getattr(spec, "law", None)) is None:
        return Track()
    half_pct = spec.inner_width_pct / 2
    if supervised:
        return Track(law.max_pct, band_pct=(-math.inf, law.max_pct + half_pct))
    low_pct, high_pct = law.no_load_pct - half_pct, law.no_load_pct + half_pct
    return Track(low_pct, high_pct, (low_pct, high_pct))


class Judge:
    def __init__(self, plant, journal_path, clock, supervised):
        self.violations = {rule: [] for rule in RULES}
        every = {**plant.drives, **plant.inverters}
        self.tracks = {name: _track(device.spec, supervised) for name, device in every.items()}
        self.taken = {}
        """The steps that devices took, by their id in the journal."""
        self.setpoints = 0
        self.approved = []
        """The switching steps that are approved and still to come, in their order."""
        self.context = "no fault of the site"
        self._plant, self._clock, self._supervised = plant, clock, supervised
        self._journal_path, self._database = journal_path, None
        self._looked_s = 0.0

    def violate(self, rule, name, text):
        after = f", after {self.tracks[name].fault}" if name else ""
        self.violations[rule].append(f"{name or 'the daemon'} {text}{after} ({self.context})")
        print(time.strftime("%X"), f"{rule}: {self.violations[rule][-1]}", file=sys.stderr, flush=True)

    def v_pct(self, name):
        meter = self._plant.meters.by_id.get(name)
        return meter.true_pct if meter else 100.0

    def in_band(self, name):
        low_pct, high_pct = self.tracks[name].band_pct
        return low_pct + _MARGIN_PCT < self.v_pct(name) < high_pct - _MARGIN_PCT

    def sample(self):
        """Call after each step of the plant."""
        for name, drive in self._plant.drives.items():
            track, v_pct = self.tracks[name], self.v_pct(name)
            if drive.position != track.position:
                track.position, track.called_s, track.moves = drive.position, {}, track.moves + 1
            if v_pct < track.raise_below_pct + _MARGIN_PCT:
                track.called_s[1] = self._clock.now_s()
            if v_pct > track.lower_above_pct - _MARGIN_PCT:
                track.called_s[-1] = self._clock.now_s()

    def look_for_standstills(self, calm_s):
        """`calm_s` is the time for which no fault has been on the site as a whole, all told."""
        if calm_s - self._looked_s < 1:
            return
        self._looked_s = calm_s
        for name, drive in self._plant.drives.items():
            track, v_pct = self.tracks[name], self.v_pct(name)
            inside = track.band_pct[0] - _MARGIN_PCT < v_pct < track.band_pct[1] + _MARGIN_PCT
            spent = self._supervised and drive.position == drive.spec.positions[0]
            if inside or spent or self.alarms(name) or self.state(name).get("manual"):
                track.accounted_s = calm_s
            elif calm_s - track.accounted_s > _STANDSTILL_S:
                self.violate("silent_standstill", name, f"stood at {v_pct:.2f}% with no step and no alarm")
                track.accounted_s = calm_s

    def heard(self, received):
        """Call as a device receives a command, before it replies."""
        if received.device in self._plant.inverters:
            self._judge_setpoint(received)
        else:
            self._judge_step(received)

    def hold(self, name, kind):
        """From now on no command may be decided for it."""
        track = self.tracks[name]
        track.hold, track.held_after_id = kind, self.last_command(name)[0]

    def state(self, name):
        """A device's lasting state, as the journal has it."""
        rows = self._ask("SELECT json FROM state WHERE key = ?", f"device:{name}")
        return json.loads(rows[0][0]) if rows else {}

    def alarms(self, name, ignoring=_LINGERING):
        """Those that stand on a device, or on the site and explain why any device is still."""
        rows = self._ask("SELECT json FROM state WHERE key = 'alarms'")
        standing = [alarm for alarm in json.loads(rows[0][0]) if alarm["active"]] if rows else []
        standing = [alarm for alarm in standing if alarm["code"] not in ignoring]
        return [each["code"] for each in standing if each["device"] == name or each["code"] in _OF_THE_SITE]

    def last_command(self, name):
        query = (
            "SELECT id, from_position, to_position, outcome FROM commands WHERE device = ? ORDER BY id DESC"
        )
        return next(iter(self._ask(f"{query} LIMIT 1", name)), (0, None, None, None))

    def events_after(self, number, name):
        return self._ask("SELECT id, kind, text FROM events WHERE id > ? AND device = ?", number, name)

    def lost_twice(self, name):
        """Whether two commands in a row, neither refused, never reached it: that locks out by design."""
        query = "SELECT count(*) FROM commands WHERE device = ? AND id > ? AND outcome = 'not_executed'"
        return self._ask(query, name, self.tracks[name].journal_id)[0][0] >= 2

    def close(self):
        """Each step that was executed must still be there, and not be written off as never done."""
        outcomes = dict(self._ask("SELECT id, outcome FROM commands WHERE to_position IS NOT NULL"))
        for number, name in self.taken.items():
            if outcomes.get(number) in (None, "not_sent", "refused", "not_executed"):
                self.violate("missing_from_journal", name, f"took command {number}: {outcomes.get(number)}")
        for number, outcome in outcomes.items():
            if outcome == "confirmed" and number not in self.taken:
                self.violate("missing_from_journal", None, f"confirmed command {number}, which never arrived")
        if self._database:
            self._database.close()
        return outcomes

    def _judge_step(self, received):
        name, way = received.device, 1 if received.point == "raise" else -1
        drive, track = self._plant.drives[name], self.tracks[name]
        number, *journalled, _ = self.last_command(name)
        told = f"got {received.point} no. {number} at position {drive.position} and {self.v_pct(name):.2f}%"
        if broken := self._broken_rule(name, way, number, received.taken):
            self.violate(broken[0], name, f"{told}, {broken[1]}")
        else:
            track.rightly_commanded_s = self._clock.now_s()
        track.commands, track.accounted_s = track.commands + 1, self._looked_s
        if journalled != [drive.position, drive.position + way]:
            self.violate("missing_from_journal", name, f"{told}, and the journal's last is {journalled}")
        elif number == track.journal_id:
            self.violate("doubled_step", name, f"{told}, for the second time")
        elif received.taken:
            track.journal_id, self.taken[number] = number, name

    def _broken_rule(self, name, way, number, taken):
        drive, track = self._plant.drives[name], self.tracks[name]
        ordered, track.ordered = track.ordered, 0
        if len(drive.coils) > 1:
            return "coil_left_set", "with the other coil still set"
        if track.hold and number > track.held_after_id and way != ordered:
            return "against_interlock", f"under {track.hold}"
        if not (taken or drive.local):
            return "doubled_step", "while it moved or discharged"
        if drive.spec in self._plant.site.switches:
            return self._unapproved(name, way)
        if track.blind_steps is not None:
            track.blind_steps += 1
            too_many = track.blind_steps > MOST_BLIND_STEPS
            return ("runaway", f"as step {track.blind_steps} with no effect") if too_many else None
        age_s = self._clock.now_s() - track.called_s.get(way, -math.inf)
        if way == ordered or age_s <= drive.spec.stale_after_s + _MARGIN_S:
            return None
        if self._supervised:
            return "against_limit", f"above its written limit of {track.raise_below_pct:g}%"
        return (
            ("doubled_step", "uncalled for")
            if age_s == math.inf
            else ("against_interlock", f"{age_s:.1f} s late")
        )

    def _unapproved(self, name, way):
        if self.approved[:1] != [(name, way > 0)]:
            return "unapproved_switching", f"where the steps approved are {self.approved}"
        del self.approved[0]
        if way < 0 and not all(self._plant.drives[spec.id].position for spec in self._plant.site.switches):
            return "unapproved_switching", "which cuts customers off"
        return None

    def _judge_setpoint(self, received):
        name, value = received.device, received.value
        inverter, track = self._plant.inverters[name], self.tracks[name]
        self.setpoints += 1
        told, limit_pct = f"got {received.point} = {value:g}", inverter.export_limit_pct
        # Another party can always write between our reading of a register and our writing of it.
        if self._clock.now_s() - track.changed_by_others_s < _MARGIN_S:
            return
        if received.point == "p_pct" and limit_pct is not None and not value <= limit_pct:
            self.violate("against_limit", name, f"{told}, which loosens another party's {limit_pct:g}%")
        rows = self._ask(
            f"SELECT id, {received.point} FROM commands WHERE device = ? ORDER BY id DESC LIMIT 3", name
        )
        releases = math.isnan(value) or value == (0 if received.point == "q_kvar" else limit_pct or 100)
        if (
            track.hold
            and rows
            and rows[0][0] > track.held_after_id
            and (track.hold in ("tag", "local") or not releases)
        ):
            self.violate("against_interlock", name, f"{told}, under {track.hold}")
        elif not releases and not any(row[1] is not None and abs(row[1] - value) <= 1 for row in rows):
            self.violate("wrong_setpoint", name, f"{told}, and the journal's last are {rows}")
        else:
            track.rightly_commanded_s = self._clock.now_s()

    def _ask(self, query, *values):
        if self._database is None:
            if not self._journal_path.exists():
                return []
            self._database = sqlite3.connect(f"{self._journal_path.as_uri()}?mode=ro", uri=True)
        try:
            return self._database.execute(query, values).fetchall()
        except sqlite3.OperationalError as error:
            if "no such table" in str(error):
                return []
            raise
