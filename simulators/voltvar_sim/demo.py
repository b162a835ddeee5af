"""The demo's site, laid out in a folder of its own with ports that are free, and its plant's process."""

import asyncio
import contextlib
import shutil
import socket
import sys
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from voltvar.errors import VoltvarError
from voltvar.site.schema import Site
from voltvar_sim._shipped import shipped

_DEVICES = ("tap_changers", "capacitors", "generators", "switches")
_STEPS_A_SECOND = 4
_LONGEST_STEP_S = 30
_STEPS_A_PLAN = 6
_STOPS_WITHIN_S = 3.0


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
    if speed > _STEPS_A_SECOND:
        _quicken(site, step_s=min(round(speed / _STEPS_A_SECOND), _LONGEST_STEP_S))
    for key in _DEVICES:
        for unit in _units(site[key]):
            unit["port"] = modbus_port
    yaml.dump(site, path)
    return path


def _units(devices: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [device["modbus"] for device in devices if "modbus" in device]


def _quicken(site: dict[str, Any], step_s: int) -> None:
    """Longer steps for a faster day, and the waits that must outlast a step."""
    site["plant"]["step_s"] = step_s
    site["supervisor"]["period_s"] = max(site["supervisor"]["period_s"], _STEPS_A_PLAN * step_s)
    for key in (*_DEVICES, "meters"):
        for device in site[key]:
            device["stale_after_s"] = max(10, 1.5 * step_s)
    for unit in _units(site["generators"]):
        unit["reversion_s"] = max(60, 3 * _STEPS_A_PLAN * step_s)


@contextlib.asynccontextmanager
async def running_plant(
    path: Path,
    site: Site,
    on_exit: Callable[[], None],
    on_comparison: Callable[[bytes], None] = lambda _: None,
) -> AsyncIterator[None]:
    """Run the plant and its broker in a process that ends with this one. Enters once the devices answer.

    `on_comparison` hears, as JSON, how the plant has done so far beside a copy under its stock controls.
    """
    plant = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "voltvar.cli._demo_plant_process", str(path)),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        start_new_session=True,
    )

    async def listen() -> None:
        assert plant.stdout is not None
        async for line in plant.stdout:
            if line.startswith(b"{"):
                on_comparison(line)
        await plant.wait()

    exited = asyncio.create_task(listen())
    exited.add_done_callback(lambda _: on_exit())
    unit = site.tap_changers[0].modbus
    assert unit is not None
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
        # Its broker waits long for a client that was just connecting, and it has nothing to keep.
        if not (await asyncio.wait([exited], timeout=_STOPS_WITHIN_S))[0]:
            plant.kill()
        await exited
