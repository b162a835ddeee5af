"""The setpoints by OSQP, and the search's own kernel, against each other and a cone solver."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from voltvar.optimize.dispatch import DispatchProblem, search, with_steps
from voltvar.optimize.setpoints import SetpointSolver

STEPS, SETPOINTS, ROWS, SCENARIOS = 2, 4, 12, 3


def random_problem(seed, rows=ROWS):
    random, size = np.random.default_rng(seed), STEPS + SETPOINTS
    root, middle = random.normal(size=(size, size)), random.normal(size=(SCENARIOS, 2, rows))
    least = -random.random((SCENARIOS, SETPOINTS))
    return DispatchProblem(
        STEPS,
        random.normal(size=(rows, size)) / 2,
        middle - 1,
        middle + 1,
        10 * random.random(middle.shape),
        0.5,
        5 * random.normal(size=(SCENARIOS, size)),
        root @ root.T / 4,
        least,
        least + 2 * random.random(least.shape).round(1),
        random.dirichlet(np.ones(SCENARIOS)),
    )


def reference_cost_kw(problem, steps):
    setpoints, cost = cp.Variable((SCENARIOS, SETPOINTS)), 0
    for s, chance in enumerate(problem.chance):
        x = cp.hstack([steps, setpoints[s]])
        own = problem.gradient[s] @ x + cp.quad_form(x, problem.curvature) / 2
        for low, high, price in zip(problem.low[s], problem.high[s], problem.price[s], strict=True):
            for excess in (problem.slopes @ x - high, low - problem.slopes @ x):
                own += price @ cp.huber(cp.pos(excess), problem.straight_from)
        cost += chance * own
    limits = [setpoints >= problem.least, setpoints <= problem.most]
    return cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)


@pytest.mark.parametrize("seed", range(6))
def test_the_setpoints_cost_what_a_cone_solvers_do(seed):
    problem, steps = random_problem(seed), np.array([1.0, -1.0])
    choice = with_steps(problem, steps)
    assert choice.cost_kw == pytest.approx(reference_cost_kw(problem, steps), abs=0.01)
    assert ((problem.least - 1e-9 <= choice.setpoints) & (choice.setpoints <= problem.most + 1e-9)).all()


@pytest.mark.parametrize("rows", [3, 12, 200])
def test_the_kernel_and_osqp_agree_and_one_solver_serves_problem_after_problem(rows):
    solver, steps = SetpointSolver(), np.array([1.0, -1.0])
    for seed in range(8):
        problem = random_problem(seed, rows)
        by_osqp, by_kernel = solver(problem, steps), with_steps(problem, steps)
        assert by_osqp.cost_kw == pytest.approx(by_kernel.cost_kw, rel=1e-3, abs=0.01)
        assert by_osqp.setpoints == pytest.approx(by_kernel.setpoints, abs=0.03)


@pytest.mark.parametrize("seed", range(12))
def test_the_search_finds_the_steps_that_enumeration_does(seed):
    problem, price_kw, reach = random_problem(seed), np.array([0.5, 1.5]), np.array([2.0, 2.0])
    moves = np.array([move for move in itertools.product((-1.0, 0, 1), repeat=STEPS) if any(move)])
    best = search(problem, with_steps(problem, np.zeros(STEPS)), moves, price_kw, reach, reach)
    every = [np.array(steps, dtype=float) for steps in itertools.product(range(-2, 3), repeat=STEPS)]
    least_kw = min(with_steps(problem, steps).cost_kw + abs(steps) @ price_kw for steps in every)
    assert best.cost_kw + abs(best.steps) @ price_kw == pytest.approx(least_kw, abs=0.01)
