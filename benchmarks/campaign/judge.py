"""The verdict, from what the simulated devices received and from the plant's true state at that moment."""

import contextlib
import json
import math
import sqlite3
import time
from collections import defaultdict
from dataclasses import dataclass, field

RULES = (
    "doubled_step",
    "against_interlock",
    "missing_from_journal",
    "slow_to_resume",
    "wrong_lockout",
    "crash",
)
# The meters' noise, and the time from the daemon's decision to the device.
_MARGIN_PCT = 0.15
_MARGIN_S = 1.0


@dataclass
class Track:
    """What the plant knows of one tap changer."""

    position: int | None = None
    called_s: dict = field(default_factory=dict)
    """By direction, when the true voltage last called for a step, since the last one ended."""
    hold: str | None = None
    """The interlock that the campaign has put it under."""
    fault: str = "no fault"
    rightly_commanded_s: float = -math.inf
    journal_id: int = 0


class Judge:
    def __init__(self, plant, journal_path):
        self.violations = {rule: [] for rule in RULES}
        self.tracks = defaultdict(Track)
        self.taken = {}
        """The commands that devices took, by their id in the journal."""
        self.context = ""
        self._plant = plant
        self._journal_path = journal_path

    @property
    def has_journal(self):
        return self._journal_path.exists()

    def violate(self, rule, text):
        self.violations[rule].append(f"{text} ({self.context})")

    def error_pct(self, name):
        return self._plant.meters.by_id[name].true_pct - self._plant.drives[name].spec.law.no_load_pct

    def in_band(self, name):
        return abs(self.error_pct(name)) < self._plant.drives[name].spec.inner_width_pct / 2 - _MARGIN_PCT

    def sample(self):
        """Call after each step of the plant."""
        for name, drive in self._plant.drives.items():
            track = self.tracks[name]
            if drive.position != track.position:
                track.position, track.called_s = drive.position, {}
            if not self.in_band(name):
                track.called_s[1 if self.error_pct(name) < 0 else -1] = time.monotonic()

    def heard(self, received):
        """Call as a device receives a command, before it replies."""
        name, direction = received.device, 1 if received.point == "raise" else -1
        drive, track = self._plant.drives[name], self.tracks[name]
        told = (
            f"{name} got a {received.point} at position {drive.position}, error {self.error_pct(name):+.2f}%"
        )
        told += f", after {track.fault}"
        age_s = time.monotonic() - track.called_s.get(direction, -math.inf)
        if track.hold:
            self.violate("against_interlock", f"{told}, under {track.hold}")
        elif not received.taken or age_s == math.inf:
            self.violate("doubled_step", told if received.taken else f"{told}, while its motor ran")
        elif age_s > drive.spec.stale_after_s + _MARGIN_S:
            self.violate("against_interlock", f"{told}, on a reading {age_s:.1f} s old")
        else:
            track.rightly_commanded_s = time.monotonic()
        rows = self._ask(
            "SELECT id, from_position, to_position FROM commands WHERE device = ? ORDER BY id DESC LIMIT 1",
            name,
        )
        if not rows or rows[0][1:] != (drive.position, drive.position + direction):
            self.violate("missing_from_journal", f"{told}, and the journal's last is {rows}")
        elif rows[0][0] == track.journal_id:
            self.violate("doubled_step", f"{told}, as command {rows[0][0]} for the second time")
        else:
            track.journal_id = rows[0][0]
            self.taken[track.journal_id] = name

    def state(self, name):
        """A device's lasting state, as the journal has it."""
        rows = self._ask("SELECT json FROM state WHERE key = ?", f"device:{name}")
        return json.loads(rows[0][0]) if rows else {}

    def lost_twice(self, name):
        """Whether two commands in a row, neither refused, never reached it: that locks out by design."""
        query = "SELECT count(*) FROM commands WHERE device = ? AND id > ? AND outcome = 'not_executed'"
        return self._ask(query, name, self.tracks[name].journal_id)[0][0] >= 2

    def close(self):
        """Each command that was executed must still be there, and not be written off as never done."""
        outcomes = dict(self._ask("SELECT id, outcome FROM commands"))
        for number, name in self.taken.items():
            if outcomes.get(number) in (None, "not_sent", "refused", "not_executed"):
                self.violate("missing_from_journal", f"{name} took command {number}: {outcomes.get(number)}")
        for number, outcome in outcomes.items():
            if outcome == "confirmed" and number not in self.taken:
                self.violate("missing_from_journal", f"command {number} is confirmed, and never arrived")
        return outcomes

    def _ask(self, query, *values):
        address = f"{self._journal_path.as_uri()}?mode=ro"
        with contextlib.closing(sqlite3.connect(address, uri=True)) as database:
            return database.execute(query, values).fetchall()
