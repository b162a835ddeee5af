"""A device as the API shows it. Voltages are in percent of nominal, and bands are whole widths."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from voltvar.control import relay
from voltvar.control.capacitor import CapacitorControl
from voltvar.control.device import Device, Point
from voltvar.control.generator import GeneratorControl
from voltvar.control.guidance import TapGuide
from voltvar.control.relay import RelaySettings
from voltvar.control.signals import Block, Setpoint
from voltvar.control.stepped import SteppedDevice
from voltvar.control.tap_changer import TapControl
from voltvar.site.devices import Generator
from voltvar.site.schema import Mode

_DAY_S = 86400.0

_Fields = dict[str, Any]


@dataclass(frozen=True)
class RelayView:
    """`settings` are those in force, after any plan or reduction; `own_settings` apply without either."""

    settings: RelaySettings
    own_settings: RelaySettings
    guided: bool
    retuned: bool
    load_pu: float | None
    wanted_pct: float | None
    direction: int
    remaining_s: float | None
    stepping: bool
    budget_per_day: int
    guide: TapGuide | None = None
    """The planned position and the range held there, while the relay follows them."""


@dataclass(frozen=True)
class GeneratorView:
    type: str
    rated_kw: float
    kva: float
    setpoint: Setpoint | None


@dataclass(frozen=True)
class DeviceView:
    """The last values stay when they go old: `stale` says so of the reading, `link_up` of the position."""

    id: str
    kind: str
    reason: str
    blocks: list[Block]
    nominal_kv: float
    stale: bool
    age_s: float | None = None
    v_pct: float | None = None
    phases_pct: tuple[float, ...] = ()
    i_a: float | None = None
    p_kw: float | None = None
    q_kvar: float | None = None
    mode: Mode | None = None
    link_up: bool | None = None
    tag: str | None = None
    lockout: str | None = None
    position: int | None = None
    positions: tuple[int, int] | None = None
    planned_position: int | None = None
    moving: bool = False
    operations: int | None = None
    operations_last_day: int | None = None
    relay: RelayView | None = None
    generator: GeneratorView | None = None
    phase_nominal_kv: float | None = None
    manual: bool = False
    """Put in manual on its own, so that it stays there when the site goes to auto."""
    actions: tuple[str, ...] = ()
    """The orders that move it."""
    can_be_taken_over: bool = False
    own_regulator_in_auto: bool | None = None
    band_centre_pct: float | None = None


def device_view(point: Point, now_s: float) -> DeviceView:
    spec = point.spec
    stale = spec.is_metered and point.fresh_reading(now_s) is None
    view = DeviceView(spec.id, point.kind, point.reason, list(point.blocks), spec.nominal_kv, stale)
    if reading := point.reading:
        view = replace(
            view,
            age_s=max(now_s - reading.at_s, 0.0),
            v_pct=reading.v_pct,
            phases_pct=reading.phases_pct,
            phase_nominal_kv=spec.phase_nominal_kv,
            i_a=reading.i_a,
            p_kw=reading.p_kw,
            q_kvar=reading.q_kvar,
        )
    return replace(view, **_FACEPLATES[point.kind](point, now_s))


def _meter(point: Point, now_s: float) -> _Fields:
    """A generator that takes no commands is only a meter to the controller, but not to an operator."""
    watched = next((unit for unit in point.context.site.generators if unit.id == point.spec.id), None)
    return _rating(watched, None) if watched else {}


def _commanded(device: Device, now_s: float) -> _Fields:
    return {
        "mode": device.mode,
        "manual": device.manual,
        "actions": device.actions,
        "can_be_taken_over": device.can_be_taken_over,
        "own_regulator_in_auto": device.status.auto if device.status else None,
        "band_centre_pct": device.status.band_centre_pct if device.status else None,
        "link_up": device.fresh_status(now_s) is not None,
        "tag": device.tag,
        "lockout": device.lockout.reason if device.lockout else None,
        "position": device.status.position if device.status else None,
    }


def _stepped(device: SteppedDevice, now_s: float) -> _Fields:
    return _commanded(device, now_s) | {
        "position": device.position,
        "positions": device.spec.positions,
        "moving": device.moving,
        "operations": device.operations,
        "operations_last_day": device.operations_within(_DAY_S, now_s),
    }


def _capacitor(bank: CapacitorControl, now_s: float) -> _Fields:
    return _stepped(bank, now_s) | {"planned_position": bank.goal}


def _generator(unit: GeneratorControl, now_s: float) -> _Fields:
    return _commanded(unit, now_s) | _rating(unit.spec, unit.sent)


def _rating(spec: Generator, sent: Setpoint | None) -> _Fields:
    return {"kind": "generator", "generator": GeneratorView(spec.kind, spec.rated_kw, spec.kva, sent)}


def _tap_changer(tap: TapControl, now_s: float) -> _Fields:
    settings, state = tap.in_force, tap.relay_state
    load_pu = wanted_pct = remaining_s = None
    if reading := tap.reading:
        load_pu = tap.load_pu(reading)
        wanted_pct = settings.law.wanted_pct(load_pu)
        remaining_s = relay.remaining_s(settings, state, reading.v_pct - wanted_pct, now_s)
    view = RelayView(
        settings,
        tap.own_settings,
        guided=tap.guide is not None,
        retuned=tap.adopted is not None,
        load_pu=load_pu,
        wanted_pct=wanted_pct,
        direction=state.direction,
        remaining_s=remaining_s,
        stepping=state.stepping,
        budget_per_day=tap.spec.budget_per_day,
        guide=None if tap.mode == "manual" or tap.context.reduction_pct else tap.guide,
    )
    return _stepped(tap, now_s) | {"planned_position": tap.goal, "relay": view}


# What each kind adds to its readings. The page's side of it is in page/kinds.js.
_FACEPLATES: dict[str, Callable[[Any, float], _Fields]] = {
    "meter": _meter,
    "tap_changer": _tap_changer,
    "capacitor": _capacitor,
    "generator": _generator,
    "switch": _stepped,
}
