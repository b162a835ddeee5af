"""Which customers' smart meters would tell most about how low the voltage can go, from the model alone.

Customers that the same regulators feed share a floor, set where a small share of their load is expected
below it. One at a time, the customer with the most load at risk is chosen,

    kW * Phi((floor - voltage) / sigma) * (the share of its variance that no meter yet explains),

and what its meter would show is taken out of every sigma. The sigmas are those of `grid.model_error`.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtr

from voltvar.grid.flow import PowerFlow, Solution
from voltvar.grid.model_error import ModelError, places
from voltvar.grid.network import Floats, Indices, Load
from voltvar.grid.supply_paths import SupplyPaths

_DRAWS = 256
_SHARE_AT_RISK = 0.005
# Real errors have long tails, so a customer well above the floor is not yet safe.
_TAILS = 3.0
_METER_SIGMA_PU = 0.001
_LEAST_SIGMA_PU = 0.0005
_REGULATES = 0.5
_HALVINGS = 12


def choose_bellwethers(
    flow: PowerFlow, solution: Solution, taken_buses: Iterable[str] = (), most: int = 20
) -> list[Load]:
    """At most one to a bus, the most telling first. `taken_buses` have live meters already."""
    network, taken = flow.network, set(taken_buses)
    rows, fed = network.customers, solution.customer_pu > 0.5
    if not fed.any():
        return []
    outputs = [network.branches[each.branch].nodes[each.terminal] for each in network.regulators]
    error = ModelError(flow, SupplyPaths(solution), {int(node) for nodes in outputs for node in nodes})
    weighing, owners = places(network, rows.highs[fed], rows.lows[fed]), rows.owners[fed]
    buses = np.array([network.loads[owner].bus for owner in owners])
    errors_pu = error.draws(weighing, _DRAWS).sum(axis=0)
    first_sigma_pu = np.hypot(errors_pu.std(axis=1), _LEAST_SIGMA_PU)
    sizes_kw = abs(solution.load_kw) + 2 * np.linalg.norm(error.load_sigma_kw, axis=0)
    row_kw = (sizes_kw / np.maximum(np.bincount(owners, minlength=len(sizes_kw)), 1))[owners]
    groups, voltages_pu = regulated_groups(flow, solution)[fed], solution.customer_pu[fed]
    explained = np.zeros((len(owners), 0))

    def observe(row: int) -> None:
        nonlocal errors_pu, explained
        covariance = weighing @ np.hstack(list(error.covariances(weighing[[row]].T.toarray()))).sum(axis=1)
        covariance -= explained @ explained[row]
        variance = covariance[row] + _METER_SIGMA_PU**2
        errors_pu -= np.outer((covariance / variance).astype(np.float32), errors_pu[row])
        explained = np.column_stack([explained, covariance / np.sqrt(variance)])

    for row in np.flatnonzero(np.isin(buses, list(taken))).tolist():
        observe(row)
    chosen: list[Load] = []
    while len(chosen) < most:
        sigma_pu = errors_pu.std(axis=1)
        free = (sigma_pu > _LEAST_SIGMA_PU) & ~np.isin(buses, list(taken))
        if not free.any():
            break
        risks_kw = _risks_kw(voltages_pu, _TAILS * np.hypot(sigma_pu, _LEAST_SIGMA_PU), row_kw, groups)
        worth_kw = np.bincount(owners, free * (risks_kw + 1e-12) * (sigma_pu / first_sigma_pu) ** 2)
        owner = int(np.argmax(worth_kw))
        chosen.append(network.loads[owner])
        taken.add(chosen[-1].bus)
        for row in np.flatnonzero(owners == owner).tolist():
            observe(row)
    return chosen


def regulated_groups(flow: PowerFlow, solution: Solution) -> Indices:
    """A number for each customer's row, the same for those that the same regulators move."""
    slopes = flow.linearize(solution)
    steps = np.array([regulator.step for regulator in flow.network.regulators])
    moved = abs(slopes.customer_pu[:, slopes.variables.taps]) > _REGULATES * steps
    return np.unique(np.column_stack([moved, np.ones(len(moved))]), axis=0, return_inverse=True)[1].ravel()


def _risks_kw(voltages_pu: Floats, sigma_pu: Floats, row_kw: Floats, groups: Indices) -> Floats:
    """Each row's load that is expected below its group's floor, which is found by bisection."""
    allowed_kw = _SHARE_AT_RISK * np.bincount(groups, row_kw)
    floors_pu, reach_pu = np.ones(len(allowed_kw)), 0.25
    for _ in range(_HALVINGS + 1):
        risks_kw = row_kw * ndtr((floors_pu[groups] - voltages_pu) / sigma_pu)
        floors_pu += reach_pu * np.sign(allowed_kw - np.bincount(groups, risks_kw))
        reach_pu /= 2
    return np.asarray(risks_kw)
