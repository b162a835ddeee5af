"""What format 2 added to the journal: what the supervisor has learnt, and its estimates of the saving."""

import contextlib
import sqlite3
from pathlib import Path

import pytest

from voltvar.daemon.journal import (
    FILE_NAME,
    Batch,
    EstimatedSaving,
    Journal,
    JournalReader,
    Totals,
    TrialInterval,
)

DAY_S = 86400


def minute(mode):
    return EstimatedSaving(mode, 60, Totals(49, 1, 0, 0.5), Totals(50, 2, 1, 0))


def test_estimates_are_summed_by_mode_over_the_time_asked_for():
    journal = Journal(None)
    for at_s in range(60, 2 * DAY_S + 1, 60):
        journal.write(Batch(savings=[(at_s, minute("auto" if at_s > DAY_S + 3600 else "advisory"))]))
    advisory, auto = journal.reader.estimated_savings(since_s=DAY_S)
    assert advisory == ("advisory", 3600, (60 * 49, 60, 0, 30), (60 * 50, 120, 60, 0))
    assert (auto.seconds, auto.energy_saved_kwh) == (23 * 3600, 23 * 60)
    assert auto.energy_saved_pct == pytest.approx(2)
    assert [each.seconds for each in journal.reader.estimated_savings(until_s=DAY_S)] == [DAY_S]

    journal.prune("t1", 3 * DAY_S, 2)
    assert journal.reader.estimated_savings(until_s=DAY_S) == []


def test_trial_intervals_are_kept_for_the_whole_retention():
    journal = Journal(None)
    kept = [TrialInterval(day * DAY_S, "on", 0, 900, 99, 1, 0) for day in (5, 105, 450)]
    journal.write(Batch(trial_intervals=kept[::-1]))
    journal.prune("t1", 500 * DAY_S, 400)
    assert journal.reader.trial_intervals() == kept[1:]


def test_a_journal_in_format_1_has_no_estimates_until_the_daemon_upgrades_it(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.executescript(Path(__file__).with_name("journal_format_1.sql").read_text())
    with JournalReader.open(tmp_path) as reader:
        assert (reader.learnt(), reader.estimated_savings()) == (None, [])
        assert (reader.trial_intervals(), len(reader.log(kind="command"))) == ([], 3)
    with contextlib.closing(Journal(tmp_path)) as journal:
        journal.write(Batch(learnt=(0, '"first"')))
        journal.write(Batch(learnt=(1, '"second"'), savings=[(60, minute("auto"))]))
    with JournalReader.open(tmp_path) as reader:
        assert (reader.learnt(), reader.estimated_savings()) == ('"second"', [minute("auto")])
