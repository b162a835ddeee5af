"""Which meters the others contradict.

Each is compared with what all the rest foresee at its place. It is odd if the difference passes

    limit + max(3 sigma of that forecast, the drop across its service transformer at full load)

or two and a half times the limit, whichever is less. It may always differ by the limit and its whole service
drop. The least likely is set aside first, and the rest are judged again.
"""

from dataclasses import dataclass

import numpy as np

from voltvar.grid.network import Floats, Indices
from voltvar.supervisor._kriging import GAIN_SIGMA_PU, Kriging
from voltvar.supervisor._measurements import VoltageChannels

_SIGMAS = 3.0
_MOST_OVER_LIMIT = 2.5
# A meter that was set aside is taken back only within this share of its allowance.
_AGREES_AGAIN = 0.75
_MOST_ODD_SHARE = 0.1
_KEPT_SETS = 16


@dataclass(frozen=True)
class Screening:
    odd: dict[str, str]
    """The meters to set aside, each with the reason."""
    disagreement: str | None = None
    """Why the model itself cannot be trusted."""


class MeterScreen:
    def __init__(self, channels: VoltageChannels, kriging: Kriging, limit_pu: float) -> None:
        self._channels, self._kriging, self._limit_pu = channels, kriging, limit_pu
        self._rated_drop_pu = channels.places @ kriging.error.rated_drop_pu
        self._least_pu = limit_pu + channels.places @ kriging.error.service_drop_pu
        self._tests: dict[bytes, tuple[Floats, Floats, Floats]] = {}

    def forget(self) -> None:
        self._tests.clear()

    def allowance_pu(self, channels: Indices, sigma_pu: Floats) -> Floats:
        beyond_pu = np.maximum(_SIGMAS * sigma_pu, self._rated_drop_pu[channels])
        usual_pu = np.minimum(self._limit_pu + beyond_pu, _MOST_OVER_LIMIT * self._limit_pu)
        return np.asarray(np.maximum(usual_pu, self._least_pu[channels]))

    def judge(
        self, used: Indices, residuals_pu: Floats, before: Screening, theta: Floats, load: float
    ) -> Screening:
        keys, meter = self._channels.keys, self._channels.meter
        meters = len(set(meter[used].tolist()))
        odd: dict[str, str] = {}
        most_odd = min(max(1, int(_MOST_ODD_SHARE * meters)), meters - 2)
        slack = _AGREES_AGAIN if before.disagreement else 1.0
        while True:
            leaving_out, sigma_pu, allowance_pu = self._test(used, theta, load)
            if before.odd or before.disagreement:
                doubted = [keys[channel][0] in before.odd for channel in used]
                allowance_pu = allowance_pu * np.where(doubted, _AGREES_AGAIN, slack)
            gaps_pu = leaving_out @ residuals_pu
            if not (beyond := abs(gaps_pu) > allowance_pu).any():
                break
            worst = int(np.argmax(beyond * abs(gaps_pu) / sigma_pu))
            name, gap_pu = keys[used[worst]][0], gaps_pu[worst]
            if len(odd) >= most_odd:
                others = f", and is also contradicted at {', '.join(odd)}" if odd else ""
                return Screening(
                    odd, f"the model is {100 * abs(gap_pu):.1f}% off the voltage at {name}{others}"
                )
            odd[name] = oddness(gap_pu)
            kept = meter[used] != meter[used[worst]]
            used, residuals_pu = used[kept], residuals_pu[kept]
        if 2 * np.count_nonzero(abs(residuals_pu) > slack * self._limit_pu) > len(used):
            usual_pct = 100 * np.median(abs(residuals_pu))
            return Screening(
                odd, f"the model is {usual_pct:.1f}% or more off the voltage at half of the meters"
            )
        return Screening(odd)

    def _test(self, used: Indices, theta: Floats, load: float) -> tuple[Floats, Floats, Floats]:
        if (key := used.tobytes()) not in self._tests:
            if len(self._tests) >= _KEPT_SETS:
                self.forget()
            kriging = self._kriging
            covariance = kriging.covariance(used, theta, load) + GAIN_SIGMA_PU**2 * kriging.gain_pattern(used)
            leaving_out, sigma_pu = kriging.leaving_out(used, covariance)
            self._tests[key] = (leaving_out, sigma_pu, self.allowance_pu(used, sigma_pu))
        return self._tests[key]


def oddness(gap_pu: float) -> str:
    side = "above" if gap_pu > 0 else "below"
    return f"it reads {100 * abs(gap_pu):.1f}% {side} what the model and the other meters give"
