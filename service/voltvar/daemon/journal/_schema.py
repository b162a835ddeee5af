"""The journal's tables. Times are seconds since 1970."""

import sqlite3
from pathlib import Path
from typing import Literal, NamedTuple

from voltvar.errors import InputError
from voltvar.supervisor.messages import Totals

FILE_NAME = "journal.sqlite"

# Each script takes a file from the version before it to its own. A released one never changes.
_MIGRATIONS = (
    """
    CREATE TABLE commands (
        id INTEGER PRIMARY KEY, time_s REAL NOT NULL, device TEXT NOT NULL,
        from_position INTEGER, to_position INTEGER, q_kvar REAL, p_pct REAL,
        reason TEXT NOT NULL, user TEXT, outcome TEXT NOT NULL
    );
    CREATE INDEX commands_by_time ON commands (time_s);
    CREATE INDEX commands_kept ON commands (time_s) WHERE to_position IS NOT NULL OR user IS NOT NULL;
    CREATE INDEX commands_intended ON commands (id) WHERE outcome = 'intended';
    CREATE TABLE events (
        id INTEGER PRIMARY KEY, time_s REAL NOT NULL, kind TEXT NOT NULL, device TEXT,
        text TEXT NOT NULL, user TEXT
    );
    CREATE INDEX events_by_time ON events (time_s);
    CREATE TABLE state (key TEXT PRIMARY KEY, time_s REAL NOT NULL, json TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE minutes (
        meter TEXT NOT NULL, time_s REAL NOT NULL, v_pct REAL NOT NULL, i_a REAL, p_kw REAL, q_kvar REAL,
        position INTEGER, wanted_pct REAL, planned INTEGER NOT NULL, PRIMARY KEY (meter, time_s)
    ) WITHOUT ROWID;
    CREATE TABLE ten_minutes (
        meter TEXT NOT NULL, time_s REAL NOT NULL, a_pct REAL NOT NULL, b_pct REAL, c_pct REAL,
        PRIMARY KEY (meter, time_s)
    ) WITHOUT ROWID;
    """,
    """
    ALTER TABLE commands ADD COLUMN action TEXT;
    CREATE TABLE trial_intervals (
        time_s REAL PRIMARY KEY, state TEXT NOT NULL, block_start_s REAL NOT NULL, p_kw REAL, v_pct REAL,
        operations INTEGER NOT NULL, out_of_limits_pct REAL, why TEXT
    ) WITHOUT ROWID;
    CREATE TABLE extremes (
        meter TEXT NOT NULL, quantity TEXT NOT NULL, time_s REAL NOT NULL, low REAL NOT NULL,
        high REAL NOT NULL, PRIMARY KEY (meter, quantity, time_s)
    ) WITHOUT ROWID;
    CREATE TABLE learnt (key TEXT PRIMARY KEY, time_s REAL NOT NULL, json TEXT NOT NULL);
    CREATE TABLE estimated_savings (
        time_s REAL NOT NULL, mode TEXT NOT NULL, seconds REAL NOT NULL,
        energy_kwh REAL NOT NULL, loss_kwh REAL NOT NULL,
        operations INTEGER NOT NULL, out_of_band_kwh REAL NOT NULL,
        baseline_energy_kwh REAL NOT NULL, baseline_loss_kwh REAL NOT NULL,
        baseline_operations INTEGER NOT NULL, baseline_out_of_band_kwh REAL NOT NULL,
        PRIMARY KEY (time_s, mode)
    ) WITHOUT ROWID;
    """,
)
VERSION = len(_MIGRATIONS)

SAVING_SUMS = (
    "seconds",
    *Totals._fields,
    *(f"baseline_{name}" for name in Totals._fields),
)
"""The columns of `estimated_savings` that add up."""

SITE_QUANTITIES = ("lowest_pct", "highest_pct", "load_kw", "loss_kw")
"""The fields of the supervisor's estimate that `extremes` keeps."""


class TenMinutes(NamedTuple):
    """Each phase's root mean square, in percent of nominal, over the ten minutes that start at `time_s`."""

    meter: str
    time_s: float
    a_pct: float
    b_pct: float | None = None
    c_pct: float | None = None


class Extremes(NamedTuple):
    """The range of a quantity in the minute that starts at `time_s`. The site as a whole is the meter ""."""

    meter: str
    quantity: str
    time_s: float
    low: float
    high: float


class TrialInterval(NamedTuple):
    """The ten minutes that start at `time_s`, during an on and off trial."""

    time_s: float
    state: Literal["on", "off", "interrupted"]
    block_start_s: float
    """When this stretch of on or of off began."""
    p_kw: float | None
    """The mean at the substation."""
    v_pct: float | None
    """The mean of the feeder's meters."""
    operations: int
    out_of_limits_pct: float | None
    """The share of the meters' time outside the limits."""
    why: str | None = None
    """The cause of an interruption."""


def version_of(database: sqlite3.Connection, path: Path | str) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        raise InputError(f"is in format {version}, from a later release; this one reads {VERSION}", file=path)
    return version


def migrate(database: sqlite3.Connection, path: Path | str) -> None:
    for version in range(version_of(database, path), VERSION):
        database.executescript(f"BEGIN; {_MIGRATIONS[version]} PRAGMA user_version = {version + 1}; COMMIT;")
