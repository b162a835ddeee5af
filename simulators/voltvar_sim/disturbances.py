"""Trouble on demand: weather, load, supply, and the ways in which devices and meters fail."""

import math
from collections.abc import Callable
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from voltvar.errors import InputError
from voltvar_sim.plant import Plant
from voltvar_sim.stepped import TapDrive

Kind = Literal[
    "cloud", "load", "supply", "trip",
    "stuck", "jammed", "miswired", "reversed", "local", "turn", "link",
    "frozen", "silent", "gain",
]  # fmt: skip

_DEFAULTS = {"cloud": 0.2, "load": 1.3, "supply": 1.05, "turn": 1.0, "gain": 10.0}


class Disturbance(BaseModel):
    """With no `device` it strikes all that it can. `value` multiplies; for `turn` its sign is the way."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    kind: Kind
    device: str | None = None
    value: float | None = Field(default=None, ge=-10, le=1000)
    duration_s: float | None = Field(default=None, ge=0)


class Disturbances:
    """A new disturbance takes the place of one of the same kind on the same device."""

    def __init__(self, plant: Plant) -> None:
        self.unplugged: set[str] = set()
        """Devices whose Modbus link is cut."""
        self._plant = plant
        self._active: dict[tuple[str, str | None], tuple[float, list[Callable[[], object]]]] = {}

    def begin(self, disturbance: Disturbance) -> None:
        key = (disturbance.kind, disturbance.device)
        self._end(key)
        value = _DEFAULTS.get(disturbance.kind, 1.0) if disturbance.value is None else disturbance.value
        for_s = math.inf if disturbance.duration_s is None else disturbance.duration_s
        self._active[key] = (self._plant.engine.elapsed_s + for_s, self._strike(disturbance, value))

    def advance(self) -> None:
        for key, (until_s, _) in list(self._active.items()):
            if self._plant.engine.elapsed_s >= until_s:
                self._end(key)

    def _end(self, key: tuple[str, str | None]) -> None:
        for undo in self._active.pop(key, (0.0, []))[1]:
            undo()

    def _strike(self, disturbance: Disturbance, value: float) -> list[Callable[[], object]]:
        """Do it, and return what undoes it."""
        plant, kind, dss = self._plant, disturbance.kind, self._plant.engine.dss
        if kind == "load" and disturbance.device is not None:
            raise InputError("load strikes the whole circuit, and takes no device")
        if kind in ("load", "supply") and disturbance.device is None:
            dss.Vsources.First()
            knob = dss.Solution.LoadMult if kind == "load" else dss.Vsources.PU
            before = knob()
            knob(before * value)
            return [lambda: knob(before)]
        taps = {name: drive for name, drive in plant.drives.items() if isinstance(drive, TapDrive)}
        pv = {name: unit for name, unit in plant.inverters.items() if unit.spec.kind == "pv"}
        every = {**plant.drives, **plant.inverters}
        by_kind = {
            "cloud": pv, "trip": plant.inverters, "supply": taps, "reversed": taps,
            "local": every, "link": every,
        }  # fmt: skip
        on_meters = kind in ("frozen", "silent", "gain")
        targets = by_kind.get(kind, plant.meters.by_id if on_meters else plant.drives)
        assert isinstance(targets, dict)
        if disturbance.device is not None and disturbance.device not in targets:
            raise InputError(f"{kind} cannot strike {disturbance.device}")
        names = list(targets) if disturbance.device is None else [disturbance.device]
        return [self._strike_one(kind, name, targets[name], value) for name in names]

    def _strike_one(self, kind: str, name: str, target: object, value: float) -> Callable[[], object]:
        if kind == "link":
            self.unplugged.add(name)
            return lambda: self.unplugged.discard(name)
        if kind == "turn":
            self._plant.drives[name].turn(1 if value > 0 else -1)
            return lambda: None
        if kind == "supply":
            assert isinstance(target, TapDrive)
            if value <= 0:
                raise InputError("the supply of one transformer takes a value above 0")
            target.scale_supply(value)
            return lambda: target.scale_supply(1.0)
        if kind == "reversed":
            assert isinstance(target, TapDrive)
            target.reverse_winding(True)
            return lambda: target.reverse_winding(False)
        attribute = {"cloud": "sun", "trip": "tripped"}.get(kind, kind)
        scales = kind in ("cloud", "gain")
        setattr(target, attribute, max(value, 0.0) if scales else True)
        return lambda: setattr(target, attribute, 1.0 if scales else False)
