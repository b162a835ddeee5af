"""Logging in and out."""

from typing import Annotated

from fastapi import APIRouter, Request
from pydantic import BaseModel, Field

from voltvar.console.access import LOGIN_LASTS_S
from voltvar.console.api.needs import Body, Caller, OpenToView, TheAccess, Token
from voltvar.console.users import LONGEST_NAME, LONGEST_PASSWORD, Role

router = APIRouter(prefix="/api/session", tags=["session"])


class Credentials(Body):
    name: Annotated[str, Field(max_length=LONGEST_NAME)]
    password: Annotated[str, Field(max_length=LONGEST_PASSWORD, repr=False)]


class Granted(BaseModel):
    token: str
    name: str
    role: Role
    expires_in_s: float


class LoginState(BaseModel):
    name: str | None
    role: Role | None
    may_view: bool
    has_users: bool
    demo: bool


@router.get("")
async def standing(
    request: Request, access: TheAccess, login: Caller, open_to_view: OpenToView
) -> LoginState:
    """Who the caller is, if anyone, and whether they may read the rest."""
    return LoginState(
        name=login.name if login else None,
        role=login.user.role if login else None,
        may_view=login is not None or open_to_view,
        has_users=access.has_users,
        demo=request.app.state.demo,
    )


@router.post("")
async def log_in(credentials: Credentials, request: Request, access: TheAccess) -> Granted:
    """Get a token, to send as `Authorization: Bearer TOKEN`. Repeated failures get 429 and `Retry-After`."""
    address = request.client.host if request.client else "an unknown address"
    token, login = await access.log_in(credentials.name, credentials.password, address)
    role = login.user.role
    return Granted(token=token, name=login.name, role=role, expires_in_s=LOGIN_LASTS_S[role])


@router.delete("", status_code=204)
async def log_out(access: TheAccess, token: Token) -> None:
    """End the token's login."""
    access.log_out(token)
