"""From a device's measured values, by whatever protocol they came, to a reading."""

import math
from collections.abc import Mapping
from typing import Any

from voltvar.control.signals import Fault, Reading
from voltvar.site.devices import Metered
from voltvar.site.point_names import BY_PHASE
from voltvar.site.schema import Site

LARGEST_VALUE = 1e9


def why_unusable(name: str, value: float) -> str | None:
    if not abs(value) < LARGEST_VALUE:
        return f"{name} is not a usable number"
    return f"{name} is negative" if value < 0 and name.startswith("v_") else None


class ReadingMaker:
    def __init__(self, site: Site | None, spec: Metered) -> None:
        self._spec = spec
        self._phase_kv = spec.phase_nominal_kv
        self._needs = _needs(site, spec)

    def make(self, values: Mapping[str, Any], at_s: float) -> Reading | Fault:
        """`values` are in our units, by names such as `v_kv`."""
        spec = self._spec
        if "v_a_kv" in values or "p_a_kw" in values or "q_a_kvar" in values:
            values = self._with_wholes(values)
        if (v_kv := values.get("v_kv")) is None:
            return Fault("it has no v_kv")
        i_a, p_kw, q_kvar = values.get("i_a"), values.get("p_kw"), values.get("q_kvar")
        if i_a is None and p_kw is not None:
            i_a = math.hypot(p_kw, q_kvar or 0.0) / (math.sqrt(spec.phases) * v_kv) if v_kv else 0.0
        if i_a is None and "i_a" in self._needs:
            return Fault("it has neither a current nor a power")
        for name, value in (("p_kw", p_kw), ("q_kvar", q_kvar)):
            if value is None and name in self._needs:
                return Fault(f"it has no {name}")
        if "v_phases_kv" in self._needs and len(values.get("v_phases_kv", ())) < spec.phases:
            return Fault("it lacks the voltage of a phase")
        return Reading(
            at_s,
            100 * v_kv / spec.nominal_kv,
            None if i_a is None else abs(i_a),
            p_kw,
            q_kvar,
            tuple([100 * kv / self._phase_kv for kv in values.get("v_phases_kv", ())]),
            values.get("p_phases_kw", ()),
            values.get("q_phases_kvar", ()),
        )

    def _with_wholes(self, values: Mapping[str, Any]) -> dict[str, Any]:
        values = dict(values)
        for whole, (each_phase, *phases) in BY_PHASE.items():
            if all(name in values for name in phases):
                values[each_phase] = tuple(values[name] for name in phases)
                to_whole = self._spec.nominal_kv / self._phase_kv / len(phases) if whole == "v_kv" else 1.0
                values.setdefault(whole, sum(values[each_phase]) * to_whole)
        return values


def _needs(site: Site | None, spec: Metered) -> set[str]:
    """The quantities without which its device would be controlled wrongly."""
    groups = site.parallel if site else ()
    circulates = any(group.method == "circulating" and spec.id in group.members for group in groups)
    return spec.needed_quantities | ({"q_kvar"} if circulates else set())
