"""What a law study is told besides its loads: a case's case.yaml, or the same file beside a circuit."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from voltvar.optimize.law.secondary import LumpedAt, Secondary, secondary_model
from voltvar.tables.yaml_file import load_yaml

_Positive = Annotated[float, Field(gt=0)]
_PerUnit = Annotated[float, Field(ge=0.7, le=1.3)]
_Drop = Annotated[float, Field(ge=0, le=50)]
_Tap = Annotated[float, Field(ge=-20, le=20)]
_CASES_ONLY = {"nominal_kv", "secondary_v", "bus_kv", "transformer_ohm"}
_CIRCUITS_ONLY = {"primary_loads"}


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class SecondarySettings(_Strict):
    model: int = 1
    consumers: int | tuple[int, ...] = 20
    end_drop_pct: _Drop = 2.0
    lumped_pct: float = 25.0
    lumped_at: LumpedAt = "end"

    def build(self) -> Secondary:
        return secondary_model(self.model, self.consumers, self.lumped_pct, self.lumped_at)

    @model_validator(mode="after")
    def _fits_its_model(self) -> Self:
        self.build()
        return self


class LawSettings(_Strict):
    format: Annotated[int, Field(ge=1, le=1)] = 1
    nominal_kv: _Positive | None = None
    secondary_v: _Positive | None = None
    rated_a: _Positive | None = None
    bus_kv: _Positive | tuple[_Positive, ...] | None = None
    voltage_limits_pu: tuple[_PerUnit, _PerUnit] = (0.95, 1.05)
    bus_limits_pu: tuple[_PerUnit, _PerUnit] = (0.90, 1.10)
    target_pu: _PerUnit = 1.0
    band_pct: Annotated[float, Field(ge=0, le=10)] | None = None
    visit_kwh: Annotated[float, Field(ge=0)] | None = None
    taps_pct: Annotated[tuple[_Tap, ...], Field(min_length=1, max_length=9)] = (0.0, 5.0, 10.0)
    transformer_ohm: Annotated[float, Field(ge=0)] | None = None
    full_load_drop_pct: _Drop = 2.5
    secondary: SecondarySettings = SecondarySettings()
    primary_loads: Literal["auto", "customers", "transformers"] = "auto"

    @field_validator("voltage_limits_pu", "bus_limits_pu")
    @classmethod
    def _rising(cls, limits: tuple[float, float]) -> tuple[float, float]:
        if limits[0] >= limits[1]:
            raise ValueError("give the lower limit first, and then a higher one")
        return limits

    @property
    def positions_pct(self) -> tuple[float, ...]:
        return tuple(sorted(set(self.taps_pct)))

    @property
    def limits_pct(self) -> tuple[float, float]:
        return _percent(self.voltage_limits_pu)

    @property
    def bus_limits_pct(self) -> tuple[float, float]:
        return _percent(self.bus_limits_pu)


def read_settings(path: Path | None, *, for_circuit: bool = False) -> LawSettings:
    def misplaced(settings: LawSettings) -> Iterator[tuple[tuple[str], str]]:
        for key in settings.model_fields_set & (_CASES_ONLY if for_circuit else _CIRCUITS_ONLY):
            yield (key,), f"applies only to a {'case folder' if for_circuit else 'circuit'}"

    return LawSettings() if path is None else load_yaml(path, LawSettings, check=misplaced)


def _percent(limits_pu: tuple[float, float]) -> tuple[float, float]:
    return round(100 * limits_pu[0], 9), round(100 * limits_pu[1], 9)
