"""Reading a journal, also while its daemon runs."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from voltvar.daemon.journal._schema import (
    FILE_NAME,
    SAVING_SUMS,
    Extremes,
    TenMinutes,
    TrialInterval,
    version_of,
)
from voltvar.errors import InputError
from voltvar.supervisor.messages import EstimatedSaving, Minute, Totals

_LOG = """
SELECT * FROM (
    SELECT time_s, kind, device, text, user FROM events
    UNION ALL
    SELECT time_s, 'command', device,
        CASE WHEN {action} IS NOT NULL THEN {action}
        WHEN to_position IS NULL THEN printf('set %g kvar and %g%% power', q_kvar, p_pct)
        ELSE printf('move from %d to %d', from_position, to_position) END
        || ' (' || replace(outcome, '_', ' ') || '): ' || reason, user
    FROM commands WHERE {commands}
)
WHERE time_s >= :since AND time_s < :until
    AND (:kind IS NULL OR kind = :kind) AND (:device IS NULL OR device = :device)
    AND instr(replace(lower(text || ' ' || coalesce(device, '') || ' ' || coalesce(user, '')), '_', ' '),
        replace(lower(:text), '_', ' '))
ORDER BY time_s DESC LIMIT :limit
"""


@dataclass(frozen=True)
class Entry:
    """A line of the event log: an event, or a command with its outcome."""

    time_s: float
    kind: str
    device: str | None
    text: str
    user: str | None


class JournalReader:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    @classmethod
    @contextmanager
    def open(cls, path: Path) -> Iterator[Self]:
        """Open a journal, or the state folder that holds one, read-only. Raises InputError."""
        path = path / FILE_NAME if path.is_dir() else path
        try:
            with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as database:
                version_of(database, path)
                yield cls(database)
        except sqlite3.Error as error:
            raise InputError(f"cannot be read as a journal: {error}", file=path) from None

    def log(
        self,
        *,
        text: str = "",
        kind: str | None = None,
        device: str | None = None,
        since_s: float = 0.0,
        until_s: float = float("inf"),
        routine_setpoints: bool = False,
        limit: int = 200,
    ) -> list[Entry]:
        """The newest first. `text` is searched for in any letter case, and a space also finds `_`."""
        query = _LOG.format(
            commands="1" if routine_setpoints else "(to_position IS NOT NULL OR user IS NOT NULL)",
            action="NULL" if self._is_format_1() else "action",
        )
        given = {
            "text": text,
            "kind": kind,
            "device": device,
            "since": since_s,
            "until": until_s,
            "limit": limit,
        }
        return [Entry(*row) for row in self._database.execute(query, given)]

    def meters(self) -> list[str]:
        """Those with ten-minute records."""
        return [row[0] for row in self._database.execute("SELECT DISTINCT meter FROM ten_minutes")]

    def minutes(self, meter: str, since_s: float = 0.0) -> list[Minute]:
        query = "SELECT * FROM minutes WHERE meter = ? AND time_s >= ? ORDER BY time_s"
        return [Minute(*row) for row in self._database.execute(query, (meter, since_s))]

    def ten_minutes(self, meter: str, since_s: float = 0.0) -> list[TenMinutes]:
        query = "SELECT * FROM ten_minutes WHERE meter = ? AND time_s >= ? ORDER BY time_s"
        return [TenMinutes(*row) for row in self._database.execute(query, (meter, since_s))]

    def extremes(self, meter: str, quantity: str, since_s: float = 0.0) -> list[Extremes]:
        """A meter has them only for the minutes in which its voltage strayed from the first reading."""
        query = "SELECT * FROM extremes WHERE meter = ? AND quantity = ? AND time_s >= ? ORDER BY time_s"
        return [Extremes(*row) for row in self._added_in_format_2(query, meter, quantity, since_s)]

    def steps(self, device: str, since_s: float = 0.0) -> list[tuple[float, int, int]]:
        """The time, the old position and the new one of each confirmed move, the oldest first."""
        query = (
            "SELECT time_s, from_position, to_position FROM commands WHERE device = ? AND time_s >= ? "
            "AND to_position IS NOT NULL AND outcome = 'confirmed' ORDER BY time_s"
        )
        return self._database.execute(query, (device, since_s)).fetchall()

    def learnt(self) -> str | None:
        """What the supervisor last asked to have kept."""
        rows = self._added_in_format_2("SELECT json FROM learnt WHERE key = 'supervisor'")
        return rows[0][0] if rows else None

    def estimated_savings(self, since_s: float = 0.0, until_s: float = float("inf")) -> list[EstimatedSaving]:
        """A model's estimates, summed for each mode over the quarter hours that start in this time."""
        sums = ", ".join(f"sum({name})" for name in SAVING_SUMS)
        query = f"SELECT mode, {sums} FROM estimated_savings WHERE time_s >= ? AND time_s < ? GROUP BY mode"
        count = len(Totals._fields)
        return [
            EstimatedSaving(mode, seconds, Totals(*totals[:count]), Totals(*totals[count:]))
            for mode, seconds, *totals in self._added_in_format_2(query, since_s, until_s)
        ]

    def trial_intervals(self, since_s: float = 0.0) -> list[TrialInterval]:
        """The oldest first. A missing one is a time when the daemon was not running a trial."""
        query = "SELECT * FROM trial_intervals WHERE time_s >= ? ORDER BY time_s"
        return [TrialInterval(*row) for row in self._added_in_format_2(query, since_s)]

    def trial_recorded_to_s(self) -> float:
        """The time of the trial's newest record, or minus infinity."""
        rows = self._added_in_format_2("SELECT time_s FROM trial_intervals ORDER BY time_s DESC LIMIT 1")
        return float(rows[0][0] if rows else "-inf")

    def _is_format_1(self) -> bool:
        """A reader never upgrades a file."""
        return version_of(self._database, "the journal") < 2

    def _added_in_format_2(self, query: str, *values: object) -> list[Any]:
        return [] if self._is_format_1() else self._database.execute(query, values).fetchall()
