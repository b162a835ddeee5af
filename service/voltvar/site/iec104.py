"""An IEC 60870-5-104 station, and where points are found in it."""

from typing import Annotated, Literal

from pydantic import Field

from voltvar.site.address import Address, LinkSettings, Timeout
from voltvar.site.base import Host, Port


class Iec104Link(LinkSettings):
    protocol: Literal["iec104"] = "iec104"
    host: Host = "127.0.0.1"
    port: Port = 2404
    common_address: Annotated[int, Field(ge=1, le=65534)] = 1
    timeout_s: Timeout = 2.0


class Iec104Point(Address):
    ioa: Annotated[int, Field(ge=1, le=0xFFFFFF)]
    select: bool = True

    def written_at(self, name: str) -> set[object]:
        return {self.ioa}
