"""`voltvar run`."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from voltvar.console.app import create_app
from voltvar.console.server import listen, serve
from voltvar.daemon.logs import start_logging
from voltvar.daemon.service import Daemon


def command(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    log_json: Annotated[bool, typer.Option("--log-json", help="Log one JSON object a line.")] = False,
    verbose: Annotated[bool, typer.Option("--verbose", help="Also log setpoints and link errors.")] = False,
) -> None:
    """Run the daemon. SIGTERM stops it, and SIGHUP reloads the site file."""
    start_logging(as_json=log_json, verbose=verbose)
    daemon = Daemon(site)
    with listen(daemon.site.http) as listener:
        asyncio.run(serve(daemon, create_app(daemon), listener, asyncio.Event()))
