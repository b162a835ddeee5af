"""One feeder's job, as a worker runs it.

Each runs in a process of its own. A circuit that crashes OpenDSS then takes no worker with it, the engine's
memory is given back, and the process has one BLAS thread however the worker was started.
"""

import hashlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from voltvar import __version__
from voltvar.errors import InputError
from voltvar.grid._bundle import Bundle

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
_LOOK_EVERY_S = 0.05
# A process that was killed from outside, as for want of memory, may well finish on a second try.
_TRIES = 2


@dataclass(frozen=True)
class Job:
    program: str
    """A module that reads one line of JSON, and writes its answer to the file named there."""
    bundle: Bundle
    files: Mapping[str, str]
    """The arguments that name files of the bundle."""
    arguments: Mapping[str, Any]
    time_limit_s: float
    version: str = __version__

    def key(self) -> str:
        """The same for two jobs that would give the same answer."""
        facts = [self.program, self.bundle.digest(), self.files, self.arguments, self.version]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def run_job(job: Job, is_wanted: Callable[[], bool]) -> dict[str, Any]:
    """Return the program's answer, or `error` with the cause."""
    if job.version != __version__:
        return {"error": f"its worker has voltvar {__version__}, and this is {job.version}"}
    with tempfile.TemporaryDirectory(prefix="voltvar-") as folder:
        root = Path(folder, "files")
        try:
            job.bundle.unpack(root)
        except (InputError, OSError) as error:
            return {"error": f"its worker could not lay out its files: {error}"}
        for _ in range(_TRIES):
            if (cause := _run_once(job, root, is_wanted)) is None or "SIGKILL" not in cause:
                break
        text = json.dumps({"error": cause}) if cause else Path(folder, "answer").read_text(encoding="utf-8")
    answer: dict[str, Any] = json.loads(text.replace(str(root), ""))
    return answer


def _run_once(job: Job, root: Path, is_wanted: Callable[[], bool]) -> str | None:
    files = {name: f"{root}{path}" for name, path in job.files.items()}
    request = {"answer": str(root.with_name("answer")), "arguments": {**job.arguments, **files}}
    log, ends_s = root.with_name("log"), time.monotonic() + job.time_limit_s
    # The pipe stays open, so that the program sees it close if this worker dies.
    with log.open("wb") as output, subprocess.Popen(
        [sys.executable, "-P", "-m", job.program],
        bufsize=0, stdin=subprocess.PIPE, stdout=output, stderr=output, env=os.environ | _ONE_THREAD,
        process_group=0,
    ) as process:  # fmt: skip
        assert process.stdin
        process.stdin.write(json.dumps(request).encode() + b"\n")
        while (status := process.poll()) is None:
            if time.monotonic() > ends_s or not is_wanted():
                process.kill()
                return (
                    f"it was stopped at its time limit of {job.time_limit_s:g} s"
                    if is_wanted()
                    else "cancelled"
                )
            time.sleep(_LOOK_EVERY_S)
    if status < 0:
        return f"its process crashed, with the signal {signal.Signals(-status).name}"
    last_words = log.read_text(errors="replace").strip().rpartition("\n")[2][:300]
    return f"its process failed: {last_words}" if status else None
