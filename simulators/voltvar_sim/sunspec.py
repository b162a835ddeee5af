"""An inverter as a SunSpec device, with models 1, 701 and 704."""

import math
from collections.abc import Callable

from pymodbus.constants import ExcCodes

from voltvar.field.modbus.sunspec_models import (
    CONTROL_MODEL,
    END_OF_MODELS,
    MARKER,
    MEASUREMENT_MODEL,
    layout,
)
from voltvar.site.modbus import GeneratorUnit, SunSpecPoint
from voltvar_sim.inverter import Held, Inverter
from voltvar_sim.plant import Plant
from voltvar_sim.units import Received, Registers

_COMMON_MODEL = 1
_LARGEST_INT16 = 30_000
_GROUND_FAULT = 1
_GROUPS = {"VarSet": "q_kvar", "WMaxLimPct": "p_pct", "WSet": "p_pct"}


class SunSpecRegisters(Registers):
    def __init__(
        self,
        inverter: Inverter,
        unit: GeneratorUnit | SunSpecPoint,
        plant: Plant,
        heard: Callable[[Received], None],
    ) -> None:
        super().__init__(inverter.spec.id, heard)
        self._inverter, self._plant = inverter, plant
        base = unit.base if isinstance(unit, SunSpecPoint) else unit.sunspec_base
        self.equipment = inverter
        self._scale_shift = 0
        self._written: dict[str, Held | None] = {}
        self._starts: dict[int, int] = {}
        self._store(base, MARKER)
        address = base + len(MARKER)
        for model in (_COMMON_MODEL, MEASUREMENT_MODEL, CONTROL_MODEL):
            self._starts[model] = address
            for field in layout(model).values():
                self._store(address, field.not_implemented)
                address += field.size
            self._store(self._starts[model], [model, address - self._starts[model] - 2])
        self._store(address, [END_OF_MODELS, 0])
        self._describe()
        self.refresh()

    def refresh(self) -> None:
        inverter = self._inverter
        values = self._plant.meters.by_id[self.device].values
        self._set(MEASUREMENT_MODEL, "ConnSt", not inverter.tripped)
        self._set(MEASUREMENT_MODEL, "St", not (inverter.tripped or inverter.faulted))
        state = "FAULT" if inverter.faulted else "OFF" if inverter.tripped else "RUNNING"
        self._set(MEASUREMENT_MODEL, "InvSt", layout(MEASUREMENT_MODEL)["InvSt"].symbols[state])
        self._set(MEASUREMENT_MODEL, "Alrm", _GROUND_FAULT * inverter.faulted)
        if inverter.scale_shift != self._scale_shift:
            self._rescale(inverter.scale_shift - self._scale_shift)
        volts = "LLV" if inverter.spec.phases == 3 else "LNV"
        for name, key in (("W", "p_kw"), ("Var", "q_kvar"), (volts, "v_kv")):
            self._set(MEASUREMENT_MODEL, name, 1000 * values.get(key, 0.0))
        for group in self._groups:
            held: Held | None = getattr(inverter, _GROUPS[group])
            left_s = held.until_s - self._plant.engine.elapsed_s if held else 0.0
            self._set(CONTROL_MODEL, f"{group}RvrtRem", 0 if left_s == math.inf else max(left_s, 0))
            self._set(CONTROL_MODEL, f"{group}Ena", held is not None)
            if held and group == "WMaxLimPct":
                self._set(CONTROL_MODEL, group, held.value)
                if held.until_s == math.inf and held is not self._written.get(group):
                    self._set(CONTROL_MODEL, f"{group}RvrtTms", 0)

    def written(self, table: str, address: int, count: int) -> ExcCodes | None:
        first, inverter = address - self._starts[CONTROL_MODEL], self._inverter
        names = [
            n
            for n, f in layout(CONTROL_MODEL).items()
            if f.offset < first + count and first < f.offset + f.size
        ]
        groups = {name: next((g for g in self._groups if name.startswith(g)), None) for name in names}
        read_only = any(name.endswith(("_SF", "Rem")) for name in names)
        if table != "holding" or not names or read_only or None in groups.values():
            return ExcCodes.ILLEGAL_ADDRESS
        for group in {group for group in groups.values() if group}:
            enabled, value = self._get(f"{group}Ena") == 1, self._setpoint(group)
            if f"{group}Ena" in names or (enabled and {group, f"{group}Pct"} & set(names)):
                self._heard(
                    Received(self.device, _GROUPS[group], value if enabled else math.nan, not inverter.local)
                )
            if inverter.local:
                return ExcCodes.ILLEGAL_VALUE
            then = self._setpoint(group, "Rvrt") if self._get(f"{group}EnaRvrt") == 1 else None
            held = inverter.hold(value, self._get(f"{group}RvrtTms"), then) if enabled else None
            self._written[group] = held
            setattr(inverter, _GROUPS[group], held)
        return None

    @property
    def _groups(self) -> tuple[str, str]:
        return "VarSet", "WMaxLimPct" if self._inverter.spec.kind == "pv" else "WSet"

    def _setpoint(self, group: str, suffix: str = "") -> float:
        spec = self._inverter.spec
        if group == "WMaxLimPct":
            return self._get(group + suffix)
        in_units = layout(CONTROL_MODEL)[f"{group}Mod"].symbols["VARS" if group == "VarSet" else "WATTS"]
        absolute = self._get(f"{group}Mod") == in_units
        value = self._get(group + suffix if absolute else f"{group}Pct{suffix}")
        if group == "VarSet":
            return value / 1000 if absolute else value * spec.kva / 100
        return value / 10 / spec.rated_kw if absolute else value

    def _rescale(self, shift: int) -> None:
        """Change every scale factor, as new firmware may, and keep the values that they scale."""
        self._scale_shift += shift
        for model in (MEASUREMENT_MODEL, CONTROL_MODEL):
            known = {name: field for name, field in layout(model).items() if self._has(model, name)}
            scaled = {name: self._get(name, model) for name, field in known.items() if field.scale_factor}
            for name in (name for name in known if name.endswith("_SF")):
                self._set(model, name, self._raw(model, name) + shift)
            for name, value in scaled.items():
                self._set(model, name, value)

    def _describe(self) -> None:
        spec = self._inverter.spec
        for name, text in (("Mn", "voltvar"), ("Md", "simulated inverter"), ("SN", spec.id)):
            field = layout(_COMMON_MODEL)[name]
            raw = text.encode("ascii", "replace")[: 2 * field.size].ljust(2 * field.size, b"\0")
            self._store(self._starts[_COMMON_MODEL] + field.offset, field.encode(int.from_bytes(raw)))
        for name, largest in (
            ("W_SF", 2000 * spec.kva),
            ("Var_SF", 2000 * spec.kva),
            ("V_SF", 1000 * spec.nominal_kv),
        ):
            self._set(MEASUREMENT_MODEL, name, math.ceil(math.log10(largest / _LARGEST_INT16)))
        self._set(MEASUREMENT_MODEL, "ACType", 2 if spec.phases == 3 else 0)
        for group in self._groups:
            for name in layout(CONTROL_MODEL):
                if name.startswith(group) and name.endswith("_SF"):
                    self._set(CONTROL_MODEL, name, -1 if "Pct" in name else 0)
            for name in layout(CONTROL_MODEL):
                if name.startswith(group) and not name.endswith("_SF"):
                    self._set(CONTROL_MODEL, name, 0)
        self._set(CONTROL_MODEL, "VarSetPri", layout(CONTROL_MODEL)["VarSetPri"].symbols["REACTIVE"])

    def _store(self, address: int, words: list[int]) -> None:
        self.words.update({("holding", address + offset): word for offset, word in enumerate(words)})

    def _decoded(self, model: int, name: str) -> int | None:
        field = layout(model)[name]
        first = self._starts[model] + field.offset
        return field.decode([self.words["holding", first + offset] for offset in range(field.size)])

    def _has(self, model: int, name: str) -> bool:
        return self._decoded(model, name) is not None

    def _raw(self, model: int, name: str | None) -> int:
        return (self._decoded(model, name) or 0) if name else 0

    def _get(self, name: str, model: int = CONTROL_MODEL) -> float:
        exponent = self._raw(model, layout(model)[name].scale_factor)
        return round(self._raw(model, name) * 10.0**exponent, 6)

    def _set(self, model: int, name: str, value: float) -> None:
        field = layout(model)[name]
        try:
            words = field.encode(round(value / 10.0 ** self._raw(model, field.scale_factor)))
        except (OverflowError, ValueError):
            words = field.not_implemented
        self._store(self._starts[model] + field.offset, words)
