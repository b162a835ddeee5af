"""A DNP3 outstation, and where points are found in it."""

from typing import Annotated, Literal

from pydantic import Field

from voltvar.site.address import Address, LinkSettings, PulseLength, Timeout
from voltvar.site.base import Host, Port
from voltvar.site.point_names import PULSES

_Station = Annotated[int, Field(ge=0, le=65519)]


class Dnp3Link(LinkSettings):
    protocol: Literal["dnp3"] = "dnp3"
    host: Host = "127.0.0.1"
    port: Port = 20000
    master: _Station = 1
    outstation: _Station = 10
    timeout_s: Timeout = 2.0


class Dnp3Point(Address):
    index: Annotated[int, Field(ge=0, le=65535)]
    select: bool = True
    pulse_s: PulseLength | None = None

    def written_at(self, name: str) -> set[object]:
        return {("binary" if name in (*PULSES, "auto", "enable") else "analog", self.index)}
