"""`flow` against OpenDSS: recorded small circuits, and the public ones live."""

import json
from pathlib import Path

import pytest

from support.circuits import PUBLIC, opendss_snapshot, opendss_voltages
from voltvar.grid.flow import PowerFlow
from voltvar.grid.read import read_network

FOLDERS = sorted(path.parent for path in (Path(__file__).parent / "validation").glob("*/circuit.dss"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_validation_case_gives_its_expected_output(cli, folder):
    expected = json.loads((folder / "expected.json").read_text())
    result = cli("flow", folder / "circuit.dss", "--json").json
    assert result["voltages_pu"] == pytest.approx(expected["voltages_pu"], abs=expected["tolerance_pu"])
    assert result["loss_kw"] == pytest.approx(expected["loss_kw"], abs=expected["tolerance_kw"])


@pytest.mark.parametrize("name", PUBLIC)
def test_every_node_of_a_public_circuit_agrees_with_opendss_from_a_cold_start(shared, name):
    path = shared / "circuits" / PUBLIC[name]
    dss, network = opendss_snapshot(path), read_network(path)
    expected, solution = opendss_voltages(dss), PowerFlow(network).solve(network.start)
    assert network.node_names == tuple(expected)
    assert abs(solution.magnitudes_pu - list(expected.values())).max() < 1e-6
    assert solution.loss_kw == pytest.approx(dss.Circuit.Losses()[0] / 1e3, rel=1e-4)


def test_flow_takes_the_snapshot_s_side_where_load_jumps_allow_two_solutions(cli, shared, tmp_path):
    path = tmp_path / "light.dss"
    path.write_text(f'Redirect "{shared / "circuits" / PUBLIC["j1"]}"\nSet controlmode=off loadmult=0.6\n')
    expected, found = (
        opendss_voltages(opendss_snapshot(path)),
        cli("flow", path, "--json").json["voltages_pu"],
    )
    assert max(abs(found[node] - pu) for node, pu in expected.items()) < 1e-5
