"""The model's likely error, from sums over the feeder's tree, against the power flow itself."""

import numpy as np
import pytest

from support.suburb import BUSINESS, CUSTOMERS, write_model
from voltvar.grid.flow import PowerFlow
from voltvar.grid.model_error import ModelError, places
from voltvar.grid.read import read_network
from voltvar.grid.supply_paths import SupplyPaths


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    flow = PowerFlow(read_network(write_model(tmp_path_factory.mktemp("suburb") / "model.dss")))
    solution = flow.solve(flow.network.start)
    return flow, solution, ModelError(flow, SupplyPaths(solution))


def test_a_loads_own_drop_is_that_of_the_power_flow(feeder):
    flow, solution, error = feeder
    slopes = flow.linearize(solution, np.diag([1 / load.kw for load in flow.network.loads]))
    true_pu_per_kw = -np.diag(slopes.customer_pu[:, slopes.variables.load_groups])
    ordinary = np.arange(CUSTOMERS) != BUSINESS
    assert error.own_drop_pu_per_kw[ordinary] == pytest.approx(true_pu_per_kw[ordinary], rel=0.15)
    assert error.own_drop_pu_per_kw[BUSINESS] == pytest.approx(true_pu_per_kw[BUSINESS], rel=0.4)


def test_the_draws_have_the_covariance_of_the_formula(feeder):
    flow, _, error = feeder
    rows = places(flow.network, flow.network.customers.highs, flow.network.customers.lows)
    for covariance, drawn in zip(error.covariances(rows.T.toarray()), error.draws(rows, 2000), strict=True):
        exact = rows @ covariance
        assert drawn @ drawn.T / 2000 == pytest.approx(exact, abs=0.1 * exact.max())
