"""The worker process: a site, then requests, come on standard input; advice goes back on standard output."""

import os
import pickle
import sys
from collections.abc import Iterator
from typing import Any

from voltvar.console.one_line import OneLineDiagram
from voltvar.daemon.worker import FRAME_LENGTH
from voltvar.errors import VoltvarError
from voltvar.supervisor.supervisor import Supervisor

_NICENESS = 5


def _messages() -> Iterator[Any]:
    """Ends when the daemon does, however that happens."""
    while len(header := sys.stdin.buffer.read(FRAME_LENGTH.size)) == FRAME_LENGTH.size:
        yield pickle.loads(sys.stdin.buffer.read(*FRAME_LENGTH.unpack(header)))


def main() -> None:
    os.nice(_NICENESS)
    # Whatever a library prints must not land among the answers.
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)

    def answer(message: object) -> None:
        data = memoryview(pickle.dumps(message))
        data = memoryview(FRAME_LENGTH.pack(len(data)) + data)
        while data:
            data = data[answers.write(data) :]

    messages = _messages()
    try:
        for site in messages:
            supervisor = Supervisor(site, OneLineDiagram)
            for request in messages:
                answer(supervisor.advise(request))
    except VoltvarError as error:
        answer(str(error))
    except BrokenPipeError:
        pass


if __name__ == "__main__":
    main()
