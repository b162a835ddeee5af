"""How a capacitor bank is switched, other than by its voltage, while no plan is in force."""

from typing import Annotated, ClassVar, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from voltvar.site.base import Name, NotNegative, Section

Hour = Annotated[float, Field(ge=0, le=24)]


class KvarControl(Section):
    """`meter` is the meter or device of this site that sees the flow towards the bank."""

    meter: Name
    close_above_kvar: float
    open_below_kvar: float
    delay_s: NotNegative = 60.0

    quantity: ClassVar[str] = "q_kvar"
    unit: ClassVar[str] = "kvar"

    @property
    def thresholds(self) -> tuple[float, float]:
        return self.open_below_kvar, self.close_above_kvar

    @model_validator(mode="after")
    def _has_a_gap(self) -> Self:
        if self.open_below_kvar >= self.close_above_kvar:
            raise ValueError("open_below_kvar must be below close_above_kvar")
        return self


class CurrentControl(Section):
    """`meter` is the meter or device of this site that sees the current."""

    meter: Name
    close_above_a: NotNegative
    open_below_a: NotNegative
    delay_s: NotNegative = 60.0

    quantity: ClassVar[str] = "i_a"
    unit: ClassVar[str] = "A"

    @property
    def thresholds(self) -> tuple[float, float]:
        return self.open_below_a, self.close_above_a

    @model_validator(mode="after")
    def _has_a_gap(self) -> Self:
        if self.open_below_a >= self.close_above_a:
            raise ValueError("open_below_a must be below close_above_a")
        return self


class TimeControl(Section):
    """Closed from `close_hour` to `open_hour`, which may be on the next day."""

    close_hour: Hour
    open_hour: Hour
    timezone: str = "UTC"

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (LookupError, ValueError, OSError):
            raise ValueError("is not a time zone; give one such as America/Chicago") from None
        return name

    @model_validator(mode="after")
    def _has_two_hours(self) -> Self:
        if self.close_hour % 24 == self.open_hour % 24:
            raise ValueError("close_hour and open_hour must differ")
        return self
