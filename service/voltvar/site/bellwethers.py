"""Customers' smart meters, which report slowly and late."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from voltvar.site.base import Positive
from voltvar.site.devices import Meter

MAX_BELLWETHERS = 100


class Bellwether(Meter):
    """Each reading is the mean over `interval_s`, stamped with that interval's end or its start.

    Only the supervisor reads it, so its silence holds no device and raises no alarm.
    """

    interval_s: Annotated[float, Field(ge=60, le=3600)] = 900.0
    stamped: Literal["end", "start"] = "end"
    stale_after_s: Annotated[Positive, Field(le=6 * 3600)] = 7200.0

    @model_validator(mode="after")
    def _can_be_placed(self) -> Self:
        if not (self.bus or self.element):
            raise ValueError("give its load as the element, or a bus")
        if not (self.measurements and self.measurements.time_path):
            raise ValueError("needs measurements.time_path, since its readings come late")
        if self.stale_after_s <= self.interval_s:
            raise ValueError(f"stale_after_s must be longer than interval_s ({self.interval_s:g} s)")
        return self
