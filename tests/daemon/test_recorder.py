import pytest

from support import sites
from voltvar.control.controller import Controller
from voltvar.control.signals import Reading
from voltvar.daemon.journal import Batch, Journal
from voltvar.daemon.recorder import Recorder


def test_ten_minute_values_are_root_mean_squares_and_an_interruption_voids_its_own():
    point, recorder, batch = Controller(sites.validated(sites.north())).points["t1"], Recorder(), Batch()
    for minute, v_pct in enumerate([90, 110] * 5 + [100] * 9 + [0] + [100] * 11):
        recorder.record(point, Reading(60 * minute, v_pct), 60 * minute, batch)
    assert [(each.time_s, each.a_pct) for each in batch.ten_minutes] == [
        (0, pytest.approx(100.499, abs=0.001)),
        (1200, 100),
    ]


def test_an_excursion_of_one_second_is_kept_and_noise_is_not():
    point, recorder, batch = Controller(sites.validated(sites.north())).points["t1"], Recorder(), Batch()
    for second in range(180):
        v_pct = {70: 108.0, 95: 91.0}.get(second, 100 + 0.1 * (second % 2))
        recorder.record(point, Reading(second, v_pct), second, batch)
    journal = Journal(None)
    journal.write(batch)
    assert journal.reader.extremes("t1", "v_pct") == [("t1", "v_pct", 60, 91, 108)]
    journal.prune("t1", 40 * 86400, retention_days=400)
    assert journal.reader.extremes("t1", "v_pct") == []
