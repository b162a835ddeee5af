"""Whether a generator does what it has acknowledged, and whether its voltage reading lives."""

import math

from voltvar.control.signals import Reading, Setpoint
from voltvar.site.devices import Generator

_TOLERANCE_OF_KVA = 0.1
_LEAST_READINGS = 3
# A machine ramps its output over minutes.
_RESPONDS_WITHIN_S = {"pv": 30.0, "dispatchable": 300.0}
# With no setpoint there is nothing to judge it by, so after this long a plan may try it again.
_LEFT_OUT_S = 900.0


class InverterWatch:
    def __init__(self) -> None:
        self._astray_from_s = math.inf
        self._astray_readings = 0
        self._before: Setpoint | None = None
        self._ignores: tuple[str, float] = ("", -math.inf)
        self._unchanged: Reading | None = None
        self.stuck = False
        """Whether its voltage has stayed exactly the same while its reactive power changed."""

    def ignores(self, now_s: float) -> str | None:
        return self._ignores[0] if now_s - self._ignores[1] < _LEFT_OUT_S else None

    def see(self, spec: Generator, reading: Reading, accepted: Setpoint | None) -> None:
        """`accepted` is the setpoint that stands in the device. A reading may still show the one before."""
        tolerance = _TOLERANCE_OF_KVA * spec.kva
        if self._unchanged is None or self._unchanged.v_pct != reading.v_pct:
            self._unchanged, self.stuck = reading, False
        elif abs((reading.q_kvar or 0.0) - (self._unchanged.q_kvar or 0.0)) > tolerance:
            self.stuck = True
        before, self._before = self._before, accepted
        miss = accepted and _miss(spec, reading, accepted, tolerance)
        if miss and (before is None or _miss(spec, reading, before, tolerance)):
            self._astray_from_s = min(self._astray_from_s, reading.at_s)
            self._astray_readings += 1
            late = reading.at_s - self._astray_from_s >= _RESPONDS_WITHIN_S[spec.kind]
            if late and self._astray_readings >= _LEAST_READINGS:
                self._ignores = (
                    f"it acknowledges its setpoints and does not follow them: {miss}",
                    reading.at_s,
                )
            return
        self._astray_from_s, self._astray_readings = math.inf, 0
        if accepted and not miss and abs(accepted.q_kvar) > tolerance:
            self._ignores = ("", -math.inf)


def _miss(spec: Generator, reading: Reading, wanted: Setpoint, tolerance: float) -> str | None:
    if reading.q_kvar is not None and abs(reading.q_kvar - wanted.q_kvar) > tolerance:
        return f"it gives {reading.q_kvar:.0f} kvar, not {wanted.q_kvar:.0f}"
    wanted_kw = spec.rated_kw * wanted.p_pct / 100
    over_kw = 0.0 if reading.p_kw is None else reading.p_kw - wanted_kw
    if (over_kw if spec.kind == "pv" else abs(over_kw)) > tolerance:
        return f"it gives {reading.p_kw:.0f} kW, not {wanted_kw:.0f}"
    return None
