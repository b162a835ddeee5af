"""The sections within a tap changer's entry in the site file."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from voltvar.site.base import NotNegative, Positive, Section, VoltagePct


class Taps(Section):
    """`inverted` is for a device whose voltage falls as its position number rises."""

    min: Annotated[int, Field(ge=-1000)]
    max: Annotated[int, Field(le=1000)]
    step_pct: Annotated[float, Field(gt=0, le=10)]
    neutral: int | None = None
    inverted: bool = False

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min >= self.max:
            raise ValueError("min must be below max")
        if self.neutral is not None and not self.min <= self.neutral <= self.max:
            raise ValueError("neutral must be between min and max")
        return self

    @property
    def neutral_position(self) -> int:
        if self.neutral is not None:
            return self.neutral
        return 0 if self.min <= 0 <= self.max else (self.min + self.max) // 2

    @property
    def sign(self) -> int:
        """The way that the position moves to raise the voltage."""
        return -1 if self.inverted else 1

    def boost_pct(self, position: int) -> float:
        return self.sign * (position - self.neutral_position) * self.step_pct


class Transformer(Section):
    primary_kv: Positive
    mva: Positive
    r_pct: NotNegative
    x_pct: NotNegative


class LawLine(Section):
    """The voltage wanted at no load and at `rated_a`. The clamps default to the site's limits."""

    no_load_pct: VoltagePct
    rated_load_pct: VoltagePct
    min_pct: VoltagePct | None = None
    max_pct: VoltagePct | None = None


class ReverseLaw(Section):
    """The voltage wanted under reverse flow, at no load and at `rated_a` flowing backwards."""

    no_load_pct: VoltagePct
    rated_load_pct: VoltagePct


class OwnRegulator(Section):
    """The automatic voltage regulator in the device itself."""

    band_width_pct: Positive | None = None
    """Its whole bandwidth. By default the same as `inner_width_pct`."""
    compensation_pct: Annotated[float, Field(ge=-20, le=20)] = 0.0
    """What its line-drop compensation adds to the band centre at `rated_a`."""
    resolution_pct: Annotated[float, Field(gt=0, le=2)] = 0.1
    """The least change of its band centre that it can store."""


class Interlocks(Section):
    undervoltage_pct: VoltagePct = 80.0
    block_lower_below_pct: VoltagePct = 90.0
    block_raise_above_pct: VoltagePct = 108.0
    overvoltage_pct: VoltagePct = 110.0
    implausible_pct: Annotated[float, Field(ge=100, le=200)] = 135.0
    hysteresis_pct: Annotated[float, Field(ge=0, le=5)] = 1.0
    overcurrent_pct: Annotated[float, Field(ge=10)] = 150.0
    frozen_after_s: Positive = 900.0
    hunting_reversals: Annotated[int, Field(ge=2, le=100)] = 6
    hunting_window_s: Positive = 300.0

    @model_validator(mode="after")
    def _are_in_order(self) -> Self:
        if not (
            self.undervoltage_pct
            <= self.block_lower_below_pct
            < self.block_raise_above_pct
            <= self.overvoltage_pct
            < self.implausible_pct
        ):
            raise ValueError(
                "these must rise in order: undervoltage_pct, block_lower_below_pct, block_raise_above_pct, "
                "overvoltage_pct, implausible_pct"
            )
        return self
