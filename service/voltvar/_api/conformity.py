"""`voltvar.conformity`: a file of readings, or a meter in the daemon's journal, judged against a standard."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from voltvar.errors import InputError
from voltvar.studies.conformity import standards
from voltvar.studies.conformity.assessment import Assessment, assess
from voltvar.studies.conformity.record import Record, read_record, stored_record
from voltvar.tables.read import ReadOptions


@dataclass(frozen=True)
class ConformityResult:
    name: str
    worst: Assessment
    compensation: float | None

    @property
    def conforms(self) -> bool:
        return self.worst.worst.indices.conforms

    @property
    def warnings(self) -> list[str]:
        return self.worst.remarks

    def write_report(self, path: str | Path) -> None:
        from voltvar.reports.conformity import write_report

        write_report(Path(path), self.name, self.worst, self.compensation)

    def to_dict(self) -> dict[str, Any]:
        return self.worst.as_json() | (
            {} if self.compensation is None else {"compensation": self.compensation}
        )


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
        meter: Which meter to judge.
        last_days: Judge only the last days of the readings.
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
    record = _read(readings, nominal_v, meter, options or ReadOptions())
    assessment = assess(record if last_days is None else record.last(last_days), rule)
    return ConformityResult(
        meter or readings.name, assessment, None if charge is None else assessment.compensation(charge)
    )


def _is_journal(path: Path) -> bool:
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as file:
        return file.read(15) == b"SQLite format 3"


def _read(path: Path, nominal_v: float, meter: str | None, options: ReadOptions) -> Record:
    if not _is_journal(path):
        if meter is not None and path.exists():
            raise InputError("--meter is for a journal, and this is not one", file=path)
        return read_record(path, nominal_v, options)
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
    return stored_record(
        path, [row.time_s for row in rows], [(row.a_pct, row.b_pct, row.c_pct) for row in rows]
    )
