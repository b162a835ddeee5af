"""The console's logins: one file in the state folder, with each password as an Argon2id hash."""

import contextlib
import fcntl
import os
import secrets
import tempfile
import unicodedata
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Annotated, Literal

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from voltvar.errors import InputError

FILE_NAME = "users.json"
LONGEST_NAME = 64
LONGEST_PASSWORD = 256
_SHORTEST_PASSWORD = 10
_FORMAT = 1

Role = Literal["viewer", "operator"]

# 19 MiB and one thread: a login must leave the relays their memory and their core.
_HASHER = PasswordHasher(time_cost=3, memory_cost=19 * 1024, parallelism=1)


class User(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    role: Role
    password_hash: Annotated[str, Field(repr=False)]


class _Versioned(BaseModel):
    format: int


class _File(_Versioned):
    users: dict[str, User]


def normal(text: str) -> str:
    """An accented letter is the same whichever keyboard typed it."""
    return unicodedata.normalize("NFC", text)


def new_user(role: Role, password: str) -> User:
    if not (_SHORTEST_PASSWORD <= len(password) <= LONGEST_PASSWORD and password.isprintable()):
        raise InputError(f"a password needs {_SHORTEST_PASSWORD} to {LONGEST_PASSWORD} printable characters")
    return User(role=role, password_hash=_HASHER.hash(normal(password)))


def check_name(name: str) -> str:
    if not (0 < len(name) <= LONGEST_NAME and name.isprintable() and name == name.strip()):
        raise InputError(f"a name needs 1 to {LONGEST_NAME} printable characters, with no space at its ends")
    return normal(name)


def password_matches(user: User | None, password: str) -> bool:
    """Slow on purpose, and as slow for a name that does not exist."""
    try:
        _HASHER.verify(user.password_hash if user else _decoy(), normal(password))
    except (VerificationError, InvalidHashError, UnicodeError):
        return False
    return user is not None


def read_users(state_dir: Path) -> dict[str, User]:
    path = state_dir / FILE_NAME
    try:
        text = path.read_bytes()
        if (found := _Versioned.model_validate_json(text).format) != _FORMAT:
            raise InputError(f"is in format {found}, and this release reads {_FORMAT}", file=path)
        return _File.model_validate_json(text).users
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", file=path) from None
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise InputError(f"is damaged: {first['msg']}", file=path, place=place) from None


@contextlib.contextmanager
def changing_users(state_dir: Path) -> Iterator[dict[str, User]]:
    """Yield the users to change, then replace the file in one step."""
    state_dir.mkdir(parents=True, exist_ok=True)
    # Not the folder itself, which a running daemon keeps locked.
    lock = os.open(state_dir / "users.lock", os.O_RDONLY | os.O_CREAT, 0o644)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        users = read_users(state_dir)
        yield users
        _write(state_dir, users)
    finally:
        os.close(lock)


def _write(state_dir: Path, users: dict[str, User]) -> None:
    descriptor, draft = tempfile.mkstemp(dir=state_dir, prefix=".users-")
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            file.write(_File(format=_FORMAT, users=users).model_dump_json(indent=2) + "\n")
            file.flush()
            os.fsync(descriptor)
        if os.geteuid() == 0:
            # Written with sudo, it must still be readable by the daemon that owns the folder.
            owner = state_dir.stat()
            os.chown(draft, owner.st_uid, owner.st_gid)
        Path(draft).replace(state_dir / FILE_NAME)
    finally:
        Path(draft).unlink(missing_ok=True)


@cache
def _decoy() -> str:
    return _HASHER.hash(secrets.token_hex())
