"""The settings of a circuit's own regulator and capacitor controls."""

from dataclasses import dataclass
from typing import Any

_VOLTAGE_MODE = 1


@dataclass(frozen=True)
class RegControl:
    """Volts are on the relay's side of its voltage transformer."""

    winding: int
    setpoint_v: float
    band_v: float
    r_v: float
    x_v: float
    pt_ratio: float
    ct_primary_a: float
    delay_s: float
    tap_delay_s: float
    inverse_time: bool
    remote_bus: bool


@dataclass(frozen=True)
class CapControl:
    """Volts are primary ones, to ground."""

    close_below_v: float
    open_above_v: float
    delay_s: float


def read_stock_controls(dss: Any) -> tuple[dict[tuple[str, int], RegControl], dict[str, CapControl]]:
    """Regulator controls by (element, tapped winding), and voltage-switched banks' controls by bank."""
    regulators, unit = {}, dss.RegControls
    for number in range(unit.Count()):
        unit.Idx(number + 1)
        regulators[f"transformer.{unit.Transformer().lower()}", unit.TapWinding()] = RegControl(
            unit.Winding(),
            unit.ForwardVreg(),
            unit.ForwardBand(),
            unit.ForwardR(),
            unit.ForwardX(),
            unit.PTRatio(),
            unit.CTPrimary() or 1.0,
            unit.Delay(),
            unit.TapDelay(),
            bool(unit.IsInverseTime()),
            bool(unit.MonitoredBus()),
        )
    banks, unit = {}, dss.CapControls
    for _ in unit:
        if unit.Mode() == _VOLTAGE_MODE:
            low_v, high_v = unit.ONSetting(), unit.OFFSetting()
        elif unit.UseVoltOverride():
            low_v, high_v = unit.Vmin(), unit.Vmax()
        else:
            continue
        banks[unit.Capacitor().lower()] = CapControl(
            low_v * unit.PTRatio(), high_v * unit.PTRatio(), unit.Delay()
        )
    return regulators, banks
