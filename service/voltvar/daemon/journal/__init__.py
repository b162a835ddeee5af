"""The journal: commands, events, lasting state and voltage records, in one SQLite file."""

from voltvar.daemon.journal._reader import Entry, JournalReader
from voltvar.daemon.journal._schema import (
    FILE_NAME,
    SITE_QUANTITIES,
    VERSION,
    Extremes,
    TenMinutes,
    TrialInterval,
)
from voltvar.daemon.journal._writer import Batch, Journal, JournalError
from voltvar.supervisor.messages import EstimatedSaving, Minute, Totals

__all__ = [
    "FILE_NAME",
    "SITE_QUANTITIES",
    "VERSION",
    "Batch",
    "Entry",
    "EstimatedSaving",
    "Extremes",
    "Journal",
    "JournalError",
    "JournalReader",
    "Minute",
    "TenMinutes",
    "Totals",
    "TrialInterval",
]
