"""Every meter of a table judged alone, and ranked worst first."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from voltvar.errors import InputError
from voltvar.studies.conformity.assessment import Assessment, Table, Week
from voltvar.studies.conformity.standards import FIGURE_LABELS


@dataclass(frozen=True)
class JudgedMeter:
    name: str
    week: Week
    """The one that gives its verdict."""
    details: Mapping[str, Any]


@dataclass(frozen=True)
class Ranking:
    meters: tuple[JudgedMeter, ...]
    worst: Assessment
    """That of the first meter. Only its readings are kept."""
    unjudged: Mapping[str, str]
    """The meters that have no verdict, each with the cause."""

    @property
    def failing(self) -> int:
        return sum(not meter.week.indices.conforms for meter in self.meters)

    def table(self, most: int | None = None) -> Table:
        labels = [FIGURE_LABELS[name] for name in self.worst.worst.indices.figures]
        rows = [[meter.name, *meter.week.cells()] for meter in self.meters[:most]]
        return ["Meter", "Worst week from", "Readings", *labels, "Verdict"], rows


def _badness(week: Week) -> tuple[float, float]:
    return week.indices.severity, week.indices.outside_pct


def rank(names: Sequence[str], assessed: Callable[[str], Assessment]) -> Ranking:
    """One meter's bad readings cost only its own verdict. Raises the first InputError if none has one."""
    meters, worst = [], None
    failures: dict[str, InputError] = {}
    for name in names:
        try:
            assessment = assessed(name)
        except InputError as error:
            # A traceback would keep the meter's readings alive.
            failures[name] = error.with_traceback(None)
            continue
        meters.append(JudgedMeter(name, assessment.worst, assessment.as_json()))
        if worst is None or _badness(assessment.worst) > _badness(worst.worst):
            worst = assessment
    if worst is None:
        raise failures[names[0]]
    meters.sort(key=lambda meter: _badness(meter.week), reverse=True)
    causes = {name: ": ".join(filter(None, (each.place, each.cause))) for name, each in failures.items()}
    return Ranking(tuple(meters), worst, causes)
