"""What a point and a link have in every protocol."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from voltvar.site.base import Host, Name, Port, Section

Timeout = Annotated[float, Field(gt=0, le=10)]
PollPeriod = Annotated[float, Field(ge=0.02, le=60)]
PulseLength = Annotated[float, Field(ge=0.01, le=10)]


class LinkSettings(Section):
    protocol: str
    timeout_s: Timeout = 1.0
    poll_s: PollPeriod = 0.5

    @property
    def endpoint(self) -> str:
        """Where it leads."""
        return f"{self.__dict__.get('host')}:{self.__dict__.get('port')}"

    @property
    def station(self) -> object:
        """The same for two links that reach the same points."""
        return self.endpoint


class ReportingLinkSettings(LinkSettings):
    """A station that is asked for all its points at once, and that sends events."""

    host: Host = "127.0.0.1"
    port: Port
    timeout_s: Timeout = 2.0
    integrity_s: Annotated[float, Field(ge=0, le=3600)] = 0.0
    """Above 0, it is trusted to report every change, and is asked for everything only this often."""


class Scaled(Section):
    """A value is `raw x scale + offset`. `invert` is for a bit."""

    scale: float = 1.0
    offset: float = 0.0
    invert: bool = False

    @model_validator(mode="after")
    def _has_a_scale(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        return self

    def scaled(self, raw: float) -> float:
        return float(not raw) if self.invert else raw * self.scale + self.offset

    def unscaled(self, value: float) -> float:
        return float(not value) if self.invert else (value - self.offset) / self.scale


class Address(Scaled):
    """Where a point is on its link. Each protocol adds its own keys."""

    link: Name
    unit: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    analog: bool = False
    """For a position that comes from a transducer, and so jitters, or drops out between two taps."""
    keep_alive: bool = False
    """For a setpoint that the device drops unless it is written again."""

    def written_at(self, name: str) -> set[object]:
        """What a write to it, as the point `name`, would change on its link."""
        raise NotImplementedError

    def pulse_as(self, name: str) -> object:
        """What tells the pulse `name` from another that is written at the same place."""
        return None

    @property
    def stays_set(self) -> bool:
        """Whether, as a pulse, it latches and is never released."""
        return False

    def mistake(self, name: str) -> str | None:
        """Why it cannot be the point `name`."""
        return None

    def holds(self, value: float) -> bool:
        return True
