"""A plant that differs from its model, and meters that are imperfect."""

import json
import subprocess
import sys
from datetime import datetime

import numpy as np
import pytest

from support.feeder import site_of, write_feeder
from voltvar._api.simulate import simulate
from voltvar_sim import score
from voltvar_sim.day import Day


@pytest.fixture
def circuit(tmp_path):
    return write_feeder(
        tmp_path / "small.dss",
        extra="".join(
            f"New Line.x{n} bus1=e bus2=x{n} linecode=wire\nNew Load.x{n} bus1=x{n} kv=12.47 kw=50 "
            "daily=load\n"
            for n in range(4)
        ),
    )


def heard(plant, topic, steps):
    """Each message on a topic, with the time at which it came and the time that it is stamped with."""
    found = []
    for _ in range(steps):
        now_s = plant.advance()
        if message := dict(plant.messages()).get(topic):
            found.append((now_s, datetime.fromisoformat(message["time"]).timestamp(), message))
    return found


def test_a_gain_error_is_fixed_seeded_and_within_its_class(circuit):
    def errors_pct(seed):
        plant = Day(site_of(circuit, plant={"gain_error_pct": 0.2, "noise_pct": 0, "seed": seed})).plant
        rows = []
        for _ in range(2):
            plant.advance()
            meters = plant.meters.by_id.values()
            rows.append([1e4 * m.values["v_kv"] / m.spec.nominal_kv / m.true_pct - 100 for m in meters])
        assert rows[0] == pytest.approx(rows[1], abs=1e-3)
        return np.array(rows[0])

    assert 0.02 < abs(errors_pct(1)).max() <= 0.2
    assert (errors_pct(1) == errors_pct(1)).all() and (errors_pct(1) != errors_pct(2)).all()


def test_meters_report_at_their_period_and_late(circuit):
    plant = Day(site_of(circuit, plant={"step_s": 10, "report_every_s": 60, "meter_delay_s": 20})).plant
    came_s, stamped_s, _ = zip(*heard(plant, "small/head", 40)[1:], strict=True)
    assert set(np.diff(came_s)) == {60} and set(np.subtract(came_s, stamped_s)) == {20}


def test_the_controller_still_regulates_on_slow_meters(circuit):
    result = simulate(circuit, step_s=150, report_every_s=300, meter_delay_s=150, relays_only=True)
    assert result.voltvar["tap_operations"] > 5 and not any("locked" in text for text in result.warnings)


def test_a_smart_meter_sends_late_means_and_misses_some(circuit):
    site = site_of(circuit, plant={"step_s": 60})
    spec, plant = site.bellwethers[0], Day(site).plant
    found = heard(plant, spec.measurements.topic, 1440)
    assert 80 <= len(found) < 95
    assert all(stamped_s % 900 == 0 and 120 <= came_s - stamped_s <= 660 for came_s, stamped_s, _ in found)
    assert all(0.85 < message["v_kv"] / spec.nominal_kv < 1.1 for _, _, message in found)


def test_with_a_model_the_site_knows_only_that(circuit, tmp_path):
    truth = tmp_path / "truth.dss"
    truth.write_text(f"Redirect {circuit.name}\nNew PVSystem.roof bus1=d kv=12.47 kva=300 pmpp=300 daily=sun")
    result = simulate(truth, model=circuit, step_s=1800, keep_actions=True)
    result.write_actions(tmp_path / "actions.csv")
    written = (tmp_path / "actions.csv").read_text()
    assert "PVSystem.sun" in written and "roof" not in written
    assert result.to_dict()["generators_kwh"]["pvsystem.roof"]["voltvar"] > 500


def test_the_trace_of_a_long_run_is_thinned_and_keeps_its_extremes(circuit, monkeypatch):
    whole = score.score_own_controls(circuit, 300).trace
    monkeypatch.setattr(score, "_MOST_MOMENTS", 64)
    thinned = score.score_own_controls(circuit, 300).trace
    assert len(thinned) < 64 and thinned[-1].energy_kwh == whole[-1].energy_kwh
    assert min(moment.lowest_pct for moment in thinned) == min(moment.lowest_pct for moment in whole)


def test_the_referee_agrees_on_two_days_of_a_feeder_that_differs_from_its_model(shared, tmp_path):
    model, actions = shared / "circuits" / "ieee" / "34Bus" / "ieee34Mod1.dss", tmp_path / "actions.csv"

    def tool(name, *arguments):
        command = [sys.executable, shared / "tools" / name, *map(str, arguments)]
        return subprocess.run(command, capture_output=True, check=True).stdout

    tool("make_weeks.py", model, tmp_path, "--days", 2, "--rooftop", 0.3)
    truth = tmp_path / "truth.dss"
    result = simulate(
        truth, model=model, days=2, step_s=1800, objective="energy", cvr_factor=0.7, keep_actions=True
    )
    result.write_actions(actions)
    for ours, flags in ((result.stock, ()), (result.voltvar, ("--actions", actions))):
        assert ours == pytest.approx(
            json.loads(tool("score.py", truth, "--days", 2, "--step", 1800, *flags)), rel=1e-3
        )
