"""An estimated state in a few figures."""

from voltvar.grid.network import Floats
from voltvar.site.schema import Site
from voltvar.supervisor._state_estimation import StateEstimate
from voltvar.supervisor.messages import Estimate


def summarise(site: Site, state: StateEstimate) -> Estimate:
    solution, customers = state.solution, state.customers
    fed_pct = 100 * customers.voltage_pu[customers.watched]
    return Estimate(
        float(solution.loss_kw),
        float(solution.load_kw.sum()),
        out_of_band_kw(site, state, customers.voltage_pu),
        float(fed_pct.min()) if len(fed_pct) else 0.0,
        float(fed_pct.max(initial=0.0)),
        state.disagreement_pct,
    )


def out_of_band_kw(site: Site, state: StateEstimate, voltages_pu: Floats) -> float:
    low_pct, high_pct = site.voltage_limits_pct
    outside = state.solution.network.customers.outside(voltages_pu, (low_pct / 100, high_pct / 100))
    return float(abs(state.solution.load_kw[outside]).sum())
