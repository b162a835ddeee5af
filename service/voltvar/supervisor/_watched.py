"""The voltages that a plan answers for, and those that its devices measure."""

from functools import lru_cache

import numpy as np

from voltvar.grid.customers import Customers, limited_voltages
from voltvar.grid.flow import Sensitivities, Solution
from voltvar.grid.network import GROUND, Complexes, Floats, Network
from voltvar.supervisor._state_estimation import StateEstimate
from voltvar.supervisor.site_model import MeterPlace, SiteModel

# A small customer counts as at least this share of the mean load, so that none is given up for nothing.
_LEAST_LOAD_SHARE = 0.25
# However well a voltage is known, a step of the supply or a first cloud comes unannounced.
_LEAST_SIGMA_PU = 0.002
_LIVE_PU = 0.5


class WatchedVoltages:
    """A row for each live phase of each customer. On a secured site, the other live buses follow."""

    def __init__(self, model: SiteModel, state: StateEstimate) -> None:
        assert model.site.supervisor is not None
        network, solution = model.network, state.solution
        customers = state.customers
        self._rows = rows = np.flatnonzero(customers.watched)
        load_kw = abs(solution.load_kw)
        least_kw = _LEAST_LOAD_SHARE * load_kw.sum() / max(len(load_kw), 1)
        self.nodes = network.customers.highs[rows]
        self.present_pu = customers.voltage_pu[rows]
        is_low = self.present_pu < sum(model.site.voltage_limits_pct) / 200
        at_risk_kw = np.where(is_low, customers.at_risk_kw[rows], load_kw[network.customers.owners[rows]])
        self.load_kw = np.maximum(at_risk_kw, least_kw)
        self.sigma_below_pu = np.maximum(customers.sigma_below_pu[rows], _LEAST_SIGMA_PU)
        self.sigma_above_pu = np.maximum(customers.sigma_above_pu[rows], _LEAST_SIGMA_PU)
        self.ends = np.diff(network.customers.owners[rows], append=-1) != 0
        """Whether each row is the last of its customer's."""
        self._bias_pu = customers.bias_pu[rows]
        self._others: Customers | None = None
        if model.site.supervisor.secure_against_generation_loss:
            self._add_other_nodes(state, least_kw)

    def widen(self, sigma_pu: Floats) -> None:
        """Add an independent error to each row."""
        self.sigma_below_pu = np.hypot(self.sigma_below_pu, sigma_pu)
        self.sigma_above_pu = np.hypot(self.sigma_above_pu, sigma_pu)

    def of(self, solution: Solution) -> Floats:
        """Scenarios by rows, from a batch. The estimate's bias is included."""
        rows = solution.customer_pu[self._rows]
        if self._others:
            rows = np.concatenate([rows, abs(self._others.across(solution.voltages))])
        return np.asarray(rows.T + self._bias_pu)

    def gradient(self, slopes: Sensitivities) -> Floats:
        """Rows by the model's variables."""
        rows = slopes.customer_pu[self._rows]
        if self._others:
            rows = np.concatenate([rows, self._others.slopes(slopes.solution.voltages, slopes.voltages)])
        return rows

    def _add_other_nodes(self, state: StateEstimate, load_kw: float) -> None:
        network = state.solution.network
        wanted = state.solution.magnitudes_pu > _LIVE_PU
        wanted[[*self.nodes, *network.bus_nodes[network.sources[0].bus]]] = False
        self._others = _limited(network, wanted.tobytes())
        others = self._others.highs
        self.nodes = np.concatenate([self.nodes, others])
        self.ends = np.concatenate([self.ends, np.ones(len(others), dtype=bool)])
        self.load_kw = np.concatenate([self.load_kw, np.full(len(others), load_kw)])
        self._bias_pu = np.concatenate([self._bias_pu, state.bias_pu[others]])
        self.present_pu = np.concatenate(
            [self.present_pu, abs(self._others.across(state.solution.voltages)) + state.bias_pu[others]]
        )
        sigma_pu = np.full(len(others), self.sigma_below_pu.min(initial=_LEAST_SIGMA_PU))
        self.sigma_below_pu = np.concatenate([self.sigma_below_pu, sigma_pu])
        self.sigma_above_pu = np.concatenate([self.sigma_above_pu, sigma_pu])


@lru_cache(maxsize=2)
def _limited(network: Network, nodes: bytes) -> Customers:
    return limited_voltages(network, np.frombuffer(nodes, dtype=bool))


def metered_pct(meter: MeterPlace, solution: Solution) -> Floats:
    """The mean of a meter's phases in the model: one value, or one for each column of a batch."""
    return np.asarray(100 * abs(_across(meter, solution.voltages)).mean(axis=0))


@lru_cache(maxsize=2)
def metered_gradients(model: SiteModel, slopes: Sensitivities) -> dict[str, Floats]:
    """For each device with a meter, the derivatives of `metered_pct` by the model's variables."""
    gradients = {}
    for name in model.index.keys() & model.meters.keys():
        meter = model.meters[name]
        turn = np.exp(-1j * np.angle(_across(meter, slopes.solution.voltages)))
        gradients[name] = 100 * (turn @ _across(meter, slopes.voltages)).real / len(turn)
    return gradients


def _across(meter: MeterPlace, voltages: Complexes) -> Complexes:
    lows = voltages[meter.lows]
    lows[meter.lows == GROUND] = 0
    return np.asarray((voltages[meter.highs] - lows) / meter.phase_nominal_v)
