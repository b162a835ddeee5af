"""`voltvar run`."""

import asyncio
import logging
from pathlib import Path
from typing import Annotated

import typer

from voltvar.console.access import is_loopback
from voltvar.console.app import create_app
from voltvar.console.server import address, listen, serve
from voltvar.console.users import read_users
from voltvar.daemon.logs import start_logging
from voltvar.daemon.service import Daemon

log = logging.getLogger("voltvar")


def command(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    log_json: Annotated[bool, typer.Option("--log-json", help="Log one JSON object a line.")] = False,
    verbose: Annotated[bool, typer.Option("--verbose", help="Also log setpoints and link errors.")] = False,
) -> None:
    """Run the daemon. SIGTERM stops it, and SIGHUP reloads the site file."""
    start_logging(as_json=log_json, verbose=verbose)
    daemon = Daemon(site)
    with listen(daemon.site.http) as listener:
        _announce(daemon)
        asyncio.run(serve(daemon, create_app(daemon), listener, asyncio.Event()))


def _announce(daemon: Daemon) -> None:
    http = daemon.site.http
    log.info("the console is at %s", address(http))
    if not read_users(daemon.site.state_dir):
        log.info(
            "no one can give commands until `voltvar user add %s NAME --role operator`", daemon.site_path
        )
    if not (http.tls or is_loopback(http.host)):
        log.warning("passwords will cross the network in the clear: set http.tls in the site file")
