import json
import subprocess
import sys

import pytest

from support import sites
from support.feeder import site_of, write_feeder
from voltvar_sim.day import Day

UNGROUNDED = "New Capacitor.wye bus1=e bus2=e.4.4.4 kv=12.47 kvar=300"


def operations(score):
    return score["tap_operations"] + score["capacitor_operations"]


@pytest.mark.parametrize(("day", "step"), [("ieee123", ("--step", "30")), ("ieee34", ())])
def test_a_day_beats_the_stock_controls_and_the_referee_agrees(cli, shared, tmp_path, day, step):
    circuit, actions = shared / "days" / f"{day}.dss", tmp_path / "actions.csv"

    def referee(*flags):
        command = [sys.executable, shared / "tools" / "score.py", circuit, *step, *flags]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    simulated = cli("simulate", circuit, *step, "--actions", actions, "--json").json
    ours, stock = referee("--actions", actions), referee()

    assert simulated["stock"] == pytest.approx(stock, rel=1e-3)
    assert simulated["voltvar"].keys() == ours.keys()
    assert all(simulated["voltvar"][key] == ours[key] for key in ("tap_operations", "capacitor_operations"))
    assert simulated["voltvar"]["loss_kwh"] == pytest.approx(ours["loss_kwh"], rel=0.005)
    assert operations(ours) <= 0.25 * operations(stock)
    assert ours["out_of_band_kwh"] <= max(0.15 * stock["out_of_band_kwh"], 0.0002 * ours["load_kwh"])
    assert ours["loss_kwh"] <= 0.96 * stock["loss_kwh"]
    assert ours["pv_kwh"] >= 0.99 * stock["pv_kwh"]


def test_the_report_compares_five_kinds_of_control_and_a_run_repeats_exactly(cli, tmp_path):
    circuit, report = write_feeder(tmp_path / "small.dss"), tmp_path / "report.html"
    first = cli("simulate", circuit, "--step", 300, "--report", report, "--json").json
    assert first.keys() >= {"stock", "widened", "volt_var", "relays", "voltvar"}
    assert operations(first["widened"]) < operations(first["stock"])
    assert first["voltvar"]["loss_kwh"] < first["relays"]["loss_kwh"]
    assert "Stock, local volt-var" in report.read_text()
    assert cli("simulate", circuit, "--step", 300, "--json").json["voltvar"] == first["voltvar"]


def test_it_warns_where_long_steps_may_have_put_customers_out_of_band(cli, tmp_path):
    cli("example", tmp_path)
    shown = cli("simulate", tmp_path / "truth.dss", "--objective", "energy", "--days", 1, "--step", 3600)
    assert "a step or two late" in shown.err


def test_a_site_with_no_circuit_is_simulated_on_a_made_up_one(cli):
    shown = cli("simulate", sites.NORTH, "--step", 60)
    assert shown.status == 0
    assert "Stock controls" in shown.out and "voltvar" in shown.out


def test_a_bank_that_starts_with_its_terminal_open_is_closed_and_counted(cli, tmp_path):
    extra = "Edit Capacitor.bank states=[1 1]\nOpen Capacitor.bank 1\nEdit PVSystem.sun kva=20 pmpp=20"
    circuit, actions = write_feeder(tmp_path / "small.dss", extra=extra), tmp_path / "a.csv"
    ours = cli("simulate", circuit, "--step", 600, "--json", "--actions", actions).json["voltvar"]
    assert ours["capacitor_operations"] == actions.read_text().count("Capacitor.bank") - 1 > 0


def test_opening_an_ungrounded_bank_changes_the_solution(tmp_path):
    plant = Day(site_of(write_feeder(tmp_path / "small.dss", extra=UNGROUNDED))).plant
    plant.advance()
    before_kvar = plant.meters.by_id["head"].values["q_kvar"]
    plant.move("wye", -1)
    plant.advance()
    assert plant.meters.by_id["head"].values["q_kvar"] - before_kvar == pytest.approx(300, rel=0.15)


def test_a_model_that_does_not_fit_the_plant_is_reported(cli, tmp_path):
    circuit, site = write_feeder(tmp_path / "small.dss"), tmp_path / "site.yaml"
    cli("init", circuit, "-o", site)
    data = sites.read(site)
    data["supervisor"]["circuit"] = str(write_feeder(tmp_path / "model.dss", impedance=4))
    assert "the supervisor gave no plan" in cli("simulate", sites.write(site, data), "--step", 1800).err


def test_loads_on_an_island_of_a_real_feeder_do_not_spoil_its_totals(cli, shared):
    circuit = shared / "circuits" / "bdgd" / "ULAS628" / "Master_ULAS628_DU.dss"
    score = cli("simulate", circuit, "--step", 3600, "--json").json["voltvar"]
    assert 0 < score["loss_kwh"] < 0.1 * score["load_kwh"]


@pytest.mark.parametrize("flags", [("--step", 0), ("--step", "nan"), ("--actions", "absent/a.csv")])
def test_a_bad_argument_is_refused_before_the_run(cli, flags):
    assert cli("simulate", sites.NORTH, *flags).status == 2
