"""The figures that were checked for the published cases."""

from dataclasses import replace

import numpy as np
import pytest

from voltvar.grid.flow import PowerFlow
from voltvar.grid.topology import Layouts
from voltvar.optimize.schedule.bound import certify
from voltvar.optimize.schedule.exact import plan_exact
from voltvar.optimize.schedule.fast import plan_fast
from voltvar.optimize.schedule.problem import tripped
from voltvar.optimize.schedule.read import read_problem

FEEDER14 = [
    # load, lowest limit, states, (tap, modules, modules), kW, loss cost, lowest voltage after a trip
    (50, 0.93, 2, (8, 2, 5), 748, 2.3988, None),
    (100, 0.93, 2, (8, 6, 6), 1541, 10.3456, 0.9431),
    (100, 0.95, 1, (8, 6, 6), 1541, 10.3456, 0.9431),
    (100, 0.95, 2, (10, 6, 6), 1331, 10.4195, 0.9516),
]


@pytest.mark.parametrize("planner", [plan_fast, plan_exact])
@pytest.mark.parametrize(("load", "lowest", "states", "setting", "kw", "cost", "after_trip"), FEEDER14)
def test_feeder14_optimum(cases, planner, load, lowest, states, setting, kw, cost, after_trip):
    plan = planner(
        replace(read_problem(cases / "feeder14", load), voltage_limits_pu=(lowest, 1.05), states=states)
    )
    (period,) = plan.periods
    assert (period.setting, plan.violations) == (setting, ())
    assert period.normal.point.generator_kw[0] == pytest.approx(kw, abs=1)
    assert plan.loss_cost == pytest.approx(cost, abs=2e-4)
    assert after_trip is None or plan.voltage_range_pu(period.after_trip)[0] == pytest.approx(
        after_trip, abs=1e-4
    )
    assert plan.cone_slack_pct < 0.006 if planner is plan_exact else plan.cone_slack_pct is None


def test_feeder42_planned_for_one_state_is_low_after_a_trip(cases):
    plan = plan_fast(replace(read_problem(cases / "feeder42", 100), states=1))
    (period,) = plan.periods
    assert period.setting[:9] == (2, 2, 5, 4, 6, 6, 1, 1, 6)
    assert period.normal.generator_kva == pytest.approx([5724.62 + 1796.86j, 5780.72 + 1607.26j], abs=1)
    assert plan.loss_cost == pytest.approx(28.71, abs=0.005)
    nodes = np.flatnonzero(period.after_trip.magnitudes_pu < 0.93)
    assert {plan.problem.network.node_names[node].split(".")[0] for node in nodes} == {"23", "27"}


def test_feeder42_planned_for_two_states_switches_over_and_raises_reg1(cli, cases):
    result = cli("plan", cases / "feeder42", "--load", 100, "--json").json
    (period,) = result["periods"]
    assert (period["closed"]["sw6"], period["closed"]["sw7"], period["taps"]["reg1"]) == (True, False, 7)
    assert period["tripped"]["lowest_pu"] >= 0.93
    assert result["loss_cost"] == pytest.approx(33.13, rel=0.005)


def test_feeder42_day_beats_the_published_and_the_coarse_schedule(cases):
    plan = plan_fast(read_problem(cases / "feeder42"))
    assert plan.violations == ()
    assert plan.loss_cost + 0.05 * plan.moves <= min(310.37, 312.62)


@pytest.fixture(scope="module")
def day136(cases):
    return plan_fast(read_problem(cases / "feeder136"))


def test_feeder136_day_beats_the_plain_and_the_published_schedule(day136):
    assert day136.violations == ()
    assert day136.loss_cost + 0.05 * day136.moves <= min(234.4, 233.71 + 0.05 * 12)
    # 233.12 is what a switching schedule reaches when its capacitors need not come in whole modules.
    assert 233.12 < day136.loss_cost <= 233.71


def test_feeder136_day_is_certified_within_one_percent(day136):
    certificate = certify(day136, time_limit_s=1000)
    assert 0 < certificate.gap_pct <= 1
    assert certificate.lower_bound < day136.objective


def test_four_of_feeder136_s_32_layouts_survive_a_trip_at_peak(cases):
    network = read_problem(cases / "feeder136", 100).network
    flow, layouts = PowerFlow(network), Layouts(network).around(network.start.closed, 100)
    point = tripped(replace(network.start, taps=np.array([7.0]), steps=np.array([4.0, 1, 4, 2])))
    solutions = [flow.solve(replace(point, closed=closed)) for closed in layouts]
    assert (len(layouts), sum(each.magnitudes_pu.min() >= 0.93 for each in solutions)) == (32, 4)
