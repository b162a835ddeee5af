"""The HTTP application."""

from html import escape
from typing import Any

from fastapi import FastAPI
from fastapi.responses import HTMLResponse, JSONResponse, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from voltvar.daemon.service import Daemon
from voltvar.daemon.status import site_status


def create_app(daemon: Daemon) -> FastAPI:
    app = FastAPI(title="voltvar", docs_url=None, redoc_url=None)

    @app.get("/healthz")
    async def health() -> Response:
        reason = daemon.unhealthy()
        return JSONResponse({"healthy": not reason, "reason": reason}, 503 if reason else 200)

    @app.get("/readyz")
    async def readiness() -> Response:
        reasons = daemon.not_ready()
        return JSONResponse({"ready": not reasons, "reasons": reasons}, 503 if reasons else 200)

    @app.get("/metrics")
    async def metrics() -> Response:
        return Response(generate_latest(daemon.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/api/status")
    async def status() -> dict[str, Any]:
        return site_status(daemon.station)

    @app.get("/")
    async def page() -> Response:
        rows = "".join(
            "<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in (name, *each.values())) + "</tr>"
            for name, each in site_status(daemon.station)["devices"].items()
        )
        title = escape(daemon.site.name)
        return HTMLResponse(
            f'<!doctype html><meta http-equiv="refresh" content="2"><h1>{title}</h1><table>{rows}'
        )

    return app
