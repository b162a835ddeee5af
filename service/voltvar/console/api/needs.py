"""What a handler can ask for: the daemon, the caller's login, and a role."""

from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import BaseModel, ConfigDict

from voltvar.console.access import Access, Login
from voltvar.daemon.service import Daemon

_BEARER = HTTPBearer(auto_error=False, description="The token from POST /api/session.")


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Done(BaseModel):
    summary: str


class ErrorReply(BaseModel):
    detail: str


async def _daemon(request: Request) -> Daemon:
    daemon: Daemon = request.app.state.daemon
    return daemon


async def _access(request: Request) -> Access:
    access: Access = request.app.state.access
    return access


async def _token(given: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]) -> str:
    return given.credentials if given else ""


TheDaemon = Annotated[Daemon, Depends(_daemon)]
TheAccess = Annotated[Access, Depends(_access)]
Token = Annotated[str, Depends(_token)]


async def _login(access: TheAccess, token: Token) -> Login | None:
    return access.find(token)


async def _open_to_view(access: TheAccess, request: Request) -> bool:
    host = request.headers.get("host", "")
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    return access.open_to_view(name.lower())


Caller = Annotated[Login | None, Depends(_login)]
OpenToView = Annotated[bool, Depends(_open_to_view)]


def _log_in_first() -> HTTPException:
    return HTTPException(401, "log in first", {"WWW-Authenticate": "Bearer"})


async def _viewer(login: Caller, open_to_view: OpenToView) -> None:
    if not (login or open_to_view):
        raise _log_in_first()


async def _operator(login: Caller) -> str:
    if login is None:
        raise _log_in_first()
    if login.user.role != "operator":
        raise HTTPException(403, "only an operator may do that")
    return login.name


VIEWER = Depends(_viewer)
Operator = Annotated[str, Depends(_operator)]
