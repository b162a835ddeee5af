"""`voltvar.conformity`: a file of readings, or a meter in the daemon's journal, judged against a standard."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from voltvar.errors import InputError
from voltvar.studies.conformity import standards
from voltvar.studies.conformity._ranking import Ranking, rank
from voltvar.studies.conformity.assessment import Assessment, assess
from voltvar.studies.conformity.record import Record, open_meters, series_record, stored_record
from voltvar.tables.read import ReadOptions

_MOST_LISTED = 10


@dataclass(frozen=True)
class ConformityResult:
    """Each meter's verdict, worst first. The headline figures are those of the worst."""

    source: Path
    ranking: Ranking
    charge: float | None

    @property
    def conforms(self) -> bool:
        """Whether every meter could be judged, and conforms."""
        return not (self.ranking.failing or self.ranking.unjudged)

    @property
    def several(self) -> bool:
        return len(self.ranking.meters) + len(self.ranking.unjudged) > 1

    @property
    def meter(self) -> str:
        """The worst meter's name. It is empty for a table that names none."""
        return self.ranking.meters[0].name

    @property
    def figures(self) -> dict[str, float]:
        """The standard's own indices, such as `drp_pct` and `drc_pct`."""
        return self.ranking.worst.worst.indices.figures

    @property
    def compensation(self) -> float | None:
        return None if self.charge is None else self.ranking.worst.compensation(self.charge)

    @property
    def warnings(self) -> list[str]:
        """Those of the worst meter, and the meters that could not be judged."""
        remarks, causes = self.ranking.worst.remarks, list(self.ranking.unjudged.items())
        others = sum(not {*meter.details["warnings"]} <= {*remarks} for meter in self.ranking.meters)
        if others:
            remarks.append(f"these warnings are for {self.meter}; --json has those of {others:,} more meters")
        remarks += (f"{name} is not judged: {cause}" for name, cause in causes[:_MOST_LISTED])
        return remarks

    def summary(self) -> str:
        owed = "" if self.compensation is None else f" Compensation: {self.compensation:,.2f}."
        if not self.several:
            return self.ranking.worst.summary() + owed
        judged, unjudged = len(self.ranking.meters), len(self.ranking.unjudged)
        count = f"Meters that conform: {judged - self.ranking.failing:,} of {judged + unjudged:,}."
        count += f" Not judged: {unjudged:,}." if unjudged else ""
        return f"{count} The worst is {self.meter}. {self.ranking.worst.summary()}{owed}"

    def write_report(self, path: str | Path) -> None:
        from voltvar.reports.conformity import write_meters_report, write_report

        if self.several:
            write_meters_report(Path(path), self.source.name, self.summary(), self.ranking)
        else:
            write_report(Path(path), self.meter or self.source.name, self.ranking.worst, self.compensation)

    def to_dict(self) -> dict[str, Any]:
        meters = [{"meter": meter.name, **meter.details} for meter in self.ranking.meters]
        for each in meters if self.charge is not None else ():
            each["compensation"] = each["compensation_pct"] * self.charge / 100
        whole = {"conforms": self.conforms, "warnings": self.warnings}
        return meters[0] | whole | {"meters": meters, "unjudged": dict(self.ranking.unjudged)}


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
    rule = standards.standard(standard, nominal_v)
    if charge is not None and not (standard == "prodist" and 0 <= charge < math.inf):
        raise InputError("--charge must not be negative, and is only for --standard prodist")
    if last_days is not None and not last_days > 0:
        raise InputError("--last-days must be more than 0")
    names, record_of = _records(readings, nominal_v, meter, options or ReadOptions())

    def assessed(name: str) -> Assessment:
        record = record_of(name)
        return assess(record if last_days is None else record.last(last_days), rule)

    return ConformityResult(readings, rank(names, assessed), charge)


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
