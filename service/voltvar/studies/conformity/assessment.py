"""A record judged week by week."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from voltvar.studies.conformity.record import Record
from voltvar.studies.conformity.standards import FIGURE_LABELS, INTERVAL_S, WEEK_READINGS, Indices, Standard

Table = tuple[list[str], list[list[object]]]

_WEEK_S = 7 * 86_400
_WHOLE_SHARE, _DECIDING_SHARE = 0.95, 0.5


@dataclass(frozen=True)
class Week:
    """Seven days, or for PRODIST at ten minutes a run of 1,008 valid values. The last may be shorter."""

    first: str
    last: str
    indices: Indices
    decides: bool = True
    """Whether it has enough readings to give the verdict beside whole weeks."""

    @property
    def verdict(self) -> str:
        verdict = "conforms" if self.indices.conforms else "does not conform"
        return verdict if self.indices.complete else f"{verdict} (provisional)"

    def cells(self) -> list[object]:
        figures = (f"{value:.2f}" for value in self.indices.figures.values())
        return [self.first, self.indices.readings, *figures, self.verdict]


@dataclass(frozen=True)
class Assessment:
    standard: Standard
    record: Record
    weeks: tuple[Week, ...]

    @property
    def worst(self) -> Week:
        """The week that gives the verdict. One with too few readings does so only if all have."""
        return max(
            self.weeks,
            key=lambda w: (w.decides, w.indices.severity, w.indices.complete, w.indices.outside_pct),
        )

    @property
    def remarks(self) -> list[str]:
        remarks = [*self.record.remarks, *filter(None, [self.standard.caveat])]
        if self.record.missing:
            minutes = self.record.interval_s / 60
            remarks.append(f"{minutes:g}-minute intervals with no valid value: {self.record.missing:,}")
        worst = self.worst.indices
        if not worst.complete:
            full = round(_WEEK_S / self.record.interval_s)
            remarks.append(
                f"only {worst.readings:,} of a week's {full:,} readings: the result is provisional"
            )
        if rest := [week.indices for week in self.weeks if not week.decides and week is not self.worst]:
            which = "after the last whole week" if self.weeks[-1].indices is rest[0] else "in parts of weeks"
            failing = "" if all(each.conforms for each in rest) else "; they do not conform"
            count = sum(each.readings for each in rest)
            remarks.append(f"readings {which}, which are not in the verdict: {count:,}{failing}")
        if worst.conforms and worst.figures.get("beyond_extremes_pct"):
            remarks.append("the 95% rule is met, but some values are more than 10% high or 15% low")
        return remarks

    def limits_v(self) -> tuple[list[float], list[float]]:
        rule = self.standard
        inner, outer = (
            [round(pct * rule.nominal_v / 100, 6) for pct in pair]
            for pair in (rule.inner_pct, rule.outer_pct)
        )
        return inner, outer

    def summary(self) -> str:
        (low, high), rule = self.limits_v()[0], self.standard
        limits = f"{rule.grade_names[0]}: {low:g} to {high:g} V"
        return f"{rule.title} at {rule.nominal_v:g} V ({limits}): {self.worst.verdict}."

    def compensation(self, charge: float) -> float:
        """PRODIST's compensation for the worst week, on this distribution charge."""
        return self.worst.indices.figures["compensation_pct"] * charge / 100

    def week_table(self) -> Table:
        labels = [FIGURE_LABELS[name] for name in self.worst.indices.figures]
        return ["From", "Readings", *labels, "Verdict"], [week.cells() for week in self.weeks]

    def phase_table(self) -> Table:
        counts = zip(self.record.phases, self.worst.indices.counts, strict=True)
        return ["Phase", *self.standard.grade_names], [[name, *each] for name, each in counts]

    def as_json(self) -> dict[str, Any]:
        def described(week: Week) -> dict[str, Any]:
            indices = week.indices
            state = {"conforms": indices.conforms, "complete": indices.complete, "readings": indices.readings}
            return {**indices.figures, **state, "from": week.first, "to": week.last}

        inner, outer = self.limits_v()
        counts = zip(self.record.phases, self.worst.indices.counts, strict=True)
        return {
            "standard": self.standard.name,
            "nominal_v": self.standard.nominal_v,
            **described(self.worst),
            "limits_v": {"inner": inner, "outer": outer},
            "phases": {
                name: dict(zip(("inner", "between", "beyond"), each, strict=True)) for name, each in counts
            },
            "missing": self.record.missing,
            "interval_min": self.record.interval_s / 60,
            "weeks": [described(week) for week in self.weeks],
            "warnings": self.remarks,
        }


def assess(record: Record, standard: Standard) -> Assessment:
    wall_s = record.time_s + record.utc_offset_s
    if standard.name == "prodist" and record.interval_s == INTERVAL_S:
        starts = np.arange(0, len(wall_s), WEEK_READINGS)
        whole = deciding = WEEK_READINGS
    else:
        week_of = (record.time_s - record.time_s[0] + record.interval_s / 2) // _WEEK_S
        starts = np.flatnonzero(np.diff(week_of, prepend=-1))
        whole, deciding = (
            math.ceil(s * _WEEK_S / record.interval_s) for s in (_WHOLE_SHARE, _DECIDING_SHARE)
        )
    grades = np.zeros(record.values_pct.shape, dtype=np.int8)
    for low, high in standard.bounds_pct:
        grades += (record.values_pct < low) | (record.values_pct > high)
    counts = np.add.reduceat(grades[..., None] == np.arange(3), starts, dtype=np.intp).tolist()
    weeks = []
    for start, end, phases in zip(starts.tolist(), [*starts[1:].tolist(), len(wall_s)], counts, strict=True):
        first, last = (f"{datetime.fromtimestamp(wall_s[at], UTC):%Y-%m-%d %H:%M}" for at in (start, end - 1))
        indices = Indices(standard, end - start, tuple(map(tuple, phases)), whole)
        weeks.append(Week(first, last, indices, indices.readings >= deciding))
    return Assessment(standard, record, tuple(weeks))
