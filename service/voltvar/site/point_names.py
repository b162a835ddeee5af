"""The points that a device can have, and their units."""

from typing import Any

PHASES = "abc"

MEASURED = {
    "voltage": "v_kv",
    "current": "i_a",
    "active_power": "p_kw",
    "reactive_power": "q_kvar",
    **{f"voltage_{phase}": f"v_{phase}_kv" for phase in PHASES},
    **{f"active_power_{phase}": f"p_{phase}_kw" for phase in PHASES},
    **{f"reactive_power_{phase}": f"q_{phase}_kvar" for phase in PHASES},
}
"""Each measured point, and its name in our units."""

BY_PHASE = {
    "v_kv": ("v_phases_kv", "v_a_kv", "v_b_kv", "v_c_kv"),
    "p_kw": ("p_phases_kw", "p_a_kw", "p_b_kw", "p_c_kw"),
    "q_kvar": ("q_phases_kvar", "q_a_kvar", "q_b_kvar", "q_c_kvar"),
}
"""For a quantity of the whole: the name of its list by phase, then that of each phase."""

PULSES = ("raise", "lower")
BITS = ("busy", "local", "connected", "auto", "auto_status", "enable")
WRITTEN = (*PULSES, "target", "heartbeat", "band_centre", "auto", "q_kvar", "p_pct", "enable", "sunspec")

OF_STEPPED = ("position", *PULSES, "target", "busy", "local", "heartbeat", "auto", "auto_status")
OF_TAP_CHANGERS = (*OF_STEPPED, "band_centre", "band_centre_status")
OF_GENERATORS = ("sunspec", "q_kvar", "p_pct", "enable", "connected", "local")

BASE_V = 120.0

_ACTIVE = {"kW": 1.0, "W": 1e-3, "MW": 1e3}
_REACTIVE = {"kvar": 1.0, "var": 1e-3, "Mvar": 1e3}


def with_plain_pulses(points: Any) -> Any:
    """The pulses of a bank or a switch are written `close` and `open`."""
    if isinstance(points, dict) and not set(PULSES) & set(points):
        return {{"close": "raise", "open": "lower"}.get(key, key): value for key, value in points.items()}
    return points


def units_of(name: str, nominal_kv: float) -> dict[str, float]:
    """The units that a point may be in, the default first, each with the factor that brings it to ours."""
    volts = {"kV": 1.0, "V": 1e-3, "pct": nominal_kv / 100, "pu": nominal_kv, "V120": nominal_kv / BASE_V}
    if name.startswith("voltage"):
        return volts
    if name.startswith("band_centre"):
        return {"pct": 1.0} | {unit: 100 * kv / nominal_kv for unit, kv in volts.items() if unit != "pct"}
    if name.startswith("active_power"):
        return _ACTIVE
    if name.startswith(("reactive_power", "q_kvar")):
        return _REACTIVE
    return {"A": 1.0, "kA": 1e3} if name == "current" else {}
