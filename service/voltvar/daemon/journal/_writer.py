"""Writing the journal. What `write` has returned from is on the disk."""

import fcntl
import json
import os
import sqlite3
import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from voltvar.control.signals import Command, Event, Move, Outcome, Setpoint
from voltvar.daemon.journal._reader import JournalReader
from voltvar.daemon.journal._schema import (
    FILE_NAME,
    SAVING_SUMS,
    SITE_QUANTITIES,
    Extremes,
    TenMinutes,
    TrialInterval,
    migrate,
    version_of,
)
from voltvar.errors import VoltvarError
from voltvar.supervisor.messages import EstimatedSaving, Minute

# One-minute records and routine setpoints are bulky, and serve only trends and tuning.
DETAIL_RETENTION_DAYS = 35.0
_DAY_S = 86400.0
# Checking a larger file whole would hold up a restart. Damage in it is found when it is touched.
_CHECKED_UP_TO_BYTES = 200_000_000
_PRUNED_AT_ONCE = 2000
# Another process, such as a report, may hold the file for a moment as it recovers it from a crash.
_OPENING_WAIT_S = 5.0
# A short log is soon written over, which syncs faster than a file that grows, and is quick to fold in.
_CHECKPOINT_PAGES = 200
_KEPT_AS = "journal-damaged-{}.sqlite"
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
# Every time zone's midnight falls on a quarter of an hour.
_SAVING_ROW_S = 900
_ADD_SAVING = (
    f"INSERT INTO estimated_savings VALUES (?,?{',?' * len(SAVING_SUMS)}) ON CONFLICT (time_s, mode) "
    f"DO UPDATE SET {', '.join(f'{name} = {name} + excluded.{name}' for name in SAVING_SUMS)}"
)
_WIDEN_EXTREMES = (
    "INSERT INTO extremes VALUES (?,?,?,?,?) ON CONFLICT (meter, quantity, time_s) "
    "DO UPDATE SET low = min(low, excluded.low), high = max(high, excluded.high)"
)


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
    learnt: tuple[float, str] | None = None
    savings: list[tuple[float, EstimatedSaving]] = field(default_factory=list)
    trial_intervals: list[TrialInterval] = field(default_factory=list)
    extremes: list[Extremes] = field(default_factory=list)

    def __bool__(self) -> bool:
        return any(vars(self).values())


class Journal:
    """With no folder it is temporary. A folder serves one daemon at a time.

    Unless `durable`, nothing waits for the disk, which suits only a simulation.
    """

    def __init__(self, folder: Path | None, durable: bool = True) -> None:
        self._durable = durable
        self.path = folder / FILE_NAME if folder else None
        self.set_aside: Path | None = None
        """Where a damaged file was kept."""
        self.states: dict[str, tuple[float, Any]] = {}
        """The lasting state as it was found on opening, each with the time of its saving."""
        self.next_command_id = 1
        self._unlock = weakref.finalize(self, os.close, _lock(folder)) if folder else None
        self._database: sqlite3.Connection | None = None
        self._thinned_s = 0.0
        try:
            self._open_or_replace()
        except VoltvarError:
            self.close()
            raise

    @property
    def reader(self) -> JournalReader:
        assert self._database is not None
        return JournalReader(self._database)

    def write(self, batch: Batch) -> None:
        """All of it, or raise JournalError and none."""
        with self._transaction() as database:
            for query, rows in (
                ("INSERT INTO commands VALUES (?,?,?,?,?,?,?,?,?,?,?)", [_row(*c) for c in batch.commands]),
                ("UPDATE commands SET outcome = ?2 WHERE id = ?1", batch.outcomes),
                (
                    "INSERT INTO events VALUES (NULL,?,?,?,?,?)",
                    [(at_s, e.kind, e.device, _text(e.text), _text(e.user)) for at_s, e in batch.events],
                ),
                (
                    "INSERT OR REPLACE INTO state VALUES (?,?,?)",
                    [(key, at_s, json.dumps(value)) for key, (at_s, value) in batch.states.items()],
                ),
                ("INSERT OR REPLACE INTO minutes VALUES (?,?,?,?,?,?,?,?,?)", batch.minutes),
                ("INSERT OR REPLACE INTO ten_minutes VALUES (?,?,?,?,?)", batch.ten_minutes),
                ("INSERT OR REPLACE INTO learnt VALUES ('supervisor',?,?)", batch.learnt and [batch.learnt]),
                ("INSERT OR REPLACE INTO trial_intervals VALUES (?,?,?,?,?,?,?,?)", batch.trial_intervals),
                (_WIDEN_EXTREMES, batch.extremes),
                (_ADD_SAVING, [_saving_row(*each) for each in batch.savings]),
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
            for name, quantity in ((meter, "v_pct"), *(("", each) for each in SITE_QUANTITIES)):
                database.execute(
                    "DELETE FROM extremes WHERE meter = ?1 AND quantity = ?2 AND time_s IN (SELECT time_s "
                    "FROM extremes WHERE meter = ?1 AND quantity = ?2 AND time_s < ?3 LIMIT ?4)",
                    (name, quantity, detail_s, _PRUNED_AT_ONCE),
                )
            for table in ("estimated_savings", "trial_intervals"):
                database.execute(
                    f"DELETE FROM {table} WHERE time_s IN "
                    f"(SELECT time_s FROM {table} WHERE time_s < ? LIMIT ?)",
                    (old_s, _PRUNED_AT_ONCE),
                )
            # The newest row stays, so that ids are never used twice.
            for table in ("events", "commands"):
                database.execute(
                    f"DELETE FROM {table} WHERE id IN (SELECT id FROM {table} WHERE time_s < ? "
                    f"AND id < (SELECT max(id) FROM {table}) LIMIT ?)",
                    (old_s, _PRUNED_AT_ONCE),
                )
            # Routine setpoints lie among moves that are kept, so each call goes on where the last stopped.
            (until_s,) = database.execute(
                "SELECT max(time_s) FROM "
                "(SELECT time_s FROM commands WHERE time_s > ? AND time_s < ? ORDER BY time_s LIMIT ?)",
                (self._thinned_s, detail_s, _PRUNED_AT_ONCE),
            ).fetchone()
            database.execute(
                "DELETE FROM commands WHERE time_s > ? AND time_s <= ? AND to_position IS NULL "
                "AND user IS NULL AND id < (SELECT max(id) FROM commands)",
                (self._thinned_s, until_s),
            )
        self._thinned_s = until_s or self._thinned_s

    def explain(self, error: sqlite3.Error) -> JournalError:
        """What an error met in this journal, by its writer or its reader, says of it."""
        damaged = getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE
        # A table that is missing, or text that is no text, comes with no code of its own.
        damaged |= str(error).startswith(("no such table", "no such column", "Could not decode"))
        return JournalError(f"{self.path}: {error}", damaged=damaged)

    def start_afresh(self) -> None:
        """Keep a damaged file under another name, and begin a new one."""
        assert self.path is not None
        kept = self.path.with_name(_KEPT_AS.format(datetime.now(UTC).strftime("%Y%m%dT%H%M%S%f")))
        try:
            # The main file goes last, so that a new one can never meet the old one's log.
            for suffix in ("-wal", "-shm", ""):
                if (part := Path(f"{self.path}{suffix}")).exists():
                    part.rename(f"{kept}{suffix}")
        except OSError as error:
            raise JournalError(
                f"{self.path}: is damaged, and cannot be set aside: {error.strerror}"
            ) from None
        finally:
            self._disconnect()
        self.set_aside, self.states = kept, {}
        self._open()

    def close(self) -> None:
        self._disconnect()
        if self._unlock:
            self._unlock()

    def _open_or_replace(self) -> None:
        try:
            self._open()
        except JournalError as error:
            if not error.damaged:
                raise
            self.start_afresh()
        if self.path and not self.states and not self.set_aside:
            # The last run set a file aside, and ended before it had written its state to this one.
            self.set_aside = max(self.path.parent.glob(_KEPT_AS.format("*")), default=None)

    def _disconnect(self) -> None:
        if self._database:
            self._database.close()
        self._database = None

    def _open(self) -> None:
        try:
            with self._translated():
                rows = self._connect()
            self.states = {key: (float(at_s), json.loads(text)) for key, at_s, text in rows}
        except (ValueError, TypeError):
            raise JournalError(f"{self.path}: its state cannot be read", damaged=True) from None
        except JournalError as error:
            # A damaged file stays open until it is renamed, since closing it would write to it.
            if not error.damaged:
                self._disconnect()
            raise

    def _connect(self) -> list[Any]:
        """Returns the rows of the state table."""
        path = self.path
        if path and not path.exists():
            _create(path)
        size = path.stat().st_size if path else 0
        if path and size == 0:
            raise JournalError(f"{path}: is empty", damaged=True)
        # With no name SQLite keeps a small cache in memory, and the rest in a temporary file of its own.
        database = self._database = sqlite3.connect(path or "", isolation_level=None, timeout=_OPENING_WAIT_S)
        version_of(database, path or "")
        if size <= _CHECKED_UP_TO_BYTES:
            verdict = database.execute("PRAGMA quick_check(1)").fetchone()[0]
            if verdict != "ok":
                raise JournalError(f"{path}: {verdict}", damaged=True)
        migrate(database, path or "")
        database.execute("PRAGMA journal_mode = WAL")
        database.execute(f"PRAGMA synchronous = {'FULL' if self._durable else 'OFF'}")
        database.execute(f"PRAGMA wal_autocheckpoint = {_CHECKPOINT_PAGES}")
        database.execute("UPDATE commands SET outcome = 'in_doubt' WHERE outcome = 'intended'")
        last_id = database.execute("SELECT coalesce(max(id), 0) FROM commands").fetchone()[0]
        self.next_command_id = max(self.next_command_id, last_id + 1)
        # A reader never blocks a writer from here on, so a lock that is met is someone else's writing.
        database.execute("PRAGMA busy_timeout = 100")
        return database.execute("SELECT key, time_s, json FROM state").fetchall()

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise self.explain(error) from None
        except OSError as error:
            raise JournalError(f"{self.path}: {error.strerror}") from None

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
    values: tuple[float | None, ...] = (None,) * 4
    in_words = None
    if isinstance(action, Move):
        values = (action.from_position, action.to_position, None, None)
    elif isinstance(action, Setpoint):
        values = (None, None, action.q_kvar, action.p_pct)
    else:
        in_words = str(action)
    return (
        command.id,
        at_s,
        command.device,
        *values,
        _text(command.reason),
        _text(command.user),
        Outcome.INTENDED,
        in_words,
    )


def _saving_row(until_s: float, saving: EstimatedSaving) -> tuple[object, ...]:
    middle_s = until_s - saving.seconds / 2
    start_s = middle_s // _SAVING_ROW_S * _SAVING_ROW_S
    return (start_s, saving.mode, saving.seconds, *saving.optimised, *saving.baseline)


def _text(text: str | None) -> str | None:
    """Half of a surrogate pair, which JSON allows, would make SQLite refuse the whole batch for ever."""
    return text and text.encode(errors="replace").decode()


def _create(path: Path) -> None:
    """A journal appears whole, so one that is found empty has been cut short."""
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft, isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = MEMORY")
        migrate(database, path)
    draft.rename(path)


def _lock(folder: Path) -> int:
    """Hold the folder for as long as this process lives, however it ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise JournalError(f"{folder}: cannot be used as the state folder: {error.strerror}") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        busy = isinstance(error, BlockingIOError)
        cause = "another voltvar daemon is already running on this state folder" if busy else error.strerror
        raise JournalError(f"{folder}: {cause}") from None
    return descriptor
