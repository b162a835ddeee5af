"""One feeder of a fleet, in a process of its own."""

import json
import os
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

from voltvar._api.simulate import simulate
from voltvar.errors import VoltvarError


def _answer(arguments: dict[str, Any]) -> dict[str, Any]:
    try:
        result = simulate(**arguments)
    except VoltvarError as error:
        return {"error": str(error)}
    if not arguments["keep_actions"]:
        return result.to_dict()
    with tempfile.TemporaryDirectory(prefix="voltvar-") as folder:
        result.write_actions(path := Path(folder, "actions.csv"))
        return result.to_dict() | {"actions": path.read_text(encoding="utf-8")}


def _end_with_the_worker() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    request = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_the_worker, daemon=True).start()
    Path(request["answer"]).write_text(json.dumps(_answer(request["arguments"])), encoding="utf-8")
