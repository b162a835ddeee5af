"""A circuit with every file that it reads, packed so that a machine with another disk can run it."""

import hashlib
import os
import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from voltvar.errors import InputError
from voltvar.grid.opendss import _DATA_FILE, _VALUE, _decode, _Script, _unquoted

MAX_BUNDLE_BYTES = 1_000_000_000
_VARIABLE = re.compile(rf"(@\w+)\s*=\s*({_VALUE})")
# In the engine's order, which decides what an abbreviation means.
_COMMANDS = (
    "new", "edit", "more", "m", "~", "select", "save", "show", "solve", "enable", "disable", "plot", "reset",
    "compile", "set", "dump", "open", "close", "redirect", "export", "buscoords", "cd", "latlongcoords",
    "var", "giscoords", "uuids",
)  # fmt: skip


@dataclass(frozen=True)
class Bundle:
    files: dict[str, bytes]
    """Compressed, by their full paths on the machine that packed them."""
    scripts: frozenset[str]
    full_paths: frozenset[str]
    """Those by which the scripts name other files."""

    def digest(self) -> str:
        digest = hashlib.sha256()
        for name, packed in sorted(self.files.items()):
            digest.update(os.fsencode(name) + hashlib.sha256(packed).digest())
        return digest.hexdigest()

    def unpack(self, root: Path) -> None:
        """Lay the files out under `root` as they lay under `/`."""
        names = "|".join(map(re.escape, sorted(self.full_paths, key=len, reverse=True)))
        for name, packed in self.files.items():
            path = Path(f"{root}{name}")
            if not path.resolve().is_relative_to(root.resolve()):
                raise InputError("is reached through a link that cannot be followed elsewhere", file=name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(zlib.decompress(packed))
            if names and name in self.scripts:
                text = re.sub(rf"(?<![\w./\\])(?:{names})", lambda found: f"{root}{found[0]}", _decode(path))
                path.write_text(text, encoding="utf-8")


def pack(masters: Iterable[Path], others: Iterable[Path] = ()) -> Bundle:
    """Follow the scripts without building the circuit. Raises InputError for a file that is missing."""
    scout = _Scout(_NoEngine(), Path(), Path())
    for master in masters:
        if not master.is_file():
            raise InputError(
                "is a folder, not a circuit file" if master.is_dir() else "no such file", file=master
            )
        scout.run(master.absolute())
    paths = scout.scripts | scout.data | {path.absolute() for path in others}
    if sum(path.stat().st_size for path in paths) > MAX_BUNDLE_BYTES:
        raise InputError(f"its files hold more than {MAX_BUNDLE_BYTES // 10**6} MB")
    files = {str(path): zlib.compress(path.read_bytes(), 1) for path in paths}
    return Bundle(files, frozenset(map(str, scout.scripts)), frozenset(scout.full_paths))


class _NoEngine:
    """All that finding files needs of OpenDSS: its commands' names, and its variables.

    The real engine can crash the process, which the client of a long run must not risk.
    """

    def __init__(self) -> None:
        self._result = ""
        self.Executive = SimpleNamespace(
            NumCommands=lambda: len(_COMMANDS), Command=lambda n: _COMMANDS[n - 1]
        )
        self.Text = SimpleNamespace(Command=self._command, Result=lambda: self._result)
        self._variables: dict[str, str] = {}

    def _command(self, line: str) -> None:
        self._variables |= {name.lower(): _unquoted(value) for name, value in _VARIABLE.findall(line)}
        self._result = self._variables.get(line.split()[-1].lower(), "")


class _Scout(_Script):
    """Finds files exactly as the reader does, and gives the engine nothing to build."""

    def __init__(self, dss: Any, scratch: Path, folder: Path) -> None:
        super().__init__(dss, scratch, folder)
        self.scripts: set[Path] = set()
        self.data: set[Path] = set()
        self.full_paths: set[str] = set()

    def run(self, path: Path) -> None:
        self.scripts.add(path)
        super().run(path)

    def _send(self, line: str, where: str) -> None:
        if self._split(line)[0] == "var":
            self._dss.Text.Command(line)
        for found in _DATA_FILE.finditer(line) if "file" in line.lower() else ():
            self._copy(_unquoted(found[2]))

    def _copy(self, name: str, kind: str = "file") -> str:
        self.data.add(self._locate(name))
        return os.devnull

    def _locate(self, name: str, suffixes: tuple[str, ...] = ("",)) -> Path:
        self._note(name)
        return super()._locate(name, suffixes)

    def _change_folder(self, name: str, where: str) -> None:
        self._note(name)
        super()._change_folder(name, where)

    def _note(self, name: str) -> None:
        if name.startswith("/"):
            self.full_paths.add(name)
