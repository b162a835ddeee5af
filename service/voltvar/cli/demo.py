"""`voltvar demo`."""

import asyncio
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from voltvar.console.app import create_app
from voltvar.console.server import listen, serve
from voltvar.daemon.logs import start_logging
from voltvar.daemon.service import Daemon
from voltvar_sim.demo import lay_out, running_plant


def command(
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The console's port; 0 takes a free one.")
    ] = 8080,
    duration: Annotated[float | None, typer.Option(min=0, help="Stop after this many seconds.")] = None,
    speed: Annotated[float, typer.Option(min=0.1, max=1000, help="Times real time.")] = 1.0,
) -> None:
    """Regulate a simulated substation, with a broker, the plant and the daemon on real sockets."""
    start_logging()
    with tempfile.TemporaryDirectory(prefix="voltvar-demo-") as folder:
        asyncio.run(_run(lay_out(Path(folder), port, speed), duration))


async def _run(site: Path, duration_s: float | None) -> None:
    stop = asyncio.Event()
    if duration_s is not None:
        asyncio.get_running_loop().call_later(duration_s, stop.set)
    daemon = Daemon(site)
    with listen(daemon.site.http) as listener:
        await daemon.worker.start()
        try:
            async with running_plant(site, daemon.site, stop.set):
                address = f"http://127.0.0.1:{daemon.site.http.port}/"
                print(f"The console is at {address} (Ctrl+C stops the demo)", flush=True)
                await serve(daemon, create_app(daemon), listener, stop)
        finally:
            await daemon.worker.stop()
