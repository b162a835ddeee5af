"""Check, before a long run, that its output can be written and would replace none of its inputs."""

import os
from collections.abc import Iterable
from pathlib import Path

from voltvar.errors import InputError

HTML_START = "<!doctype html>"


def check_destination(path: Path | None, start: str, inputs: Iterable[Path | None]) -> None:
    """A case or a circuit may read any file near it, so such a file is only replaced if it is an earlier
    output, which begins with `start`."""
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir():
        raise InputError("is a folder" if path.is_dir() else "its folder does not exist", file=path)
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError("cannot be written", file=path)
    if not path.is_file() or not path.stat().st_size:
        return
    with path.open("rb") as file:
        is_earlier_output = file.read(len(start)) == start.encode()
    for source in (source.resolve() for source in inputs if source is not None and source.exists()):
        is_near = path.resolve().is_relative_to(source if source.is_dir() else source.parent)
        if path.samefile(source) or (is_near and not is_earlier_output):
            raise InputError(
                "may be one of the inputs, so it is not replaced; choose another name", file=path
            )
