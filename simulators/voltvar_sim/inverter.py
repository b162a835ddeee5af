"""An inverter or a generator, whose setpoints lapse when their reversion timers run out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from voltvar.site.devices import Generator
from voltvar_sim._equipment import Equipment
from voltvar_sim.engine import Engine
from voltvar_sim.stepped import Action


@dataclass(frozen=True)
class Held:
    value: float
    until_s: float
    then: float | None = None
    """What takes its place, for good, when it lapses."""

    def at(self, now_s: float) -> "Held | None":
        if now_s < self.until_s:
            return self
        return None if self.then is None else Held(self.then, math.inf)


class Inverter(Equipment):
    def __init__(self, spec: Generator, engine: Engine) -> None:
        super().__init__(spec, engine, ("pvsystem", "generator"))
        self.spec = spec
        self.q_kvar: Held | None = None
        self.p_pct: Held | None = None
        self.tripped = False
        self.sun = 1.0
        """A cloud's share of the irradiance that the circuit's own shape gives."""
        self.faulted = False
        """It gives nothing, though it is still connected."""
        self.ignoring = False
        """It acknowledges setpoints and reads them back, and runs on its own settings."""
        self.export_limit_pct: float | None = None
        """A limit that another party wrote, and believes to be in force."""
        self.enabled = not spec.has("enable")
        self.scale_shift = 0
        """What has been added to its scale factors."""
        self._is_pv = self.element.startswith("pvsystem.")
        self._unit = engine.dss.PVsystems if self._is_pv else engine.dss.Generators
        self._unit.Name(self.name)
        self._own_kvar, self._own_pf = self._unit.kvar(), self._unit.pf() if self._is_pv else None
        # A PVSystem's power is set through its irradiance and its ceiling; a Generator's directly.
        self._own_power = self._unit.Irradiance() if self._is_pv else self._unit.kW()
        self._own_limit_pct = float(engine.dss.Properties.Value("%Pmpp")) if self._is_pv else 100.0
        self._applied: tuple[float | None, float | None, float] = (None, None, 1.0)

    def hold(self, value: float, for_s: float, then: float | None = None) -> Held:
        """A setpoint from now on. A timer of 0 never runs out."""
        return Held(value, self._engine.elapsed_s + for_s if for_s else math.inf, then)

    def shown(self, point: str) -> float | None:
        if point in ("q_kvar", "p_pct"):
            held: Held | None = getattr(self, point)
            return held.value if held else 100.0 if point == "p_pct" else 0.0
        return {"connected": not self.tripped, "local": self.local, "enable": self.enabled}.get(point)

    def take(self, point: str, value: float) -> bool:
        """A plain register, which has no timer."""
        if self.local:
            return False
        if point == "enable":
            self.enabled = bool(value)
        else:
            setattr(self, point, self.hold(value, 0.0))
        return True

    def set_output(self, q_kvar: float, p_pct: float) -> bool:
        """What a setpoint comes to over the wire, where another party's limit is left in force."""
        if self.local or not self.spec.commandable:
            return False
        for_s, limit_pct = round(self.spec.reversion_s) if self.spec.reverts else 0.0, self.export_limit_pct
        self.q_kvar, self.enabled = self.hold(q_kvar, for_s), True
        self.p_pct = self.hold(p_pct if limit_pct is None else min(p_pct, limit_pct), for_s, limit_pct)
        return True

    def limit_export(self, p_pct: float | None) -> None:
        """Another party writes the one power limit that it has, with no timer, or lifts it."""
        self.export_limit_pct = p_pct
        self.p_pct = None if p_pct is None else self.hold(p_pct, 0.0)

    def advance(self) -> Iterator[Action]:
        now_s = self._engine.elapsed_s
        self.q_kvar, self.p_pct = (held and held.at(now_s) for held in (self.q_kvar, self.p_pct))
        stopped, obeys = self.tripped or self.faulted, self.enabled and not self.ignoring
        q_kvar = 0.0 if stopped else self.q_kvar.value if self.q_kvar and obeys else None
        p_pct = self.p_pct.value if self.p_pct and obeys else None
        if self._is_pv and p_pct is not None and p_pct >= self._own_limit_pct:
            p_pct = None
        wanted, before = (q_kvar, p_pct, 0.0 if stopped else self.sun), self._applied
        if wanted != before:
            self._applied = wanted
            self._unit.Name(self.name)
            yield from self._set_pv(wanted, before) if self._is_pv else self._set_machine(wanted)

    def _set_pv(
        self,
        wanted: tuple[float | None, float | None, float],
        before: tuple[float | None, float | None, float],
    ) -> Iterator[Action]:
        (q_kvar, p_pct, sun), element, now_s = wanted, f"PVSystem.{self.name}", self._engine.elapsed_s
        if sun != before[2]:
            self._unit.Irradiance(self._own_power * sun)
        if q_kvar != before[0]:
            if q_kvar is None:
                self._unit.pf(self._own_pf)
            else:
                self._unit.kvar(q_kvar)
            yield Action(now_s, element, "kvar", self._own_kvar if q_kvar is None else q_kvar)
        if p_pct != before[1]:
            limit_pct = self._own_limit_pct if p_pct is None else p_pct
            self._engine.run(f'Edit "{element}" %Pmpp={limit_pct}')
            yield Action(now_s, element, "pct_pmpp", limit_pct)

    def _set_machine(self, wanted: tuple[float | None, float | None, float]) -> Iterator[Action]:
        (q_kvar, p_pct, share), element = wanted, f"Generator.{self.name}"
        commanded = p_pct is not None and self.spec.kind == "dispatchable"
        own_kw = self._own_power if p_pct is None else self.spec.rated_kw * p_pct / 100
        kw, kvar = own_kw * share, self._own_kvar if q_kvar is None else q_kvar
        # OpenDSS takes a generator with no active power to have no reactive power either.
        status = "fixed" if commanded else "variable"
        self._engine.run(f'Edit "{element}" status={status} kw={max(kw, 1e-6)} kvar={kvar}')
        yield Action(self._engine.elapsed_s, element, "kw", kw)
        yield Action(self._engine.elapsed_s, element, "kvar", kvar)
