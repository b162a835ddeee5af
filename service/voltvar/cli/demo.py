"""`voltvar demo`."""

import asyncio
import logging
import secrets
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Annotated, get_args

import typer

from voltvar.console.app import create_app
from voltvar.console.server import address, listen, serve
from voltvar.console.users import Role, changing_users, new_user
from voltvar.daemon.logs import start_logging
from voltvar.daemon.service import Daemon
from voltvar_sim.demo import lay_out, running_plant

_DAY_S = 86400


def command(
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The console's port; 0 takes a free one.")
    ] = 8080,
    duration: Annotated[float | None, typer.Option(min=0, help="Stop after this many seconds.")] = None,
    speed: Annotated[
        float, typer.Option(min=0.1, max=1000, help="Times real time; 1 for real time.")
    ] = 120.0,
) -> None:
    """Regulate a simulated substation, beside a copy of it under its stock controls. A day takes 12 minutes.

    The broker, the plant and the daemon are real, and talk over sockets on this machine.
    """
    start_logging()
    # The logins must stay in sight. The console's event log has all the rest.
    logging.getLogger("voltvar").setLevel(logging.ERROR)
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
            passwords = _make_logins(daemon.site.state_dir)
            app = create_app(daemon, demo=True)
            async with running_plant(site, daemon.site, stop.set, partial(setattr, app.state, "comparison")):
                print(f"The console is at {address(daemon.site.http)} (Ctrl+C stops the demo)", flush=True)
                for role, password in passwords.items():
                    print(f"Log in as {role} with the password {password}", flush=True)
                _start_on_the_plants_clock(daemon)
                await serve(daemon, app, listener, stop)
        finally:
            await daemon.worker.stop()


def _start_on_the_plants_clock(daemon: Daemon) -> None:
    """Or the first events would bear the real time, and could head the log for hours of the plant's day."""
    if (plant := daemon.site.plant) and plant.speed != 1:
        daemon.clock.follow(time.time() // _DAY_S * _DAY_S + 3600 * plant.start_hour)


def _make_logins(state_dir: Path) -> dict[Role, str]:
    """One for each role, named after it, with a password that lasts for this run."""
    passwords = {role: secrets.token_hex(6) for role in reversed(get_args(Role))}
    with changing_users(state_dir) as users:
        users.update({role: new_user(role, password) for role, password in passwords.items()})
    return passwords
