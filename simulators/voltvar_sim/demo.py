"""The demo's site, laid out in a folder of its own with ports that are free, and its plant's process."""

import asyncio
import contextlib
import shutil
import socket
import sys
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from ruamel.yaml import YAML

from voltvar.errors import VoltvarError
from voltvar.site.schema import Site
from voltvar_sim._shipped import shipped


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in listeners]


def lay_out(folder: Path, http_port: int, speed: float = 1.0) -> Path:
    """Copy the demo into a folder, and return its site file. An `http_port` of 0 takes a free one."""
    shutil.copytree(shipped("demo"), folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("state"))
    path, yaml = folder / "site.yaml", YAML()
    site = yaml.load(path)
    site["mqtt"]["port"], modbus_port, spare_port = free_ports(3)
    site["http"]["port"], site["plant"]["speed"] = http_port or spare_port, speed
    for key in ("tap_changers", "capacitors", "generators", "switches"):
        for device in site[key]:
            device["modbus"]["port"] = modbus_port
    yaml.dump(site, path)
    return path


@contextlib.asynccontextmanager
async def running_plant(path: Path, site: Site, on_exit: Callable[[], None]) -> AsyncIterator[None]:
    """Run the plant and its broker in a process that ends with this one. Enters once the devices answer."""
    plant = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "voltvar", "plant", str(path), "--broker", "--until-eof"),
        stdin=asyncio.subprocess.PIPE,
        start_new_session=True,
    )
    exited = asyncio.create_task(plant.wait())
    exited.add_done_callback(lambda _: on_exit())
    unit = site.tap_changers[0].modbus
    try:
        while not exited.done():
            with contextlib.suppress(OSError), socket.create_connection((unit.host, unit.port), 1):
                break
            await asyncio.wait([exited], timeout=0.05)
        if not exited.done():
            yield
        if exited.done():
            raise VoltvarError("the simulator stopped")
    finally:
        assert plant.stdin is not None
        plant.stdin.close()
        await exited
