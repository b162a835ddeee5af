"""The supervisor's and the diagram's classes, as they were first called."""

from typing import Any

from voltvar.console import one_line
from voltvar.supervisor import supervisor

STEP_PRICE_KWH = 1.0


class Picture(one_line.OneLineDiagram):
    def __init__(self, binding: Any) -> None:
        super().__init__(binding.site, binding.network)

    def of(self, state: Any) -> dict[str, Any]:  # type: ignore[override]
        return super().of(state.solution, state.bias_pu)


class Supervisor(supervisor.Supervisor):
    def __init__(self, site: Any) -> None:
        super().__init__(site, one_line.OneLineDiagram)
