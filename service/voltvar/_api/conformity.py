"""`voltvar.conformity`: a file of readings, or a meter in the daemon's journal, judged against a standard."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import get_args

from voltvar._api.result import Result, Table
from voltvar.errors import InputError
from voltvar.studies.conformity import standards
from voltvar.studies.conformity._ranking import Ranking, rank
from voltvar.studies.conformity.assessment import Assessment, assess
from voltvar.studies.conformity.record import Record, open_meters, series_record, stored_record
from voltvar.tables.read import ReadOptions

_MOST_SHOWN = 25


@dataclass(frozen=True)
class ConformityResult(Result):
    conforms: bool
    """Whether every meter could be judged, and conforms."""
    indices: dict[str, float]
    """The standard's own, such as `drp_pct` and `drc_pct`, for the worst week of the worst meter."""
    meters: dict[str, bool] = field(repr=False)
    """Whether each meter conforms, worst first. The one meter of a plain table has an empty name."""
    compensation: float | None
    _source: Path = field(repr=False)
    _ranking: Ranking = field(repr=False)

    def describe(self) -> Iterator[str | Table]:
        worst = self._ranking.worst
        if len(self.meters) > _MOST_SHOWN:
            yield (
                f"The {_MOST_SHOWN} worst meters; --json and --report list all",
                *self._ranking.table(_MOST_SHOWN),
            )
        elif self._ranking.several:
            yield "Meters, worst first", *self._ranking.table()
        else:
            yield "Weeks", *worst.week_table()
        name = next(iter(self.meters)) or self._source.name
        yield f"Readings of {name} from {worst.worst.first}", *worst.phase_table()
        yield self._ranking.summary(self.compensation)

    def write_report(self, path: str | Path) -> None:
        from voltvar.reports.conformity import write_meters_report

        write_meters_report(Path(path), self._source.name, self._ranking, self.compensation)


def conformity(
    source: str | Path,
    nominal_v: float,
    *,
    standard: standards.StandardName = "prodist",
    meter: str | None = None,
    last_days: float | None = None,
    charge: float | None = None,
    options: ReadOptions | None = None,
) -> ConformityResult:
    """Judge voltage readings against a standard, week by week.

    Args:
        source: A table of `time` and `va`, `vb`, `vc` or `v`; or a journal, or its folder.
        nominal_v: The nominal voltage, measured as the readings are.
        standard: `prodist`, `ansi` or `en50160`.
        meter: Judge only this meter. By default, every meter of a table.
        last_days: Judge only the last days of each meter's readings.
        charge: The month's distribution charge, for PRODIST's compensation.
        options: How to read a table, where it does not say so itself.

    Returns:
        The verdict and its indices. Readings that do not conform are no error: see `conforms`.

    Raises:
        InputError: A file or an argument is wrong.
    """
    readings = Path(source)
    if standard not in (known := get_args(standards.StandardName)):
        raise InputError(f"the standard must be one of {', '.join(known)}, not {standard!r}")
    rule = standards.standard(standard, nominal_v)
    if charge is not None and not (standard == "prodist" and 0 <= charge < math.inf):
        raise InputError("--charge must not be negative, and is only for --standard prodist")
    if last_days is not None and not last_days > 0:
        raise InputError("--last-days must be more than 0")
    names, record_of = _records(readings, nominal_v, meter, options or ReadOptions())

    def assessed(name: str) -> Assessment:
        record = record_of(name)
        return assess(record if last_days is None else record.last(last_days), rule)

    ranking = rank(names, assessed)
    conforms = not (ranking.failing or ranking.unjudged)
    meters = [{"meter": each.name, **each.details} for each in ranking.meters]
    if charge is not None:
        meters = [each | {"compensation": each["compensation_pct"] * charge / 100} for each in meters]
    return ConformityResult(
        warnings=tuple(ranking.remarks),
        _figures=meters[0] | {"conforms": conforms, "meters": meters, "unjudged": ranking.unjudged},
        conforms=conforms,
        indices=ranking.worst.worst.indices.figures,
        meters={each.name: each.week.indices.conforms for each in ranking.meters},
        compensation=meters[0].get("compensation"),
        _source=readings,
        _ranking=ranking,
    )


def _is_journal(path: Path) -> bool:
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as file:
        return file.read(15) == b"SQLite format 3"


def _records(
    path: Path, nominal_v: float, meter: str | None, options: ReadOptions
) -> tuple[list[str], Callable[[str], Record]]:
    """The meters to judge, and a function that gives one's record, so that only one is in memory."""
    if not _is_journal(path):
        table = open_meters(path, nominal_v, options if meter is None else replace(options, meter=meter))
        return table.names, lambda name: series_record(path, table.series(name), nominal_v, options)
    if options != ReadOptions():
        raise InputError("this is a journal, so the options for reading a table do not apply", file=path)

    from voltvar.daemon.journal import JournalReader

    with JournalReader.open(path) as journal:
        meters = journal.meters()
        if not meters:
            raise InputError("the journal has no ten-minute values yet", file=path)
        if meter not in meters and (meter is not None or len(meters) > 1):
            raise InputError(f"choose one with --meter: {', '.join(meters)}", file=path)
        rows = journal.ten_minutes(meter or meters[0])
    return [meter or meters[0]], lambda _: stored_record(
        path, [row.time_s for row in rows], [(row.a_pct, row.b_pct, row.c_pct) for row in rows]
    )
