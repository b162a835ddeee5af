"""Circuits as engineers have them: the right answer, or the cause."""

import csv

import pytest

from voltvar._api.simulate import simulate
from voltvar.grid.flow import PowerFlow
from voltvar.grid.read import read_network

DAY_KWH = 75_771


def moves(path):
    return [row for row in csv.DictReader(path.read_text().splitlines()) if float(row["time_s"]) > 0]


@pytest.mark.parametrize("name", ["storage", "stray_nul", "yearly24"])
def test_it_runs_the_whole_varying_day(cli, failing, name):
    result = cli("simulate", failing / f"{name}.dss", "--step", 1800, "--json").json
    assert [result[side]["load_kwh"] for side in ("stock", "voltvar")] == pytest.approx(
        [DAY_KWH] * 2, rel=2e-3
    )
    assert result["plan_pct"] == 100


def test_law_follows_a_yearly_shape_of_one_day(cli, failing):
    assert "of 75,7" in cli("law", failing / "yearly24.dss").out


def test_a_three_wire_feeder_is_judged_line_to_line(cli, failing):
    circuit = failing / "open_delta.dss"
    result = simulate(circuit, step_s=300)
    assert result.stock["out_of_band_kwh"] == result.voltvar["out_of_band_kwh"] == 0
    assert result.voltvar["tap_operations"] <= 2 * result.stock["tap_operations"]
    assert cli("plan", circuit, "--json").json["feasible"]
    flow = cli("flow", circuit, "--json").json
    assert flow["customers_pu"]["l"] == pytest.approx([0.99] * 3, abs=0.002)
    assert flow["lowest"]["voltage_pu"] > 0.97


@pytest.mark.parametrize(
    ("name", "cause"), [("disabled_regcontrol", "disabled"), ("locked_tap", "maxtapchange=0")]
)
def test_a_tap_that_its_control_may_not_move_stays(cli, failing, tmp_path, name, cause):
    circuit, actions = failing / f"{name}.dss", tmp_path / "actions.csv"
    result = cli("simulate", circuit, "--step", 1800, "--actions", actions, "--json").json
    assert result["voltvar"]["tap_operations"] == len(moves(actions)) == 0
    assert cause in cli("init", circuit, "-o", tmp_path / "site.yaml").err
    assert cli("plan", circuit, "--json").json["moves"] == 0


def test_once_unlocked_its_moves_are_counted(cli, failing, tmp_path):
    site, actions = tmp_path / "site.yaml", tmp_path / "actions.csv"
    cli("init", failing / "disabled_regcontrol.dss", "-o", site)
    site.write_text(site.read_text().replace("locked: true", "locked: false"))
    result = cli("simulate", site, "--step", 1800, "--actions", actions, "--json").json
    assert result["voltvar"]["tap_operations"] == len(moves(actions)) > 0


def test_compensation_by_impedance_is_carried_over(failing):
    result = simulate(failing / "ldc_z.dss", step_s=300, relays_only=True)
    assert result.voltvar["out_of_band_kwh"] == 0
    assert result.voltvar["tap_operations"] == pytest.approx(result.stock["tap_operations"], abs=2)


def test_phases_may_ride_on_any_node_number(cli, failing):
    flow = cli("flow", failing / "node_numbers.dss", "--json").json
    assert (flow["warnings"], flow["lowest"]["voltage_pu"]) == ([], pytest.approx(0.9722, abs=1e-4))


def test_every_command_names_a_load_on_a_wrong_base(cli, failing, tmp_path):
    circuit, site = failing / "wrong_lv_base.dss", tmp_path / "site.yaml"
    for arguments in (
        *((command, circuit) for command in ("flow", "plan", "law", "allocate")),
        ("init", circuit, "-o", site),
        ("check", site),
        ("plant", site, "--duration", 0),
        ("simulate", site, "--step", 3600),
    ):
        shown = cli(*arguments)
        assert "house is rated 0.24 kV" in shown.err + shown.out, arguments
        assert shown.status == 0, arguments


def test_a_load_on_a_wrong_base_is_not_chased(failing):
    result = simulate(failing / "wrong_lv_base.dss", step_s=300)
    assert result.voltvar["out_of_band_kwh"] == pytest.approx(result.stock["out_of_band_kwh"], abs=1)
    assert result.to_dict()["mean_voltage_pct"]["voltvar"] > 100


@pytest.mark.parametrize(
    ("extra", "told"),
    [
        ("New Load.lost bus1=nowhere kv=12.47 kw=10", "no path to the source: lost"),
        ("New Load.odd bus1=b1.1 phases=1 kv=12.47 kw=10", "which fits their voltage: odd"),
        ("Edit Load.l2 kw=8000", "far outside the limits; the worst is l2"),
        (
            "New Transformer.r buses=[b2 b3] kvs=[12.47 12.47] kvas=[5000 5000] xhl=1\n"
            "New RegControl.r transformer=r winding=2 ptratio=60\nNew Line.bypass bus1=b2 bus2=b3 switch=yes",
            "shorts the regulator r",
        ),
    ],
)
def test_the_model_is_checked(variant, extra, told):
    assert any(told in warning for warning in read_network(variant(extra)).warnings)


def test_a_sound_model_gets_no_warning(variant):
    assert read_network(variant("")).warnings == ()


def test_an_element_that_voltvar_has_no_model_of_is_held_as_opendss_solves_it(variant):
    network = read_network(variant("New IndMach012.motor bus1=b2 kv=12.47 kw=400 kva=500"))
    assert "indmach012.motor" in network.warnings[0]
    assert PowerFlow(network).solve(network.start).voltages == pytest.approx(network.snapshot_v, rel=3e-4)


@pytest.mark.parametrize(
    ("name", "text", "told"),
    [
        ("two_bus.m", None, "MATPOWER"),
        ("feeder.xml", '<?xml version="1.0"?>\n<rdf:RDF xmlns:cim="cim16#">', "CIM"),
        ("feeder.glm", "module powerflow {\n}\nobject node {\n name n1;\n}", "GridLAB-D"),
        ("feeder.json", '{"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}', "pandapower"),
        ("renamed.dss", "object overhead_line {\n}", "GridLAB-D"),
    ],
)
@pytest.mark.parametrize("command", ["flow", "simulate"])
def test_another_tools_file_is_named(cli, failing, tmp_path, command, name, text, told):
    path = tmp_path / name if text else failing / name
    if text:
        path.write_text(text)
    shown = cli(command, path)
    assert shown.status == 2 and told in shown.err and "OpenDSS master file" in shown.err
