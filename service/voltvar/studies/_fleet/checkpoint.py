"""The answers of finished jobs, one file each, so that an interrupted run goes on where it stopped."""

import json
import os
from pathlib import Path
from typing import Any

from voltvar.errors import InputError

FORMAT = 1


class Checkpoint:
    """With no folder given it uses the user's cache, and `finish` then removes what this run kept there."""

    def __init__(self, folder: Path | None) -> None:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        self._folder = folder or cache / "voltvar" / "fleet"
        self._is_temporary = folder is None
        self._used: set[Path] = set()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            cause = f"cannot hold the finished feeders ({error.strerror}); give another with --checkpoint"
            raise InputError(cause, file=self._folder) from None

    def find(self, key: str) -> dict[str, Any] | None:
        """A file that is damaged, or of another format, only means that its job is run again."""
        try:
            kept = json.loads(self._path(key).read_text(encoding="utf-8"))
            return dict(kept["answer"]) if kept["format"] == FORMAT else None
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def keep(self, key: str, answer: dict[str, Any]) -> None:
        draft = self._path(key).with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps({"format": FORMAT, "answer": answer}), encoding="utf-8")
        draft.replace(self._path(key))

    def finish(self) -> None:
        for path in self._used if self._is_temporary else ():
            path.unlink(missing_ok=True)

    def _path(self, key: str) -> Path:
        path = self._folder / f"{key}.json"
        self._used.add(path)
        return path
