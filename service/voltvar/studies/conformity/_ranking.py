"""Every meter of a table judged alone, and ranked worst first."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from voltvar.errors import InputError
from voltvar.studies.conformity.assessment import Assessment, Table, Week
from voltvar.studies.conformity.standards import FIGURE_LABELS

_MOST_LISTED = 10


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

    @property
    def several(self) -> bool:
        return len(self.meters) + len(self.unjudged) > 1

    @property
    def remarks(self) -> list[str]:
        """Those of the worst meter, and the first meters that could not be judged."""
        remarks, name = self.worst.remarks, self.meters[0].name
        if others := sum(not {*meter.details["warnings"]} <= {*remarks} for meter in self.meters):
            remarks.append(
                f"the warnings above are for {name}; other meters with warnings in --json: {others:,}"
            )
        causes = islice(self.unjudged.items(), _MOST_LISTED)
        return [*remarks, *(f"{meter} is not judged: {cause}" for meter, cause in causes)]

    def summary(self, compensation: float | None) -> str:
        verdict = self.worst.summary() + (
            "" if compensation is None else f" Compensation: {compensation:,.2f}."
        )
        if not self.several:
            return verdict
        judged, unjudged = len(self.meters), len(self.unjudged)
        count = f"Meters that conform: {judged - self.failing:,} of {judged + unjudged:,}."
        count += f" Not judged: {unjudged:,}." if unjudged else ""
        return f"{count} The worst is {self.meters[0].name}. {verdict}"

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
