"""The HTTP application: the API, the page, and the endpoints that need no login."""

from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, Response
from fastapi.staticfiles import StaticFiles
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from voltvar import __version__
from voltvar.console.access import Access
from voltvar.console.api import commands, comparison, history, savings, session, state, trouble
from voltvar.console.api.needs import ErrorReply
from voltvar.console.guard import Guard
from voltvar.console.selections import Selections
from voltvar.control.signals import Refused
from voltvar.daemon.service import Daemon

_PAGE = Path(__file__).with_name("page")
_PROBLEMS: dict[int | str, dict[str, Any]] = {
    "4XX": {
        "model": ErrorReply,
        "description": "401 no login, 403 not allowed, 409 refused, 422 bad input, 429 too many attempts.",
    }
}


def create_app(daemon: Daemon, *, demo: bool = False) -> FastAPI:
    """The demo's has the trouble panel and the comparison, and can be viewed without a login."""
    app = FastAPI(
        title="voltvar",
        version=__version__,
        summary="All that the operator's console shows and does.",
        docs_url=None,
        redoc_url=None,
        exception_handlers={Refused: _refused, RequestValidationError: _invalid},
    )
    app.state.daemon, app.state.demo = daemon, demo
    app.state.comparison = b"null"
    app.state.access = Access(daemon, open_despite_users=demo)
    app.state.selections = Selections(daemon)
    app.add_middleware(Guard)
    for subject in (session, state, history, savings, commands, *([trouble, comparison] if demo else [])):
        app.include_router(subject.router, responses=_PROBLEMS)

    @app.get("/healthz", tags=["monitoring"])
    async def health() -> Response:
        """503 if the process should be restarted."""
        reason = daemon.unhealthy()
        return JSONResponse({"healthy": not reason, "reason": reason}, 503 if reason else 200)

    @app.get("/readyz", tags=["monitoring"])
    async def readiness() -> Response:
        """503, with the reasons, while it cannot regulate."""
        reasons = daemon.not_ready()
        return JSONResponse({"ready": not reasons, "reasons": reasons}, 503 if reasons else 200)

    @app.get("/metrics", tags=["monitoring"], response_class=Response)
    async def metrics() -> Response:
        """In Prometheus's text format."""
        return Response(await daemon.metrics.exposition(), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    @app.get("/api/openapi.json", include_in_schema=False)
    def description() -> Response:
        return JSONResponse(app.openapi())

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def page() -> Response:
        return FileResponse(_PAGE / "index.html")

    app.mount("/page", StaticFiles(directory=_PAGE))
    return app


async def _refused(_: Request, refusal: Refused) -> Response:
    return JSONResponse({"detail": str(refusal)}, 409)


async def _invalid(_: Request, error: RequestValidationError) -> Response:
    """FastAPI's own reply repeats the input, which may be a password."""
    causes = (f"{'.'.join(map(str, each['loc']))}: {each['msg']}" for each in error.errors())
    return JSONResponse({"detail": "; ".join(causes).encode(errors="replace").decode()}, 422)
