"""A device as the API shows it. Voltages are in percent of nominal, and bands are whole widths."""

from dataclasses import dataclass, replace

from voltvar.control import relay
from voltvar.control.capacitor import CapacitorControl
from voltvar.control.device import Device, Point
from voltvar.control.generator import GeneratorControl
from voltvar.control.relay import RelaySettings
from voltvar.control.signals import Block, Setpoint
from voltvar.control.stepped import SteppedDevice
from voltvar.control.tap_changer import TapControl
from voltvar.site.devices import Generator
from voltvar.site.schema import Mode

_DAY_S = 86400.0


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


def device_view(point: Point, now_s: float) -> DeviceView:
    spec = point.spec
    stale = spec.measurements is not None and point.fresh_reading(now_s) is None
    view = DeviceView(spec.id, point.kind, point.reason, list(point.blocks), spec.nominal_kv, stale)
    if reading := point.reading:
        view = replace(
            view,
            age_s=max(now_s - reading.at_s, 0.0),
            v_pct=reading.v_pct,
            phases_pct=reading.phases_pct,
            i_a=reading.i_a,
            p_kw=reading.p_kw,
            q_kvar=reading.q_kvar,
        )
    if isinstance(spec, Generator):
        sent = point.sent if isinstance(point, GeneratorControl) else None
        view = replace(
            view, kind="generator", generator=GeneratorView(spec.kind, spec.rated_kw, spec.kva, sent)
        )
    if isinstance(point, Device):
        view = replace(
            view,
            mode=point.mode,
            link_up=point.fresh_status(now_s) is not None,
            tag=point.tag,
            lockout=point.lockout.reason if point.lockout else None,
            position=point.status.position if point.status else None,
        )
    if isinstance(point, SteppedDevice):
        view = replace(
            view,
            position=point.position,
            positions=point.spec.positions,
            planned_position=point.goal if isinstance(point, TapControl | CapacitorControl) else None,
            moving=point.moving,
            operations=point.operations,
            operations_last_day=point.operations_within(_DAY_S, now_s),
            relay=_relay_view(point, now_s) if isinstance(point, TapControl) else None,
        )
    return view


def _relay_view(tap: TapControl, now_s: float) -> RelayView:
    settings, state = tap.in_force, tap.relay_state
    load_pu = wanted_pct = remaining_s = None
    if reading := tap.reading:
        load_pu = tap.load_pu(reading)
        wanted_pct = settings.law.wanted_pct(load_pu)
        remaining_s = relay.remaining_s(settings, state, reading.v_pct - wanted_pct, now_s)
    return RelayView(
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
    )
