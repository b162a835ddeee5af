"""The errors that voltvar reports to its users."""

import contextlib
from collections.abc import Iterator
from pathlib import Path


class VoltvarError(Exception):
    """Root of every error that is shown as a message, without a traceback."""

    exit_status = 1


class InputError(VoltvarError):
    """A file or an argument is wrong. The message names the file, the place and the cause."""

    exit_status = 2

    def __init__(self, cause: str, *, file: Path | str | None = None, place: str | None = None) -> None:
        self.cause = cause
        self.file = file
        self.place = place
        where = ", ".join(str(part) for part in (file, place) if part)
        super().__init__(f"{where}: {cause}" if where else cause)


class NoSolutionError(VoltvarError):
    """The input is sound, but the problem that it poses has no answer."""


@contextlib.contextmanager
def needs_extra(extra: str, what: str) -> Iterator[None]:
    """Around the import of an optional library: turns its absence into advice."""
    try:
        yield
    except ModuleNotFoundError as error:
        advice = f"pip install 'voltvar[{extra}]', or in a checkout pip install '.[{extra}]'"
        raise InputError(f"{what} needs the extra `{extra}`, as there is no {error.name}: {advice}") from None
