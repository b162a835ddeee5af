"""Who is asking, and what they may do. A login gives a bearer token; there are no cookies to borrow."""

import asyncio
import hashlib
import ipaddress
import logging
import math
import secrets
import time
from dataclasses import dataclass

from fastapi import HTTPException

from voltvar.console.guessing import Brake
from voltvar.console.users import FILE_NAME, User, normal, password_matches, read_users
from voltvar.control.signals import Event
from voltvar.daemon.service import Daemon
from voltvar.errors import InputError

log = logging.getLogger("voltvar")

# An operator's login lasts a shift, and a viewer's long enough for a wall display.
LOGIN_LASTS_S = {"operator": 12 * 3600.0, "viewer": 30 * 86400.0}
_MOST_LOGINS_EACH = 50
_MOST_WAITING = 8


@dataclass(frozen=True)
class Login:
    name: str
    user: User
    expires_s: float


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Access:
    """It follows the users' file: a removal or a new password ends that user's logins at once."""

    def __init__(self, daemon: Daemon, *, open_despite_users: bool = False) -> None:
        self._daemon = daemon
        self._open_despite_users = open_despite_users
        self._stamp = self._file_stamp()
        self._users: dict[str, User] | None = read_users(daemon.site.state_dir)
        self._logins: dict[bytes, Login] = {}
        self._brake = Brake()
        self._hashing = asyncio.Lock()
        self._waiting = 0

    @property
    def has_users(self) -> bool:
        """A file that cannot be read counts as having some, so that damage never opens the console."""
        return self._current_users() != {}

    def open_to_view(self, asked_host: str) -> bool:
        """The name in the request counts too: another site can point its own name at loopback."""
        local = is_loopback(self._daemon.site.http.host) and is_loopback(asked_host)
        return local and (self._open_despite_users or not self.has_users)

    def find(self, token: str) -> Login | None:
        login = self._logins.get(_digest(token))
        if login and (time.monotonic() >= login.expires_s or self._user(login.name) != login.user):
            del self._logins[_digest(token)]
            return None
        return login

    async def log_in(self, name: str, password: str, address: str) -> tuple[str, Login]:
        name, counts = normal(name), self._daemon.metrics.logins
        user = await self._verified(name, password, address)
        counts["accepted" if user else "refused"] += 1
        if user is None:
            # A name that is no one's may be a password typed in the wrong box.
            self._note(f"a login from {address} was refused", name if self._user(name) else None)
            raise HTTPException(401, "the name or the password is wrong", {"WWW-Authenticate": "Bearer"})
        own = [key for key, login in self._logins.items() if login.name == name]
        for key in own[: 1 - _MOST_LOGINS_EACH]:
            del self._logins[key]
        token = secrets.token_urlsafe(32)
        login = self._logins[_digest(token)] = Login(name, user, time.monotonic() + LOGIN_LASTS_S[user.role])
        self._note(f"logged in from {address} as {user.role}", name)
        return token, login

    def log_out(self, token: str) -> None:
        if login := self._logins.pop(_digest(token), None):
            self._note("logged out", login.name)

    async def _verified(self, name: str, password: str, address: str) -> User | None:
        """One at a time, so that guesses sent together meet the brake like any others."""
        self._hold_back(self._brake.wait_s(address, name, time.monotonic()))
        self._hold_back(1.0 if self._waiting >= _MOST_WAITING else 0.0)
        self._waiting += 1
        try:
            async with self._hashing:
                self._hold_back(self._brake.wait_s(address, name, time.monotonic()))
                user = self._user(name)
                if await asyncio.to_thread(password_matches, user, password):
                    self._brake.succeed(address, name)
                    return user
                self._brake.fail(address, name, time.monotonic())
                return None
        finally:
            self._waiting -= 1

    def _hold_back(self, wait_s: float) -> None:
        if seconds := math.ceil(wait_s):
            self._daemon.metrics.logins["throttled"] += 1
            told = f"too many attempts; try again in {seconds} s"
            raise HTTPException(429, told, {"Retry-After": str(seconds)})

    def _note(self, text: str, name: str | None) -> None:
        self._daemon.station.note(Event("login", None, text, name))

    def _user(self, name: str) -> User | None:
        return (self._current_users() or {}).get(name)

    def _current_users(self) -> dict[str, User] | None:
        if (stamp := self._file_stamp()) != self._stamp:
            self._stamp = stamp
            try:
                self._users = read_users(self._daemon.site.state_dir)
            except InputError as error:
                self._users = None
                log.error("no one can log in: %s", error)
        return self._users

    def _file_stamp(self) -> object:
        try:
            found = (self._daemon.site.state_dir / FILE_NAME).stat()
        except OSError as error:
            return error.errno
        return found.st_ino, found.st_ctime_ns, found.st_size


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()
