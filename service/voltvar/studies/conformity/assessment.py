"""A record judged week by week."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from voltvar.studies.conformity.record import Record
from voltvar.studies.conformity.standards import FIGURE_LABELS, WEEK_READINGS, Indices, Standard

Table = tuple[list[str], list[list[object]]]


@dataclass(frozen=True)
class Week:
    """A run of 1,008 valid values, or what is left after the last such run."""

    first: str
    last: str
    indices: Indices

    @property
    def verdict(self) -> str:
        verdict = "conforms" if self.indices.conforms else "does not conform"
        return verdict if self.indices.complete else f"{verdict} (provisional)"


@dataclass(frozen=True)
class Assessment:
    standard: Standard
    record: Record
    weeks: tuple[Week, ...]

    @property
    def worst(self) -> Week:
        """The week that gives the verdict. A part of a week does so only if there is no whole one."""
        return max(self.weeks, key=lambda w: (w.indices.complete, w.indices.severity, w.indices.outside_pct))

    @property
    def remarks(self) -> list[str]:
        remarks = [*self.record.remarks, *filter(None, [self.standard.caveat])]
        if self.record.missing:
            remarks.append(f"ten-minute intervals with no valid value: {self.record.missing:,}")
        rest, worst = self.weeks[-1].indices, self.worst.indices
        if not worst.complete:
            remarks.append(
                f"only {rest.readings:,} of a week's {WEEK_READINGS:,} readings: the result is provisional"
            )
        elif not rest.complete:
            remarks.append(
                f"readings after the last whole week, which are not in the verdict: {rest.readings:,}"
            )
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
        return ["From", "Readings", *labels, "Verdict"], [
            [
                w.first,
                w.indices.readings,
                *(f"{v:.2f}" for v in w.indices.figures.values()),
                w.verdict,
            ]
            for w in self.weeks
        ]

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
            "weeks": [described(week) for week in self.weeks],
            "warnings": self.remarks,
        }


def assess(record: Record, standard: Standard) -> Assessment:
    wall_s = record.time_s + record.utc_offset_s
    weeks = []
    for start in range(0, len(wall_s), WEEK_READINGS):
        rows = slice(start, start + WEEK_READINGS)
        first, last = (
            f"{datetime.fromtimestamp(at_s, UTC):%Y-%m-%d %H:%M}" for at_s in wall_s[rows][[0, -1]]
        )
        weeks.append(
            Week(first, last, Indices.of(standard, map(standard.grade, record.values_pct[rows].tolist())))
        )
    return Assessment(standard, record, tuple(weeks))
