"""Serving every link of a site, each in its own protocol."""

import contextlib
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Container
from typing import Protocol

from voltvar.errors import InputError, needs_extra
from voltvar.site.schema import Site
from voltvar.site.wiring import DevicePoint, points_of
from voltvar_sim._terminals import Received, Terminal, terminals
from voltvar_sim.modbus import serve_devices
from voltvar_sim.plant import Plant

PROTOCOLS = {"modbus": "Modbus", "dnp3": "DNP3", "iec104": "IEC 60870-5-104"}

Endpoint = tuple[str, str, int]
"""A protocol, a host and a port."""


class _Station(Protocol):
    async def listen(self) -> bool: ...
    async def shutdown(self) -> None: ...


def endpoints(site: Site) -> dict[Endpoint, list[str]]:
    """Where the site's devices are reached, and which are at each place."""
    found: dict[Endpoint, dict[str, None]] = defaultdict(dict)
    for spec in (*site.metered(), *site.bellwethers):
        for point in points_of(site, spec).values():
            if point.link.protocol in PROTOCOLS:
                found[_endpoint(point)][spec.id] = None
    return {endpoint: list(names) for endpoint, names in found.items()}


@contextlib.asynccontextmanager
async def serving(
    plant: Plant, unplugged: Container[str], heard: Callable[[Received], None]
) -> AsyncIterator[None]:
    async with contextlib.AsyncExitStack() as stack:
        for server in await serve_devices(plant, unplugged, heard):
            stack.push_async_callback(server.shutdown)
        # One outstation of DNP3 has a port to itself, so a second link there finds it in use.
        grouped: dict[tuple[Endpoint, str], list[Terminal]] = defaultdict(list)
        for protocol in ("dnp3", "iec104"):
            for terminal in terminals(plant, protocol, unplugged, heard):
                point = terminal.point
                grouped[_endpoint(point), point.link_name if protocol == "dnp3" else ""].append(terminal)
        for ((protocol, host, port), _), own in grouped.items():
            station = _station(protocol, own)
            if not await station.listen():
                raise InputError(
                    f"cannot listen for {PROTOCOLS[protocol]} on {host}:{port}: is the port in use?"
                )
            stack.push_async_callback(station.shutdown)
        yield


def _endpoint(point: DevicePoint) -> Endpoint:
    link = dict(point.link)
    if link.get("serial"):
        raise InputError(
            f"the simulator has no serial line: give {point.link_name} a port and `framing: rtu`"
        )
    return link["protocol"], link["host"], link["port"]


def _station(protocol: str, own: list[Terminal]) -> _Station:
    with needs_extra(protocol, PROTOCOLS[protocol]):
        if protocol == "dnp3":
            from voltvar_sim._dnp3 import Dnp3Outstation

            return Dnp3Outstation(own)
        from voltvar_sim._iec104 import Iec104Station

        return Iec104Station(own)
