from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from support.feeders import random_case, tight_case, write_case
from voltvar.errors import NoSolutionError
from voltvar.grid.flow import PowerFlow
from voltvar.optimize.schedule.bound import certify
from voltvar.optimize.schedule.exact import plan_exact
from voltvar.optimize.schedule.fast import plan_fast
from voltvar.optimize.schedule.read import read_problem


def assert_near_exact(problem):
    fast, exact = plan_fast(problem), plan_exact(problem)
    assert fast.violations == exact.violations == ()
    assert fast.objective == pytest.approx(exact.objective, rel=0.002)
    assert certify(fast).lower_bound <= exact.objective
    return fast, exact


@pytest.mark.parametrize("seed", range(4))
def test_one_hour_of_a_random_feeder_is_within_a_fifth_of_a_percent_of_the_optimum(tmp_path, seed):
    assert_near_exact(read_problem(random_case(tmp_path, seed)))


@pytest.mark.parametrize("seed", [5, 29])
def test_so_is_one_with_little_room_between_its_limits(tmp_path, seed):
    assert_near_exact(read_problem(tight_case(tmp_path, seed)))


@pytest.mark.parametrize("seed", [38])
def test_so_are_hours_that_moves_couple(tmp_path, seed):
    assert_near_exact(read_problem(random_case(tmp_path, seed, periods=3)))


@pytest.mark.parametrize(("seed", "move_cost"), [(50, 0.002), (52, 0.3)])
def test_so_is_a_day_with_a_start_and_move_limits(tmp_path, seed, move_cost):
    problem = read_problem(random_case(tmp_path, seed, buses=5, periods=3))
    for plan in assert_near_exact(
        replace(problem, start=(0, 0, 3), max_moves=(4, 1, 1), move_cost=move_cost)
    ):
        steps = np.abs(np.diff([(0, 0, 3), *(period.setting for period in plan.periods)], axis=0)).sum(axis=0)
        assert (steps <= (4, 1, 1)).all()
        assert plan.moves == steps.sum()


def two_sections(folder, regulator="", max_a="", kva=3000):
    settings = f"""nominal_kv: 13.8
source_bus: 1
voltage_limits_pu: [0.9, 1.05]
regulators: [{{id: reg, from_bus: 2, to_bus: 3, min_tap: -4, max_tap: 4, step_pct: 1.25{regulator}}}]
capacitors: [{{id: cap, bus: 2, module_kvar: 300, modules: 4}}]
generators: [{{id: dg, bus: 3, kva: {kva}, min_power_factor: 0.95}}]
"""
    lines = [(1, 2, 2, 2, ""), (2, 3, 0.2, 0.3, max_a)]
    loads = [(2, *[700] * 3, *[300] * 3), (3, *[100] * 3, *[30] * 3)]
    return read_problem(write_case(folder, settings, lines, loads))


def test_a_regulator_can_be_barred_from_reverse_flow(tmp_path):
    assert plan_fast(two_sections(tmp_path)).periods[0].normal.point.generator_kw[0] > 2000
    plan = plan_fast(two_sections(tmp_path, regulator=", reverse_flow: false"))
    assert plan.periods[0].normal.point.generator_kw[0] == pytest.approx(300, abs=0.5)
    assert plan.violations == ()
    assert plan_exact(plan.problem).objective == pytest.approx(plan.objective, rel=0.002)


def test_a_current_limit_holds_the_generator_back(tmp_path):
    for plan in assert_near_exact(two_sections(tmp_path, max_a=40)):
        assert np.abs(plan.periods[0].normal.terminal_currents_a("line.2-3")) == pytest.approx(
            [40] * 3, abs=0.01
        )


def test_a_generator_keeps_within_its_kva_and_its_power_factor(tmp_path):
    problem = replace(two_sections(tmp_path, kva=1000), start=(0, 0), max_moves=(8, 0))
    (kva,) = plan_fast(problem).periods[0].normal.generator_kva
    assert (abs(kva), kva.real / abs(kva)) == pytest.approx((1000, 0.95), rel=1e-4)


def test_with_no_feasible_setting_the_violation_is_the_least_of_all(cases):
    problem = replace(read_problem(cases / "feeder14", 160), contingency_weight=0)
    network = replace(
        problem.network,
        generators=(),
        start=replace(problem.network.start, generator_kw=np.zeros(0), generator_kvar=np.zeros(0)),
    )
    problem = replace(
        problem,
        network=network,
        day=replace(problem.day, generator_kw=np.zeros(0), generator_kvar=np.zeros(0)),
        case=None,
    )
    every = np.array(list(product(range(-4, 17), range(7), range(7))), dtype=float).T
    voltages = PowerFlow(network).solve(replace(problem.day, taps=every[:1], steps=every[1:])).magnitudes_pu
    least = (np.maximum(0.93 - voltages, 0) + np.maximum(voltages - 1.05, 0)).sum(axis=0).min()
    found = sum(abs(each.breach.value - each.breach.limit) for each in plan_fast(problem).violations)
    assert found == pytest.approx(least, abs=1e-5)
    assert least > 0


def test_the_exact_model_and_the_bound_confirm_that_there_is_no_setting(cases):
    plan = plan_exact(read_problem(cases / "feeder14", 200))
    assert plan.violations
    assert "no solution" in plan.notes[-1]
    assert certify(plan).lower_bound == np.inf


def test_a_load_that_no_setting_can_carry_has_no_plan(cases):
    with pytest.raises(NoSolutionError, match="voltvar allocate"):
        plan_fast(read_problem(cases / "feeder14", 2000))


def test_with_no_time_the_plan_holds_still_and_is_still_checked(cases):
    plan = plan_fast(replace(read_problem(cases / "feeder14"), start=(3, 1, 1)), time_limit_s=0)
    assert plan.timed_out
    assert {period.setting for period in plan.periods} == {(3, 1, 1)}
    assert 14 in {violation.hour for violation in plan.violations}


def test_a_meshed_start_is_planned_radial(cases):
    problem = replace(read_problem(cases / "feeder42", 40), start=(None,) * 9 + (1,) * 7)
    plan = plan_fast(problem)
    assert (sum(plan.periods[0].setting[9:]), plan.moves, plan.violations) == (5, 2, ())
