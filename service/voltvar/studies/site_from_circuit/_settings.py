"""The circuit's control settings in the site file's terms, with a note on each that cannot be carried."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from voltvar.grid.flow import Solution
from voltvar.grid.network import CapacitorBank, Regulator
from voltvar.studies.site_from_circuit._stock import BankControl, RegControl

Note = Callable[[str], None]

_LEAST_INNER_STEPS = 1.3
_OUTER_OVER_INNER = 3.0
_HEADROOM = 1.25
_DEFAULT_POWER_FACTOR = 0.9
_CREDIBLE_PCT = (85, 115)
_USUAL_DISCHARGE_S = 300.0


def relay_settings(
    snapshot: Solution, regulator: Regulator, control: RegControl, meter: dict[str, Any], note: Note
) -> dict[str, Any]:
    """`meter` is the tap changer's entry so far: its phases and its nominal voltage."""
    branch = snapshot.network.branches[regulator.branch]
    sensed, step_pct = control.winding - 1, 100 * regulator.step
    # The relay of a three-phase unit sees one phase, across a winding.
    root = math.sqrt(3) if meter["phases"] == 3 and not branch.windings[sensed].delta else 1.0
    pct_per_volt = 100 * control.pt_ratio * root / (1000 * meter["nominal_kv"])
    currents_a = abs(snapshot.terminal_currents_a(regulator.element, sensed + 1)[: branch.phases])
    rated_a = _round_up(max(control.ct_primary_a, _HEADROOM * currents_a.max()))
    power_kva = -snapshot.terminal_power_kva(regulator.element, sensed + 1).sum()
    angle = np.angle(power_kva) if power_kva.real > 0 else math.acos(_DEFAULT_POWER_FACTOR)

    def law(setpoint_v: float, drop_v: float) -> dict[str, Any]:
        rated_load_v = setpoint_v + drop_v * rated_a / control.ct_primary_a
        ends_pct = np.clip([setpoint_v * pct_per_volt, rated_load_v * pct_per_volt], 50, 150).round(2)
        return dict(zip(("no_load_pct", "rated_load_pct"), ends_pct.tolist(), strict=True))

    def along_the_flow(r_v: float, x_v: float) -> float:
        return r_v * math.cos(angle) + x_v * math.sin(angle)

    inner_pct = control.band_v * pct_per_volt
    if inner_pct < _LEAST_INNER_STEPS * step_pct:
        inner_pct = _LEAST_INNER_STEPS * step_pct
        note(f"its band was widened to {inner_pct:.2f}%, as a narrower one would hunt")
    # OpenDSS drops the compensation where a bus is named, and puts ldc_z in the place of R and X.
    drop_v = 0.0 if control.bus else control.z_v or along_the_flow(control.r_v, control.x_v)
    entry: dict[str, Any] = {"rated_a": rated_a, "law": law(control.setpoint_v, drop_v)}
    is_remote = control.bus not in ("", branch.buses[sensed])
    if is_remote or not _CREDIBLE_PCT[0] <= entry["law"]["no_load_pct"] <= _CREDIBLE_PCT[1]:
        across = snapshot.terminal_voltages(regulator.element, sensed + 1)
        volts = abs(across[0] - across[1 if branch.phases == 1 or root == 1 else -1]) * root
        present_pct = round(float(np.clip(volts / 10 / meter["nominal_kv"], *_CREDIBLE_PCT)), 2)
        entry["law"] = {"no_load_pct": present_pct, "rated_load_pct": present_pct}
        inner_pct = min(inner_pct, 4 * step_pct)
        cause = (
            f"senses the remote bus {control.bus}" if is_remote else "has a vreg and ptratio far from its kV"
        )
        note(f"its control {cause}, so it holds the snapshot's voltage instead; `voltvar law` derives a law")
    else:
        if control.z_v and not control.bus:
            entry["reverse_flow"] = "ignore"
        if control.cogen:
            # The current flows backwards, so R and X lower the setpoint. An impedance alone has no direction.
            drop_v = control.reverse_z_v or -along_the_flow(control.reverse_r_v, control.reverse_x_v)
            entry |= {"reverse_flow": "cogeneration", "reverse_law": law(control.reverse_setpoint_v, drop_v)}
    if control.limit_v and 95 < (limit_pct := round(control.limit_v * pct_per_volt, 2)) <= 150:
        entry["law"]["max_pct"] = limit_pct
    elif control.limit_v:
        note(f"its vlimit of {control.limit_v:g} V is not carried over, as it leaves no room to regulate")
    entry |= {
        "inner_width_pct": round(inner_pct, 3),
        "outer_width_pct": round(_OUTER_OVER_INNER * inner_pct, 3),
        "delay_s": control.delay_s,
        "next_delay_s": control.tap_delay_s,
        "inverse_time": control.inverse_time,
    }
    if control.phase and meter["phases"] == 3:
        entry["sensed_phase"] = int(control.phase) if control.phase.isdecimal() else control.phase
    if regulator.locked:
        why = "has maxtapchange=0" if control.enabled else "was disabled"
        note(f"its control {why}, so the tap is locked; remove `locked` to let it move")
        entry["locked"] = True
    return entry | _reverse_flow(control, "reverse_law" in entry, note)


def _reverse_flow(control: RegControl, has_reverse_law: bool, note: Note) -> dict[str, Any]:
    sensing = {
        "reverse_threshold_kw": abs(control.reverse_threshold_kw),
        "reverse_delay_s": control.reverse_delay_s,
    }
    if has_reverse_law:
        if control.reverse_band_v != control.band_v:
            note("its revband is not carried over: one band serves both directions")
        return sensing
    if control.cogen or not control.reversible:
        return {}
    if not control.reverse_neutral:
        note(
            "under reverse flow its control regulates the source side, by revvreg, revband, revR and revX; "
            "that is not carried over, and the tap holds still instead"
        )
    return {"reverse_flow": "neutral" if control.reverse_neutral else "idle", **sensing}


def bank_settings(
    bank: CapacitorBank, control: BankControl, base_v: float, meter_at: Callable[[str, int], str], note: Note
) -> dict[str, Any]:
    """`base_v` is the nominal voltage that the control senses. `meter_at` names a meter on a terminal."""
    if not control.enabled:
        note("its control was disabled, so the bank is locked; remove `locked` to let it switch")
        return {"locked": True}
    entry: dict[str, Any] = {}
    on, off, delay = control.on, control.off, {"delay_s": control.delay_s}
    if control.kind in ("kvar", "current") and on > off and (off >= 0 or control.kind == "kvar"):
        unit, ratio = ("kvar", 1.0) if control.kind == "kvar" else ("a", control.ct_ratio)
        meter = {"meter": meter_at(control.element, control.terminal)}
        entry[f"{control.kind}_control"] = (
            meter | {f"close_above_{unit}": on * ratio, f"open_below_{unit}": off * ratio} | delay
        )
    elif control.kind == "time" and on % 24 != off % 24:
        entry["time_control"] = {"close_hour": on % 24, "open_hour": off % 24}
    elif control.kind != "voltage":
        note(
            f"its switching by {control.kind}, on at {on:g} and off at {off:g}, is not carried over: only a "
            "plan does so"
        )
    if thresholds_v := (on, off) if control.kind == "voltage" else control.override_v:
        low_pct, high_pct = (round(100 * volts * control.pt_ratio / base_v, 2) for volts in thresholds_v)
        if 50 <= low_pct < high_pct <= 150:
            entry["voltage_control"] = {"close_below_pct": low_pct, "open_above_pct": high_pct} | delay
        else:
            note(f"its voltage thresholds come to {low_pct:g} and {high_pct:g}%, and are not carried over")
        if control.sensed_bus != bank.bus:
            note(f"its control senses the voltage at {control.sensed_bus}; voltvar senses that at the bank")
    if control.phase:
        note(f"its sensing of phase {control.phase} is not carried over: voltvar judges the phases' mean")
    if entry.keys() - {"time_control"} and control.off_delay_s not in (None, control.delay_s):
        note("its delayoff is not carried over: one delay serves both ways")
    if control.dead_time_s != _USUAL_DISCHARGE_S:
        entry["discharge_s"] = max(control.dead_time_s, 0.0)
    return entry


def _round_up(value: float) -> float:
    unit = 10.0 ** math.floor(math.log10(value) - 1)
    return round(math.ceil(value / unit - 1e-9) * unit, 6)
