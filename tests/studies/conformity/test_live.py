import subprocess
import sys

import numpy as np

from voltvar.studies.conformity.assessment import assess
from voltvar.studies.conformity.live import LiveConformity
from voltvar.studies.conformity.record import read_record
from voltvar.studies.conformity.standards import standard
from voltvar.tables.write import write_csv

START_S = 1_768_435_200
WEEK_S = 7 * 86_400
PRODIST = standard("prodist", 220)


def test_live_indices_are_those_of_the_same_readings_in_a_file(tmp_path):
    random = np.random.default_rng(0)
    volts = np.repeat(random.normal(215, 12, (300, 3)), 10, axis=0) + random.normal(0, 3, (3000, 3))
    volts[random.random(3000) < 0.01] = 0
    rows = [
        (START_S + 60 * minute, *row) for minute, row in enumerate(volts.tolist()) if random.random() < 0.6
    ]
    write_csv(tmp_path / "v.csv", ["time", "va", "vb", "vc"], rows)
    live = LiveConformity(PRODIST)
    for time_s, *phases in rows:
        live.add(time_s, [v / 2.2 for v in phases])
    indices = live.indices(START_S + 3000 * 60)
    assert indices == assess(read_record(tmp_path / "v.csv", 220), PRODIST).worst.indices
    assert 200 < indices.readings < 280


def test_a_refilled_week_slides_on():
    live = LiveConformity(PRODIST)
    for number in [*range(1008), *range(-500, 20)]:
        live.add_ten_minutes(START_S + 600 * number, (90 if number < 31 else 100, None, None))
    full = live.indices(START_S + WEEK_S)
    assert (full.complete, full.conforms, full.counts) == (True, False, ((977, 31, 0),))
    live.add_ten_minutes(START_S + WEEK_S, [100])
    assert live.indices(START_S + WEEK_S + 600).conforms
    assert live.indices(START_S + 3 * WEEK_S).readings == 0


def test_what_the_daemon_imports_needs_no_numpy():
    code = (
        "import sys, voltvar.studies.conformity.live, voltvar.tables.yaml_file; print('numpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
