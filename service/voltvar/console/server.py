"""Serving the console beside the daemon, until a signal says to stop."""

import asyncio
import contextlib
import signal
import socket
from collections.abc import Iterator

import uvicorn
from fastapi import FastAPI

from voltvar import _hangup
from voltvar.daemon.service import Daemon
from voltvar.errors import InputError
from voltvar.site.schema import Http


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are ours: uvicorn would raise them again, and end the process before the daemon stops."""
        yield


def listen(http: Http) -> socket.socket:
    host, port = http.host, http.port
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(f"cannot listen on {host}:{port}: {error.strerror}", place="http") from None


def address(http: Http) -> str:
    host = f"[{http.host}]" if ":" in http.host else http.host
    return f"{'https' if http.tls else 'http'}://{host}:{http.port}/"


async def serve(daemon: Daemon, app: FastAPI, listener: socket.socket, stop: asyncio.Event) -> None:
    """SIGTERM and SIGINT set `stop`; SIGHUP reloads the site file."""
    http = daemon.site.http
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        server_header=False,
        # The brake on guessing counts by address, which a header must not be able to change.
        proxy_headers=False,
        timeout_graceful_shutdown=1,
        ssl_certfile=http.tls.cert_file if http.tls else None,
        ssl_keyfile=http.tls.key_file if http.tls else None,
    )
    try:
        config.load()
    except OSError as error:
        cause = f"cannot load the certificate and its key: {error}"
        raise InputError(cause, file=daemon.site_path, place="http.tls") from None

    def reload() -> None:
        with contextlib.suppress(InputError):
            daemon.reload()

    loop = asyncio.get_running_loop()
    for number, handler in ((signal.SIGTERM, stop.set), (signal.SIGINT, stop.set), (signal.SIGHUP, reload)):
        loop.add_signal_handler(number, handler)
    if _hangup.came():
        # The file may have changed since it was read. By then the daemon runs.
        loop.call_soon(reload)
    server = _Server(config)
    serving = asyncio.create_task(server.serve([listener]))
    studies = asyncio.gather(daemon.metrics.conformity.keep_up(), daemon.metrics.savings.keep_up())
    try:
        await daemon.run(stop)
    finally:
        studies.cancel()
        server.should_exit = True
        await asyncio.gather(studies, return_exceptions=True)
        await serving
