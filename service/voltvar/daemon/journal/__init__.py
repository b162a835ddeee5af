"""The journal: commands, events, lasting state and voltage records, in one SQLite file."""

from voltvar.daemon.journal._reader import Entry, JournalReader
from voltvar.daemon.journal._schema import FILE_NAME, VERSION, TenMinutes
from voltvar.daemon.journal._writer import Batch, Journal, JournalError
from voltvar.supervisor.messages import Minute

__all__ = [
    "FILE_NAME",
    "VERSION",
    "Batch",
    "Entry",
    "Journal",
    "JournalError",
    "JournalReader",
    "Minute",
    "TenMinutes",
]
