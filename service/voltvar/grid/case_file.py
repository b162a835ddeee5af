"""The schema of a feeder's case.yaml."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

Name = Annotated[str, Field(min_length=1)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Moves = Annotated[int, Field(ge=0)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, str_strip_whitespace=True)


class RegulatorEntry(_Strict):
    id: Name
    from_bus: Name
    to_bus: Name
    min_tap: Annotated[int, Field(ge=-100)]
    max_tap: Annotated[int, Field(le=100)]
    step_pct: Positive
    tap: int | None = None
    reverse_flow: bool = True
    max_moves: Moves | None = None

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.min_tap > self.max_tap:
            raise ValueError("min_tap is above max_tap")
        if max(-self.min_tap, self.max_tap) * self.step_pct > 50:
            raise ValueError("its taps move the voltage by more than 50%")
        if self.tap is not None and not self.min_tap <= self.tap <= self.max_tap:
            raise ValueError(f"tap {self.tap} is not between min_tap and max_tap")
        return self


class CapacitorEntry(_Strict):
    id: Name
    bus: Name
    module_kvar: Positive
    modules: Annotated[int, Field(ge=0, le=100)]
    modules_on: Annotated[int, Field(ge=0)] | None = None
    max_moves: Moves | None = None

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if (self.modules_on or 0) > self.modules:
            raise ValueError("modules_on is more than modules")
        return self


class GeneratorEntry(_Strict):
    id: Name
    bus: Name
    kva: NotNegative
    min_power_factor: Annotated[float, Field(ge=0, le=1)] = 0.0
    absorbs_kvar: bool = True
    max_kw: NotNegative | None = None
    p_kw: NotNegative = 0.0
    q_kvar: float = 0.0


class SwitchEntry(_Strict):
    id: Name
    from_bus: Name
    to_bus: Name
    closed: bool
    max_moves: Moves | None = None


class CaseFile(_Strict):
    format: Literal[1] = 1
    nominal_kv: Positive
    source_bus: Name
    source_pu: Annotated[float, Field(ge=0.5, le=1.5)] = 1.0
    voltage_limits_pu: tuple[Positive, Positive] = (0.95, 1.05)
    loss_cost_per_kwh: Positive = 0.05
    contingency_weight: NotNegative = 0.01
    move_cost: NotNegative = 0.05
    regulators: list[RegulatorEntry] = []
    capacitors: list[CapacitorEntry] = []
    generators: list[GeneratorEntry] = []
    switches: list[SwitchEntry] = []

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        low, high = self.voltage_limits_pu
        if not low < high <= 2:
            raise ValueError("voltage_limits_pu must be [lowest, highest] in per unit, such as [0.95, 1.05]")
        return self
