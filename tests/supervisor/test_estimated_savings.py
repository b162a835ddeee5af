"""What the journal says was saved, or would have been, against separate runs of the plant."""

import pytest

from support.feeder import Loop, site_of, write_feeder
from voltvar.control.orders import Order

HOURS = 3


def run(circuit, mode):
    site = site_of(circuit, plant={"step_s": 60, "start_hour": 16}, objective="energy", retuning="off")
    loop = Loop(site.model_copy(update={"mode": "auto" if mode == "relays" else mode}))
    if mode == "relays":
        loop._lockstep._advise = None
    if mode == "advisory":
        # With no further heartbeat, the regulator goes back to its own control.
        loop.plant.heartbeat("reg")
    loop.run(HOURS * 3600)
    loop.station.flush()
    return loop


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    path = tmp_path_factory.mktemp("savings") / "small.dss"
    circuit = write_feeder(path, extra="BatchEdit Load..* model=4 cvrwatts=0.8 cvrvars=3 vminpu=0.7")
    return {mode: run(circuit, mode) for mode in ("advisory", "auto", "relays")}


def energy_kwh(loop):
    return loop.plant.scorer.score.load_kwh + loop.plant.scorer.score.loss_kwh


@pytest.mark.parametrize(("mode", "baseline"), [("advisory", "advisory"), ("auto", "relays")])
def test_the_estimated_saving_is_within_a_quarter_of_the_true_one(runs, mode, baseline):
    true_pct = 100 * (1 - energy_kwh(runs["auto"]) / energy_kwh(runs[baseline]))
    (saving,) = runs[mode].station.journal.reader.estimated_savings()
    assert (saving.mode, saving.seconds) == (mode, pytest.approx(HOURS * 3600, abs=300))
    assert true_pct > 1
    assert saving.energy_saved_pct == pytest.approx(true_pct, rel=0.25)


def test_the_side_that_happened_has_the_plants_own_figures(runs):
    for mode, side in (("advisory", "baseline"), ("auto", "optimised")):
        (saving,) = runs[mode].station.journal.reader.estimated_savings()
        totals, score = getattr(saving, side), runs[mode].plant.scorer.score
        assert (totals.energy_kwh, totals.loss_kwh) == pytest.approx(
            (energy_kwh(runs[mode]), score.loss_kwh), rel=0.03
        )
        assert totals.operations == pytest.approx(score.tap_operations + score.capacitor_operations, abs=1)
    assert not runs["advisory"].station.journal.reader.log(kind="command")


def test_nothing_is_credited_while_an_operator_has_the_site_in_manual(tmp_path):
    loop = Loop(site_of(write_feeder(tmp_path / "small.dss")))
    loop.station.order(Order("mode", "operator", mode="manual"))
    loop.run(300)
    assert loop.station.journal.reader.estimated_savings() == []
