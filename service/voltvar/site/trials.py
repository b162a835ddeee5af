"""The site file's on and off trials."""

from datetime import UTC, date, datetime, time
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from voltvar.site.base import Name, Positive, Section


class Trials(Section):
    """Random blocks, half of them off. They run from `first_day` to the end of `last_day`, in UTC."""

    seed: Annotated[int, Field(ge=0)] = 0
    block_hours: Annotated[int, Field(ge=1, le=168)] = 4
    first_day: date | None = None
    last_day: date | None = None
    meters: tuple[Name, ...] = ()
    """Their active powers add up to the substation's. By default the supply's meter, or the first taps'."""
    give_way_beyond_pct: Positive = 2.0
    """An off block ends early if a customer stays this far outside the voltage limits."""

    @field_validator("block_hours")
    @classmethod
    def _fits_days(cls, hours: int) -> int:
        if 24 % hours and hours % 24:
            raise ValueError("must divide a day (1, 2, 3, 4, 6, 8 or 12) or be whole days (24, 48 and so on)")
        return hours

    @model_validator(mode="after")
    def _is_a_span(self) -> Self:
        if self.first_day and self.last_day and self.last_day < self.first_day:
            raise ValueError("last_day is before first_day")
        return self

    @property
    def start_s(self) -> float:
        """In seconds since 1970. Blocks are counted from here."""
        return datetime.combine(self.first_day, time(), UTC).timestamp() if self.first_day else 0.0

    def runs_at(self, wall_s: float) -> bool:
        day = datetime.fromtimestamp(wall_s, UTC).date()
        return (self.first_day or day) <= day <= (self.last_day or day)
