"""The feeder as the console draws it."""

from typing import Any

from voltvar.daemon.supervisor.binding import Binding
from voltvar.daemon.supervisor.estimator import State


class Picture:
    def __init__(self, binding: Binding) -> None:
        self._binding = binding

    def of(self, state: State) -> dict[str, Any]:
        voltages_pct = 100 * (state.solution.magnitudes_pu + state.bias_pu)
        return {
            "voltages_pct": dict(
                zip(self._binding.network.node_names, voltages_pct.round(2).tolist(), strict=True)
            )
        }
