"""Trouble on demand: weather, load, supply, and the ways in which devices and meters fail."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from voltvar.errors import InputError
from voltvar_sim import _meter_faults
from voltvar_sim.meters import SimulatedMeter
from voltvar_sim.plant import Plant
from voltvar_sim.stepped import TapDrive

Kind = Literal[
    "cloud", "load", "reactive", "supply",
    "stuck", "jammed", "miswired", "reversed", "turn", "latching", "latching_edge",
    "trip", "faulted", "ignoring", "export_limit", "rescale",
    "local", "link", "busy", "slow",
    "frozen", "silent", "gain", "wrong_bus", "fuse", "dead_phase", "late", "null", "misnamed",
]  # fmt: skip

_Undo = Callable[[], object]

_DEFAULTS = {
    "cloud": 0.2, "load": 1.3, "reactive": 0.0, "supply": 1.05, "turn": 1.0, "gain": 10.0,
    "export_limit": 60.0, "rescale": 1.0, "slow": 0.4, "wrong_bus": 97.0, "fuse": 0.5, "late": 3600.0,
}  # fmt: skip
_RANGES = {
    "export_limit": (0, 100), "rescale": (-2, 2), "slow": (0, 60), "wrong_bus": (0, 200), "fuse": (0, 1),
    "late": (0, 86_400),
}  # fmt: skip
_ON_THE_CIRCUIT = ("load", "reactive")
_ON_METERS = ("frozen", "silent", "gain", "wrong_bus", "fuse", "dead_phase", "late", "null", "misnamed")
_ON_INVERTERS = ("trip", "faulted", "ignoring", "rescale")
_ON_ANY_DEVICE = ("local", "link", "busy", "slow")
_FLAGS = {"trip": "tripped", "busy": "overloaded"}
# The attribute that takes a kind's value, and what it holds when all is well.
_AMOUNTS = {"cloud": ("sun", 1.0), "gain": ("gain", 1.0), "slow": ("round_trip_s", 0.0)}


class Disturbance(BaseModel):
    """With no `device` it strikes all that it can. `value` multiplies; for `turn` its sign is the way.

    With `every_s` it comes back at that period, for `duration_s` each time. `key` is the quantity that is
    `null` or `misnamed`, and `other` the meter whose voltage a `wrong_bus` shows.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    kind: Kind
    device: str | None = None
    value: float | None = None
    duration_s: float | None = Field(default=None, ge=0)
    every_s: float | None = Field(default=None, gt=0)
    key: Literal["time", "v_kv", "i_a", "p_kw", "q_kvar"] | None = None
    other: str | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        low, high = _RANGES.get(self.kind, (-10, 1000))
        if self.value is not None and not low <= self.value <= high:
            raise ValueError(f"{self.kind} takes a value from {low} to {high}")
        if self.every_s is not None and not 0 < (self.duration_s or 0) < self.every_s:
            raise ValueError("every_s needs a duration_s that is shorter, and above 0")
        if self.key is not None and self.kind not in ("null", "misnamed"):
            raise ValueError("only null and misnamed take a key")
        if self.other is not None and self.kind != "wrong_bus":
            raise ValueError("only wrong_bus takes another meter")
        return self


@dataclass
class _Spell:
    disturbance: Disturbance
    began_s: float
    undo: list[_Undo]


class Disturbances:
    """A new disturbance takes the place of one of the same kind on the same device."""

    def __init__(self, plant: Plant) -> None:
        self.unplugged: set[str] = set()
        """Devices whose link is cut."""
        self._plant = plant
        self._active: dict[tuple[str, str | None], _Spell] = {}

    def begin(self, disturbance: Disturbance) -> None:
        self.end(disturbance.kind, disturbance.device)
        spell = _Spell(disturbance, self._plant.engine.elapsed_s, self._strike(disturbance))
        self._active[disturbance.kind, disturbance.device] = spell

    def end(self, kind: str, device: str | None = None) -> None:
        if spell := self._active.pop((kind, device), None):
            _undo(spell)

    def advance(self) -> None:
        now_s = self._plant.engine.elapsed_s
        for key, spell in list(self._active.items()):
            every_s, for_s = spell.disturbance.every_s, spell.disturbance.duration_s
            age_s = round(now_s - spell.began_s, 6)
            if every_s is not None and age_s >= every_s:
                self.begin(spell.disturbance)
            elif age_s >= (math.inf if for_s is None else for_s):
                _undo(spell)
                if every_s is None:
                    del self._active[key]

    def _strike(self, disturbance: Disturbance) -> list[_Undo]:
        """Do it, and return what undoes it."""
        kind, device = disturbance.kind, disturbance.device
        value = _DEFAULTS.get(kind, 1.0) if disturbance.value is None else disturbance.value
        if kind in _ON_THE_CIRCUIT and device is not None:
            raise InputError(f"{kind} strikes the whole circuit, and takes no device")
        if kind in (*_ON_THE_CIRCUIT, "supply") and device is None:
            return [self._strike_circuit(kind, value)]
        targets = self._targets(kind)
        if device is not None and device not in targets:
            raise InputError(f"{kind} cannot strike {device}")
        if disturbance.other is not None and disturbance.other not in targets:
            raise InputError(f"there is no meter {disturbance.other}")
        names = list(targets) if device is None else [device]
        return [self._strike_one(disturbance, name, targets[name], value) for name in names]

    def _targets(self, kind: str) -> Mapping[str, Any]:
        plant = self._plant
        if kind in _ON_METERS:
            return plant.meters.by_id
        if kind in _ON_INVERTERS:
            return plant.inverters
        if kind in _ON_ANY_DEVICE:
            return {**plant.drives, **plant.inverters}
        if kind in ("cloud", "export_limit"):
            return {name: unit for name, unit in plant.inverters.items() if unit.spec.kind == "pv"}
        if kind in ("supply", "reversed"):
            return {name: drive for name, drive in plant.drives.items() if isinstance(drive, TapDrive)}
        return plant.drives

    def _strike_circuit(self, kind: str, value: float) -> _Undo:
        dss = self._plant.engine.dss
        if kind == "reactive":
            own = {dss.Loads.Name(): (dss.Loads.kW(), dss.Loads.kvar()) for _ in dss.Loads}

            def scale_active_power(share: float) -> None:
                for name, (kw, kvar) in own.items():
                    # OpenDSS takes a load with no active power to have no reactive power either.
                    self._plant.engine.run(f'Edit "Load.{name}" kw={kw * share or 1e-6} kvar={kvar}')

            scale_active_power(value)
            return lambda: scale_active_power(1.0)
        dss.Vsources.First()
        knob = dss.Solution.LoadMult if kind == "load" else dss.Vsources.PU
        before = knob()
        knob(before * value)
        return lambda: knob(before)

    def _strike_one(self, disturbance: Disturbance, name: str, target: Any, value: float) -> _Undo:
        match kind := disturbance.kind:
            case "link":
                return _add(self.unplugged, name)
            case "turn":
                target.turn(1 if value > 0 else -1)
                return lambda: None
            case "supply":
                if value <= 0:
                    raise InputError("the supply of one transformer takes a value above 0")
                return _call(target.scale_supply, value, 1.0)
            case "reversed":
                return _call(target.reverse_winding, True, False)
            case "latching" | "latching_edge":
                return _call(target.latch_coils, "level" if kind == "latching" else "edge", None)
            case "export_limit":
                return _call(target.limit_export, value, None)
            case "rescale":
                return _set(target, "scale_shift", round(value), 0)
            case "null" | "misnamed":
                return _add(
                    getattr(target, kind), disturbance.key or ("q_kvar" if kind == "null" else "time")
                )
            case "wrong_bus" | "fuse" | "dead_phase" | "late":
                return self._spoil_meter(disturbance, target, value)
            case "cloud" | "gain" | "slow":
                attribute, healthy = _AMOUNTS[kind]
                return _set(target, attribute, max(value, 0.0), healthy)
        return _set(target, _FLAGS.get(kind, kind), True, False)

    def _spoil_meter(self, disturbance: Disturbance, meter: SimulatedMeter, value: float) -> _Undo:
        plant, kind = self._plant, disturbance.kind
        if kind == "wrong_bus":
            other = plant.meters.by_id.get(disturbance.other or "")
            meter.spoilers[kind] = _meter_faults.on_another_bus(meter, other, value, plant.settings.noise_pct)
        elif kind == "late":
            meter.spoilers[kind] = _meter_faults.delayed(value, lambda: plant.engine.elapsed_s)
            meter.late_s = value
        else:
            fuse = kind == "fuse"
            meter.spoilers[kind] = _meter_faults.blown_fuse(value) if fuse else _meter_faults.dead_phase

        def mend() -> None:
            meter.spoilers.pop(kind, None)
            if kind == "late":
                meter.late_s = 0.0

        return mend


def _undo(spell: _Spell) -> None:
    while spell.undo:
        spell.undo.pop()()


def _call(change: Callable[[Any], None], struck: object, healthy: object) -> _Undo:
    change(struck)
    return lambda: change(healthy)


def _set(target: object, attribute: str, struck: object, healthy: object) -> _Undo:
    return _call(lambda value: setattr(target, attribute, value), struck, healthy)


def _add(members: set[str], name: str) -> _Undo:
    members.add(name)
    return lambda: members.discard(name)
