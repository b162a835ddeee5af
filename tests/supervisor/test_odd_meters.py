"""A meter that the others contradict is set aside. Many of them mean that the model is wrong."""

import pytest

from support.feeder import Loop, site_of, write_feeder
from voltvar_sim.disturbances import Disturbance, Disturbances


@pytest.fixture
def loop(tmp_path):
    loop = Loop(site_of(write_feeder(tmp_path / "small.dss"), plant={"start_hour": 19}))
    loop.run(300)
    return loop


def miscalibrate(loop, **gains):
    trouble = Disturbances(loop.plant)
    for name, gain in gains.items():
        trouble.begin(Disturbance(kind="gain", device=name, value=gain, duration_s=0))
    return trouble


@pytest.mark.parametrize(
    ("meter", "gain"), [("end_e", 0.93), ("end_e", 1.04), ("head", 1.05), ("head", 0.02)]
)
def test_one_odd_meter_is_named_and_changes_neither_the_plan_nor_the_estimate(loop, meter, gain):
    trouble = miscalibrate(loop, **{meter: gain})
    loop.run(150)
    supervision, true_pct = loop.station.supervision, 100 * loop.plant.scorer.load_voltages_pu()
    assert (list(supervision.latest.odd_meters), supervision.outcomes["disagreed"]) == ([meter], 0)
    assert loop.station.journal.reader.log(text=f"odd_meter raised: {meter} is set aside")
    estimate = supervision.latest.estimate
    assert [estimate.lowest_pct, estimate.highest_pct] == pytest.approx(
        [true_pct.min(), true_pct.max()], abs=0.3
    )

    trouble.advance()
    loop.run(120)
    assert "odd_meter" not in loop.alarms()


def test_a_model_that_two_meters_contradict_withdraws_its_plan_until_it_agrees_again(loop):
    trouble = miscalibrate(loop, end_e=0.93, head=1.06)
    loop.run(120)
    assert (loop.station.controller.plan, "supervisor_disagrees" in loop.alarms()) == (None, True)
    trouble.advance()
    loop.run(180)
    assert loop.station.controller.plan and "supervisor_disagrees" not in loop.alarms()
