"""What `simulate` and `plan` conclude."""

import pytest

from support.feeder import write_feeder
from voltvar._api.simulate import simulate


def test_saving_losses_at_the_cost_of_energy_is_told_and_the_energy_objective_does_not(failing):
    losses = simulate(failing / "cvr.dss", step_s=600)
    assert losses.voltvar["loss_kwh"] < losses.stock["loss_kwh"] and losses.energy_saved_kwh < 0
    assert "more energy" in losses.conclusion[0] and "--objective energy" in losses.warnings[-1]
    assert simulate(failing / "cvr.dss", step_s=600, objective="energy").energy_saved_kwh == 0


def test_given_a_regulator_the_energy_objective_draws_less(variant):
    """The bank of cvr.dss is best left open, as its own control leaves it, so nothing there can draw less."""
    circuit = variant("BatchEdit Load..* model=4 cvrwatts=0.8 cvrvars=3")
    assert simulate(circuit, step_s=900, objective="energy").energy_saved_pct > 1


def test_operations_against_energy_are_told_in_money(cli, failing):
    flags = ("--step", 300, "--price", 0.2, "--operation-price", 0.05)
    result = cli("simulate", failing / "plain_ltc.dss", *flags, "--json").json
    ours, stock = result["voltvar"], result["stock"]
    wear = 0.05 * (ours["tap_operations"] - stock["tap_operations"])
    assert result["money_saved"] == pytest.approx(
        0.2 * (stock["energy_kwh"] - ours["energy_kwh"]) - wear, abs=0.03
    )
    assert f"{abs(result['money_saved']):.2f} in all" in result["conclusion"][2]


def test_a_cvr_factor_that_the_simulated_loads_lack_is_told_of(failing):
    result = simulate(failing / "plain_ltc.dss", step_s=900, objective="energy", cvr_factor=0.7)
    assert any("only steers the supervisor" in warning for warning in result.warnings)


def test_the_saving_is_split_by_cause_beside_the_stock_controls_set_lower(tmp_path):
    circuit = write_feeder(
        tmp_path / "small.dss", impedance=0.4, extra="BatchEdit Load..* model=4 cvrwatts=0.8"
    )
    result = simulate(circuit, step_s=3600, objective="energy", baselines=True)
    figures = result.to_dict()
    assert len(figures["causes"]) == 3 and "generators" in figures["causes"][-1]["cause"]
    assert sum(each["energy_saved_kwh"] for each in figures["causes"]) == pytest.approx(
        result.energy_saved_kwh, abs=0.2
    )
    assert figures["lowered"]["energy_kwh"] < result.stock["energy_kwh"]
    assert figures["lowered"]["out_of_band_kwh"] <= max(
        1.01 * result.stock["out_of_band_kwh"], 2e-4 * result.stock["load_kwh"]
    )
    result.write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text().partition("<body>")[2]
    assert page.index("Over one day") < page.index("Inputs") < page.index("pvsystem.sun")


def test_a_plan_ends_with_its_verdict_against_the_circuits_own_controls(cli, failing):
    circuit = failing / "plain_ltc.dss"
    baseline, stock = (
        cli("plan", circuit, "--json").json["baseline"],
        simulate(circuit, step_s=300, relays_only=True).stock,
    )
    assert baseline["loss_kwh"] == pytest.approx(stock["loss_kwh"], rel=0.005)
    assert baseline["moves"] == pytest.approx(stock["tap_operations"], abs=1)
    assert "Against the circuit's own controls" in "".join(cli("plan", circuit).out.splitlines()[-3:])


def test_the_baseline_of_a_case_is_its_own_power_flow(cli, cases):
    plan, flow = (
        cli(command, cases / "feeder14", "--load", 80, "--json").json for command in ("plan", "flow")
    )
    assert plan["baseline"]["loss_kwh"] == pytest.approx(flow["loss_kw"])
