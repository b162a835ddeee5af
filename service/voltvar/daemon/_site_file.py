"""Telling when a reload cannot see the file that the engineer edited."""

import re
from pathlib import Path

from voltvar.errors import InputError

_MOUNTS = Path("/proc/self/mountinfo")
_MOUNT_POINT_COLUMN = 4
_ADVICE = "mount its folder instead of the file, or restart the container"


def check_not_stranded(path: Path, *, changed: bool) -> None:
    """A file that is mounted by itself stays the old one when an editor saves a new file in its place."""
    if path.stat().st_nlink == 0:
        raise InputError(f"is a mount of a file that has since been replaced: {_ADVICE}", file=path)
    if not changed and _is_mounted_alone(path):
        cause = "has not changed. It is mounted by itself, and so misses a file saved in its place"
        raise InputError(f"{cause}: {_ADVICE}", file=path)


def _is_mounted_alone(path: Path) -> bool:
    try:
        lines = _MOUNTS.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return False
    escaped = re.sub(r"[ \t\n\\]", lambda found: f"\\{ord(found[0]):03o}", str(path.resolve()))
    return any(line.split(" ")[_MOUNT_POINT_COLUMN] == escaped for line in lines)
