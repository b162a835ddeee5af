"""The errors that voltvar reports to its users."""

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
