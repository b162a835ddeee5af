"""Writing the journal. What `write` has returned from is on the disk."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from voltvar.control.signals import Command, Event, Move, Outcome
from voltvar.daemon.journal._reader import JournalReader
from voltvar.daemon.journal._schema import FILE_NAME, Minute, TenMinutes, migrate
from voltvar.errors import VoltvarError

# One-minute records and routine setpoints are bulky, and serve only trends and tuning.
DETAIL_RETENTION_DAYS = 35.0
_DAY_S = 86400.0
# Checking a larger file whole would hold up a restart. Damage in it is found when it is touched.
_CHECKED_UP_TO_BYTES = 200_000_000
_PRUNED_AT_ONCE = 2000
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class JournalError(VoltvarError):
    def __init__(self, message: str, *, damaged: bool = False) -> None:
        super().__init__(message)
        self.damaged = damaged


@dataclass
class Batch:
    """What goes into one transaction."""

    commands: list[tuple[float, Command]] = field(default_factory=list)
    outcomes: list[tuple[int, Outcome]] = field(default_factory=list)
    events: list[tuple[float, Event]] = field(default_factory=list)
    states: dict[str, tuple[float, Any]] = field(default_factory=dict)
    minutes: list[Minute] = field(default_factory=list)
    ten_minutes: list[TenMinutes] = field(default_factory=list)

    def __bool__(self) -> bool:
        return any(vars(self).values())


class Journal:
    """With no folder it lives in memory. A folder serves one daemon at a time."""

    def __init__(self, folder: Path | None) -> None:
        self.path = folder / FILE_NAME if folder else None
        self.set_aside: Path | None = None
        """Where a damaged file was kept."""
        self.states: dict[str, tuple[float, Any]] = {}
        """The lasting state as it was found on opening, each with the time of its saving."""
        self.next_command_id = 1
        self._lock = _lock(folder) if folder else None
        self._database: sqlite3.Connection | None = None
        try:
            self._open()
        except JournalError as error:
            if not error.damaged:
                raise
            self.start_afresh()

    @property
    def reader(self) -> JournalReader:
        assert self._database is not None
        return JournalReader(self._database)

    def write(self, batch: Batch) -> None:
        """All of it, or raise JournalError and none."""
        with self._transaction() as database:
            for query, rows in (
                ("INSERT INTO commands VALUES (?,?,?,?,?,?,?,?,?,?)", [_row(*c) for c in batch.commands]),
                ("UPDATE commands SET outcome = ?2 WHERE id = ?1", batch.outcomes),
                (
                    "INSERT INTO events VALUES (NULL,?,?,?,?,?)",
                    [(at_s, e.kind, e.device, e.text, e.user) for at_s, e in batch.events],
                ),
                (
                    "INSERT OR REPLACE INTO state VALUES (?,?,?)",
                    [(key, at_s, json.dumps(value)) for key, (at_s, value) in batch.states.items()],
                ),
                ("INSERT OR REPLACE INTO minutes VALUES (?,?,?,?,?,?,?,?,?)", batch.minutes),
                ("INSERT OR REPLACE INTO ten_minutes VALUES (?,?,?,?,?)", batch.ten_minutes),
            ):
                if rows:
                    database.executemany(query, rows)

    def prune(self, meter: str, wall_s: float, retention_days: float) -> None:
        """Delete a little of what is too old: one meter's records, and some commands and events."""
        old_s = wall_s - retention_days * _DAY_S
        detail_s = wall_s - min(retention_days, DETAIL_RETENTION_DAYS) * _DAY_S
        with self._transaction() as database:
            for table, before_s in (("minutes", detail_s), ("ten_minutes", old_s)):
                database.execute(
                    f"DELETE FROM {table} WHERE meter = ?1 AND time_s IN "
                    f"(SELECT time_s FROM {table} WHERE meter = ?1 AND time_s < ?2 LIMIT ?3)",
                    (meter, before_s, _PRUNED_AT_ONCE),
                )
            for table, before_s, only in (
                ("events", old_s, ""),
                ("commands", old_s, ""),
                ("commands", detail_s, "AND to_position IS NULL AND user IS NULL"),
            ):
                # The newest row stays, so that ids are never used twice.
                database.execute(
                    f"DELETE FROM {table} WHERE id IN (SELECT id FROM {table} WHERE time_s < ? {only} "
                    f"AND id < (SELECT max(id) FROM {table}) LIMIT ?)",
                    (before_s, _PRUNED_AT_ONCE),
                )

    def start_afresh(self) -> None:
        """Keep a damaged file under another name, and begin a new one."""
        assert self.path is not None
        self._disconnect()
        stamp = datetime.now(UTC).strftime("%Y%m%dT%H%M%S%f")
        kept = self.path.with_name(f"journal-damaged-{stamp}.sqlite")
        try:
            for suffix in ("", "-wal", "-shm"):
                if (part := Path(f"{self.path}{suffix}")).exists():
                    part.rename(f"{kept}{suffix}")
        except OSError as error:
            raise JournalError(
                f"{self.path}: is damaged, and cannot be set aside: {error.strerror}"
            ) from None
        self.set_aside, self.states = kept, {}
        self._open()

    def close(self) -> None:
        self._disconnect()
        if self._lock:
            self._lock.close()

    def _disconnect(self) -> None:
        if self._database:
            self._database.close()
        self._database = None

    def _open(self) -> None:
        with self._translated():
            database = self._database = sqlite3.connect(self.path or ":memory:", isolation_level=None)
            # A reader never blocks a writer here, so a lock that is met is someone else's writing.
            database.execute("PRAGMA busy_timeout = 100")
            if self.path and self.path.stat().st_size <= _CHECKED_UP_TO_BYTES:
                verdict = database.execute("PRAGMA quick_check(1)").fetchone()[0]
                if verdict != "ok":
                    raise JournalError(f"{self.path}: {verdict}", damaged=True)
            migrate(database, self.path or "")
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = FULL")
            database.execute("UPDATE commands SET outcome = 'in_doubt' WHERE outcome = 'intended'")
            last_id = database.execute("SELECT coalesce(max(id), 0) FROM commands").fetchone()[0]
            self.next_command_id = max(self.next_command_id, last_id + 1)
            rows = database.execute("SELECT key, time_s, json FROM state").fetchall()
        try:
            self.states = {key: (at_s, json.loads(text)) for key, at_s, text in rows}
        except (ValueError, TypeError):
            raise JournalError(f"{self.path}: its state cannot be read", damaged=True) from None

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            damaged = getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE
            raise JournalError(f"{self.path}: {error}", damaged=damaged) from None

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        if self._database is None:
            self._open()
        assert self._database is not None
        with self._translated(), self._database as database:
            database.execute("BEGIN IMMEDIATE")
            yield database


def _row(at_s: float, command: Command) -> tuple[object, ...]:
    action = command.action
    values: tuple[float | None, ...]
    if isinstance(action, Move):
        values = (action.from_position, action.to_position, None, None)
    else:
        values = (None, None, action.q_kvar, action.p_pct)
    return command.id, at_s, command.device, *values, command.reason, command.user, Outcome.INTENDED


def _lock(folder: Path) -> sqlite3.Connection:
    """Hold the folder for as long as this process lives, however it ends."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = sqlite3.connect(folder / "lock", timeout=0, isolation_level=None)
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        busy = error.sqlite_errorcode == sqlite3.SQLITE_BUSY
        cause = "another voltvar daemon is already running on this state folder" if busy else error
        raise JournalError(f"{folder}: {cause}") from None
    return lock
