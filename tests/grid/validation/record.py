"""Record what OpenDSS gives for validation cases. usage: record.py FOLDER..."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from support.circuits import opendss_snapshot, opendss_voltages

for folder in map(Path, sys.argv[1:]):
    dss = opendss_snapshot(folder / "circuit.dss")
    expected = {
        "tolerance_pu": 1e-6,
        "tolerance_kw": 1e-3,
        "loss_kw": round(dss.Circuit.Losses()[0] / 1e3, 5),
        "voltages_pu": {node: round(pu, 8) for node, pu in opendss_voltages(dss).items()},
    }
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
