"""The power flow and its sensitivities.

network = read_network(Path("IEEE123Master.dss"))      # voltvar.grid.read
flow = PowerFlow(network)                              # factorises once for each switch layout
now = flow.solve(network.start)
now.magnitudes_pu, now.loss_kw, now.terminal_power_kva("transformer.reg1a", 2)

point = replace(network.start, taps=network.start.taps + 1)
after = flow.solve(point, start=now)                   # warm start, no new factorisation
day = flow.solve(daily_points(network))                # a batch: results gain a last axis of columns

slopes = flow.linearize(now, load_groups=np.ones((len(network.loads), 1)))
slopes.magnitudes_pu[:, slopes.variables.taps]         # pu for each tap step, nodes by regulators
now.loss_kw + slopes.loss_kw @ x + x @ slopes.loss_curvature @ x / 2     # losses after the change x
"""

from voltvar.grid.flow._sensitivities import Sensitivities, Variables
from voltvar.grid.flow._solution import Solution
from voltvar.grid.flow._solver import NotConvergedError, PowerFlow

__all__ = ["NotConvergedError", "PowerFlow", "Sensitivities", "Solution", "Variables"]
