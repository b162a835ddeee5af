"""What the supervisor has learnt, as the JSON that the journal keeps for it."""

import json
import math
import zlib

import numpy as np

from voltvar.grid.network import Network
from voltvar.supervisor._forecast import Forecaster
from voltvar.supervisor._planner import Planner
from voltvar.supervisor._state_estimation import StateEstimator
from voltvar.supervisor.messages import Request

FORMAT = 1
_SAVED_EVERY_S = 1800.0


class Learnt:
    def __init__(
        self, network: Network, estimator: StateEstimator, forecaster: Forecaster, planner: Planner
    ) -> None:
        self._estimator, self._forecaster, self._planner = estimator, forecaster, planner
        self._model = _fingerprint(network)
        self._saved_s: float | None = None

    def restore(self, request: Request) -> str | None:
        """Only the first request counts. Returns a note for the journal, if there was anything to restore."""
        if self._saved_s is not None:
            return None
        self._saved_s = request.now_s
        if request.learnt is None or request.wall_s is None:
            return None
        try:
            saved = json.loads(request.learnt, parse_constant=_refuse)
            if saved["format"] != FORMAT:
                return (
                    f"what had been learnt is in format {saved['format']}, not {FORMAT}: learning begins anew"
                )
            saved_s = request.now_s - max(request.wall_s - saved["time_s"], 0.0)
            self._forecaster.restore(saved["forecast"], saved_s)
            if saved["model"] != self._model:
                return "the circuit has changed, so the drops and uncertainties are learnt anew"
            self._estimator.restore(saved["estimate"], saved_s)
            if "planning" in saved:
                self._planner.restore(saved["planning"], saved_s)
        except (ValueError, TypeError, LookupError, AttributeError):
            return "what had been learnt cannot be read: learning begins anew"
        return "the forecast, the drops and the uncertainties go on from what had been learnt"

    def save(self, request: Request) -> str | None:
        """None unless it is due."""
        if request.wall_s is None or request.now_s - (self._saved_s or 0.0) < _SAVED_EVERY_S:
            return None
        self._saved_s = request.now_s
        parts = {
            "forecast": self._forecaster.save(),
            "estimate": self._estimator.save(),
            "planning": self._planner.save(request.now_s),
        }
        head = {"format": FORMAT, "time_s": request.wall_s, "model": self._model}
        return json.dumps(head | parts, separators=(",", ":"))


def _refuse(constant: str) -> float:
    raise ValueError(constant)


def _fingerprint(network: Network) -> int:
    """Changes with the circuit's nodes, loads or impedances, but not with rounding errors."""
    sizes = [each for load in network.loads for each in (load.kw, load.kvar)]
    sizes += [math.log(1 + abs(branch.admittance[0, 0])) for branch in network.branches]
    return zlib.crc32(np.round(sizes, 4).tobytes(), zlib.crc32(" ".join(network.node_names).encode()))
