"""The settings of a circuit's own regulator, capacitor and inverter controls."""

import json
from dataclasses import dataclass
from typing import Any

from voltvar.grid.opendss import inverters_under, property_of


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
    bus: str = ""
    """The one that it senses, if it names one."""
    enabled: bool = True
    phase: str = ""
    """1, 2, 3, min or max, where the circuit states it."""
    z_v: float = 0.0
    limit_v: float = 0.0
    reversible: bool = False
    cogen: bool = False
    reverse_neutral: bool = False
    reverse_setpoint_v: float = 120.0
    reverse_band_v: float = 3.0
    reverse_r_v: float = 0.0
    reverse_x_v: float = 0.0
    reverse_z_v: float = 0.0
    reverse_threshold_kw: float = 100.0
    reverse_delay_s: float = 60.0


@dataclass(frozen=True)
class BankControl:
    """`on` and `off` are in the unit of its `kind`, on the control's side of its instrument transformers."""

    kind: str
    enabled: bool
    on: float
    off: float
    pt_ratio: float
    ct_ratio: float
    element: str
    terminal: int
    sensed_bus: str
    between_phases: bool
    override_v: tuple[float, float] | None
    delay_s: float
    off_delay_s: float | None
    dead_time_s: float
    phase: str
    """The last is empty, and `off_delay_s` is None, unless the circuit states them."""


class _Properties:
    def __init__(self, dss: Any, element: str) -> None:
        self._dss, self._element = dss, element
        dss.Circuit.SetActiveElement(element)
        self._stated = {key.lower() for key in json.loads(dss.Element.ToJSON())}

    def text(self, name: str) -> str:
        return property_of(self._dss, self._element, name)

    def stated(self, name: str) -> str:
        return self.text(name) if name in self._stated else ""

    def number(self, name: str) -> float:
        return float(self.text(name))

    def flag(self, name: str) -> bool:
        return self.text(name) == "yes"


def _controls(dss: Any, kind: str) -> list[_Properties]:
    """The enabled ones come last, so that they win where a device has several."""
    names = [name.lower() for name in dss.Circuit.AllElementNames() if name.lower().startswith(f"{kind}.")]
    return sorted((_Properties(dss, name) for name in names), key=lambda control: control.flag("enabled"))


def read_regulator_controls(dss: Any) -> dict[tuple[str, int], RegControl]:
    """By element and tapped winding."""
    found = {}
    for each in _controls(dss, "regcontrol"):
        bus = each.text("bus").partition(".")[0]
        found[f"transformer.{each.text('transformer')}", int(each.text("tapwinding"))] = RegControl(
            winding=int(each.text("winding")),
            setpoint_v=each.number("vreg"),
            band_v=each.number("band"),
            r_v=each.number("r"),
            x_v=each.number("x"),
            pt_ratio=each.number("remoteptratio" if bus else "ptratio"),
            ct_primary_a=each.number("ctprim") or 1.0,
            delay_s=each.number("delay"),
            tap_delay_s=each.number("tapdelay"),
            inverse_time=each.flag("inversetime"),
            remote_bus=bool(bus),
            bus=bus,
            enabled=each.flag("enabled"),
            phase=each.stated("ptphase"),
            z_v=each.number("ldc_z"),
            limit_v=each.number("vlimit"),
            reversible=each.flag("reversible"),
            cogen=each.flag("cogen"),
            reverse_neutral=each.flag("revneutral"),
            reverse_setpoint_v=each.number("revvreg"),
            reverse_band_v=each.number("revband"),
            reverse_r_v=each.number("revr"),
            reverse_x_v=each.number("revx"),
            reverse_z_v=each.number("rev_z"),
            reverse_threshold_kw=each.number("revthreshold"),
            reverse_delay_s=each.number("revdelay"),
        )
    return found


def read_bank_controls(dss: Any) -> dict[str, BankControl]:
    """By the bank's name."""
    found = {}
    for each in _controls(dss, "capcontrol"):
        bank, kind = each.text("capacitor").removeprefix("capacitor."), each.text("type")
        element, terminal = each.text("element") or f"capacitor.{bank}", int(each.text("terminal"))
        dss.Circuit.SetActiveElement(element)
        bus = dss.CktElement.BusNames()[terminal - 1]
        found[bank] = BankControl(
            kind=kind.replace("powerfactor", "power factor"),
            enabled=each.flag("enabled"),
            on=each.number("onsetting"),
            off=each.number("offsetting"),
            pt_ratio=each.number("ptratio"),
            ct_ratio=each.number("ctratio"),
            element=element,
            terminal=terminal,
            sensed_bus=((kind != "voltage" and each.text("vbus")) or bus).partition(".")[0].lower(),
            between_phases=property_of(dss, f"capacitor.{bank}", "conn") == "delta",
            override_v=(each.number("vmin"), each.number("vmax")) if each.flag("voltoverride") else None,
            delay_s=each.number("delay"),
            off_delay_s=float(stated) if (stated := each.stated("delayoff")) else None,
            dead_time_s=each.number("deadtime"),
            phase=each.stated("ctphase" if kind == "current" else "ptphase"),
        )
    return found


def read_self_regulating(dss: Any) -> dict[str, str]:
    """The inverters that one of the circuit's own controls acts on, each with that control."""
    names = (name.lower() for name in dss.Circuit.AllElementNames())
    controls = [name for name in names if name.startswith(("invcontrol.", "expcontrol."))]
    enabled = (name for name in controls if property_of(dss, name, "enabled") == "yes")
    return {unit: control for control in enabled for unit in inverters_under(dss, control)}
