"""Many feeders, each simulated as `simulate` does, and ranked by their saving."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from voltvar._api.result import Progress, Result, Table, unwatched
from voltvar.errors import InputError
from voltvar.grid._bundle import pack
from voltvar.grid.shapes import DayChoice
from voltvar.reports import _fleet
from voltvar.studies._fleet.checkpoint import Checkpoint
from voltvar.studies._fleet.job import Job
from voltvar.tables.write import write_csv

MAX_FEEDERS = 100_000
_MOST_WORKERS = 1024
_PROGRAM = "voltvar._api._fleet_program"


@dataclass(frozen=True)
class FleetResult(Result):
    feeders: list[dict[str, Any]] = field(repr=False)
    """The best saving first. Each has `circuit`, and then either the figures of `simulate` or `error`."""
    energy_saved_kwh: float
    """Of all the feeders that ran."""
    resumed: int
    """How many an earlier, interrupted run had finished."""
    _settings: Mapping[str, Any] = field(repr=False)

    def describe(self) -> Iterator[str | Table]:
        yield from _fleet.conclusion(self.feeders)
        yield from _fleet.tables(self.feeders)
        if self.resumed:
            yield f"{self.resumed} of them came from an earlier run."

    def write_csv(self, path: str | Path) -> None:
        write_csv(Path(path), _fleet.CSV_COLUMNS, _fleet.csv_rows(self.feeders))

    def write_report(self, path: str | Path) -> None:
        from voltvar.reports._fleet_page import write_fleet_report

        write_fleet_report(Path(path), self.feeders, self._settings)


def fleet(
    sources: Sequence[str | Path],
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    checkpoint: str | Path | None = None,
    time_limit_s: float = math.inf,
    models: Sequence[str | Path] = (),
    actions: str | Path | None = None,
    step_s: float = 10.0,
    days: int | None = None,
    first_day: int | None = None,
    day: str | Path | None = None,
    objective: Literal["losses", "energy", "peak"] | None = None,
    cvr_factor: float | None = None,
    price_per_kwh: float | None = None,
    price_per_operation: float | None = None,
    price_per_peak_kw: float | None = None,
    gain_error_pct: float | None = None,
    report_every_s: float | None = None,
    meter_delay_s: float | None = None,
    seed: int | None = None,
    relays_only: bool = False,
    progress: Progress = unwatched,
) -> FleetResult:
    """Simulate many circuits on a Dask cluster, and rank them by the energy saved.

    Args:
        sources: The circuits' master files. They are sent to the workers with every file that they read.
        scheduler: The address of a Dask scheduler. By default a cluster is started on this machine.
        workers: How many that cluster has; by default one for each processor.
        checkpoint: A folder in which finished feeders are kept, and from which a later run takes them. By
            default they are kept in the user's cache until the run is over.
        time_limit_s: For each feeder.
        models: What the controller knows: one circuit for each source, or one for all. One name that is not
            found from here is looked for beside each source.
        actions: A folder in which to write each feeder's actions.
        step_s, days, first_day, day, objective, cvr_factor, price_per_kwh, price_per_operation,
            price_per_peak_kw, gain_error_pct, report_every_s, meter_delay_s, seed, relays_only: As for
            `simulate`.
        progress: Called with the fraction of the feeders that is done.

    Returns:
        One row for each circuit. One that could not be simulated has the cause in place of its figures.

    Raises:
        InputError: An argument is wrong, the scheduler does not answer, or Dask is not installed.
        NoSolutionError: The cluster was lost. The same call goes on from the feeders that were done.
    """
    # Dask is an extra, so only a caller of this function may need it.
    from voltvar.studies._fleet.cluster import connect, run_all

    _check(len(sources), len(models), scheduler, workers, time_limit_s)
    DayChoice(days, first_day, None if day is None else Path(day))
    settings = {
        "step_s": step_s, "days": days, "first_day": first_day, "objective": objective,
        "cvr_factor": cvr_factor, "price_per_kwh": price_per_kwh, "price_per_operation": price_per_operation,
        "price_per_peak_kw": price_per_peak_kw, "gain_error_pct": gain_error_pct,
        "report_every_s": report_every_s, "meter_delay_s": meter_delay_s, "seed": seed,
        "relays_only": relays_only, "keep_actions": actions is not None,
    }  # fmt: skip
    kept = Checkpoint(Path(checkpoint) if checkpoint else None)
    if actions:
        Path(actions).mkdir(parents=True, exist_ok=True)
    rows: list[dict[str, Any]] = []
    keys: dict[int, str] = {}

    def take(number: int, answer: dict[str, Any]) -> None:
        if actions and "actions" in answer:
            path = Path(actions, f"{number + 1}-{Path(sources[number]).stem}.csv")
            path.write_text(answer["actions"], encoding="utf-8")
            answer = answer | {"actions": str(path)}
        rows.append({"circuit": str(sources[number]), **answer})
        progress(len(rows) / len(sources))

    def jobs() -> Iterator[tuple[int, Job]]:
        for number, source in enumerate(map(Path, sources)):
            try:
                job = _job(source, _model(source, number, models), day, settings, time_limit_s)
            except (InputError, OSError) as error:
                take(number, {"error": str(error)})
                continue
            keys[number] = job.key()
            if answer := kept.find(keys[number]):
                take(number, answer)
            else:
                yield number, job

    ran = 0
    with connect(scheduler, min(workers or len(os.sched_getaffinity(0)), len(sources))) as client:
        for number, answer in run_all(client, jobs()):
            if "error" not in answer:
                kept.keep(keys[number], answer)
            take(number, answer)
            ran += 1
    kept.finish()
    rows.sort(key=lambda row: (-row.get("energy_saved_kwh", -math.inf), row["circuit"]))
    saved_kwh, resumed = sum(row.get("energy_saved_kwh", 0.0) for row in rows), len(keys) - ran
    figures = {"feeders": rows, "energy_saved_kwh": saved_kwh, "resumed": resumed}
    shown = settings | {"models": bool(models)}
    return FleetResult(tuple(_fleet.cautions(rows)), figures, rows, saved_kwh, resumed, shown)


def _check(
    sources: int, models: int, scheduler: str | None, workers: int | None, time_limit_s: float
) -> None:
    if not 1 <= sources <= MAX_FEEDERS:
        raise InputError(f"give from 1 to {MAX_FEEDERS:,} circuits, not {sources:,}")
    if models not in (0, 1, sources):
        raise InputError(f"give it once, or once for each of the {sources} circuits", place="--model")
    if workers is not None and (scheduler or not 1 <= workers <= _MOST_WORKERS):
        raise InputError(f"takes 1 to {_MOST_WORKERS}, and does not go with --scheduler", place="--workers")
    if not time_limit_s > 0:
        raise InputError("must be above 0", place="--time-limit")


def _model(source: Path, number: int, models: Sequence[str | Path]) -> Path | None:
    if len(models) != 1:
        return Path(models[number]) if models else None
    return Path(models[0]) if Path(models[0]).exists() else source.parent / models[0]


def _job(
    source: Path, model: Path | None, day: str | Path | None, settings: Mapping[str, Any], time_limit_s: float
) -> Job:
    if source.suffix.lower() in (".yaml", ".yml"):
        raise InputError("is a site file, and a fleet takes OpenDSS circuits", file=source)
    bundle = pack([source, model] if model else [source], [Path(day)] if day else [])
    given = {"source": source, "model": model, "day": day}
    files = {name: str(Path(path).absolute()) for name, path in given.items() if path}
    return Job(_PROGRAM, bundle, files, settings, time_limit_s)
