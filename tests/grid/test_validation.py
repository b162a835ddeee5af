"""`flow` against OpenDSS: recorded small circuits, and the public ones live."""

import json
from pathlib import Path

import pytest

from support.circuits import PUBLIC, opendss_snapshot, opendss_voltages

FOLDERS = sorted(path.parent for path in (Path(__file__).parent / "validation").glob("*/circuit.dss"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_validation_case_gives_its_expected_output(cli, folder):
    expected = json.loads((folder / "expected.json").read_text())
    result = cli("flow", folder / "circuit.dss", "--json").json
    assert result["voltages_pu"] == pytest.approx(expected["voltages_pu"], abs=expected["tolerance_pu"])
    assert result["loss_kw"] == pytest.approx(expected["loss_kw"], abs=expected["tolerance_kw"])


@pytest.mark.parametrize("name", PUBLIC)
def test_every_node_of_a_public_circuit_agrees_with_opendss(cli, shared, name):
    path = shared / "circuits" / PUBLIC[name]
    dss = opendss_snapshot(path)
    expected, result = opendss_voltages(dss), cli("flow", path, "--json").json
    assert result["voltages_pu"].keys() == expected.keys()
    assert max(abs(result["voltages_pu"][node] - pu) for node, pu in expected.items()) < 1e-5
    assert result["loss_kw"] == pytest.approx(dss.Circuit.Losses()[0] / 1e3, rel=1e-4)
