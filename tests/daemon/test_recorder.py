import pytest

from support import sites
from voltvar.control.controller import Controller
from voltvar.control.signals import Reading
from voltvar.daemon.journal import Batch
from voltvar.daemon.recorder import Recorder


def test_ten_minute_values_are_root_mean_squares_and_an_interruption_voids_its_own():
    point, recorder, batch = Controller(sites.validated(sites.north())).points["t1"], Recorder(), Batch()
    for minute, v_pct in enumerate([90, 110] * 5 + [100] * 9 + [0] + [100] * 11):
        recorder.record(point, Reading(60 * minute, v_pct), 60 * minute, batch)
    assert [(each.time_s, each.a_pct) for each in batch.ten_minutes] == [
        (0, pytest.approx(100.499, abs=0.001)),
        (1200, 100),
    ]
