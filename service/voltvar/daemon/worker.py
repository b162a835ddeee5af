"""The supervisor's own process, as the daemon sees it. Whatever it does, the event loop never waits."""

import asyncio
import contextlib
import os
import pickle
import struct
import sys

from voltvar.errors import VoltvarError
from voltvar.site.schema import Site
from voltvar.supervisor.messages import Advice, Request

FRAME_LENGTH = struct.Struct(">I")


class WorkerError(VoltvarError):
    pass


class Worker:
    """Starts the process when it is first needed, and again after it has died or been given up."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._process: asyncio.subprocess.Process | None = None

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    @property
    def died(self) -> bool:
        return self._process is not None and self._process.returncode is not None

    async def start(self) -> None:
        if self._process is None:
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "voltvar.cli._supervisor_process"),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                # One thread leaves a core to the relays, and keeps results the same on every machine.
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"},
                # Out of reach of Ctrl+C, yet in our session: Linux weighs niceness only within one.
                process_group=0,
            )
            self._send(self._site)

    async def advise(self, request: Request, timeout_s: float) -> Advice:
        try:
            await self.start()
            self._send(request)
            async with asyncio.timeout(timeout_s):
                answer = await self._receive()
        except TimeoutError:
            answer = f"the supervisor did not answer within {timeout_s:g} s"
        except (OSError, asyncio.IncompleteReadError):
            answer = "the supervisor's process ended"
        if isinstance(answer, Advice):
            return answer
        await self.stop()
        raise WorkerError(answer)

    async def stop(self) -> None:
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.communicate()

    def _send(self, message: Site | Request) -> None:
        assert self._process and self._process.stdin
        data = pickle.dumps(message)
        self._process.stdin.write(FRAME_LENGTH.pack(len(data)) + data)

    async def _receive(self) -> Advice | str:
        assert self._process and self._process.stdout
        pipe = self._process.stdout
        (length,) = FRAME_LENGTH.unpack(await pipe.readexactly(FRAME_LENGTH.size))
        answer: Advice | str = pickle.loads(await pipe.readexactly(length))
        return answer
