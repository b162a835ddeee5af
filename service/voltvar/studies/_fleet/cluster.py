"""Running jobs on Dask, a few at a time, so that the client holds few circuits in memory."""

import contextlib
import logging
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from voltvar.errors import InputError, NoSolutionError
from voltvar.studies._fleet.job import Job, run_job

try:
    import dask.config
    import distributed
except ImportError:
    raise InputError("fleet needs Dask; in voltvar's folder, run: pip install '.[fleet]'") from None

_LOOPBACK = "127.0.0.1"
_CONNECT_S = 10.0
# Dask's watch over its own threads would take processor time from the jobs.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}
_LOOK_EVERY_S = 0.2
_WAIT_FOR_A_WORKER_S = 120.0
_RESUME = "The feeders that are done are kept; give the same command again to go on."


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int) -> Iterator[Any]:
    """A client of that scheduler, or else of a cluster on this machine's loopback."""
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(dask.config.set(_QUIET))
            # Threads will do, since each job is a process.
            scheduler = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers, threads_per_worker=1, processes=False,
                    protocol="tcp://", host=_LOOPBACK,
                    dashboard_address=f"{_LOOPBACK}:0", worker_dashboard_address=f"{_LOOPBACK}:0",
                    scheduler_kwargs={"dashboard": False}, memory_limit=0, silence_logs=logging.CRITICAL,
                )
            )  # fmt: skip
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers there: {error}", place="--scheduler") from None
        yield stack.enter_context(client)


def run_all(client: Any, jobs: Iterator[tuple[int, Job]]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield each job's number and answer as it ends. Dask gives a dead worker's job to another."""
    running: dict[Any, int] = {}
    staffed_s, exhausted = time.monotonic(), False
    while running or not exhausted:
        if threads := _threads(client):
            staffed_s = time.monotonic()
        elif time.monotonic() - staffed_s > _WAIT_FOR_A_WORKER_S:
            raise NoSolutionError(f"the cluster has had no worker for {_WAIT_FOR_A_WORKER_S:g} s. {_RESUME}")
        # One more than can run, so that a worker finds its next job waiting.
        while not exhausted and len(running) <= threads:
            number, job = next(jobs, (0, None))
            if not (exhausted := job is None):
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    running[client.submit(_on_worker, job, pure=False)] = number
        if not any(future.done() for future in running):
            time.sleep(_LOOK_EVERY_S)
        for future in [future for future in running if future.done()]:
            yield running.pop(future), _answer(future)


def _threads(client: Any) -> int:
    try:
        if client.status == "running":
            return sum(client.nthreads().values())
    except (OSError, CancelledError):
        pass
    raise NoSolutionError(f"the link to the scheduler was lost. {_RESUME}")


def _answer(future: Any) -> dict[str, Any]:
    try:
        return dict(future.result())
    except CancelledError:
        raise NoSolutionError(f"the scheduler dropped the work. {_RESUME}") from None
    except distributed.KilledWorker:
        return {"error": "each worker that took it died"}
    except Exception as error:
        return {"error": f"its worker failed: {type(error).__name__}: {error}"}


def _on_worker(job: Job) -> dict[str, Any]:
    worker = distributed.get_worker()
    key = worker.get_current_task()

    def is_wanted() -> bool:
        task = worker.state.tasks.get(key)
        return task is not None and task.state != "cancelled" and worker.status.name in ("running", "paused")

    return run_job(job, is_wanted)
