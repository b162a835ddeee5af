"""The standards' limits, and the indices of ten-minute values. Voltages are in percent of nominal."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from voltvar.errors import InputError

StandardName = Literal["prodist", "ansi", "en50160"]
Grades = tuple[int, ...]
"""For each phase: 0 within the inner limits, 1 between those and the outer ones, 2 beyond."""

INTERVAL_S = 600
WEEK_READINGS = 1008
VALID_PCT = (10.0, 200.0)
"""Below is an interruption, and above a meter's error code."""

# Limits are inclusive, and a value on one must not fall outside it by rounding.
_TOLERANCE_PCT = 1e-9
_LOW_VOLTAGE_V = 1000
_PRODIST_TABLES_V = (127, 220, 380)
_DRP_LIMIT_PCT, _DRC_LIMIT_PCT = 3.0, 0.5
_EN_LIMIT_PCT = 5.0


def is_valid(phases_pct: Sequence[float]) -> bool:
    """Whether a reading counts: not an interruption, a meter's error code or NaN."""
    return bool(phases_pct) and all(VALID_PCT[0] <= value <= VALID_PCT[1] for value in phases_pct)


@dataclass(frozen=True)
class Standard:
    name: StandardName
    title: str
    nominal_v: float
    inner_pct: tuple[float, float]
    outer_pct: tuple[float, float]
    grade_names: tuple[str, str, str]
    caveat: str | None = None

    @property
    def bounds_pct(self) -> list[tuple[float, float]]:
        """The limits to compare with. A value's grade is the number of them that it is outside."""
        return [
            (low - _TOLERANCE_PCT, high + _TOLERANCE_PCT) for low, high in (self.inner_pct, self.outer_pct)
        ]

    def grade(self, phases_pct: Sequence[float]) -> Grades:
        bounds_pct = self.bounds_pct
        return tuple(sum(not low <= value <= high for low, high in bounds_pct) for value in phases_pct)


def standard(name: StandardName, nominal_v: float) -> Standard:
    if not 0 < nominal_v < math.inf:
        raise InputError(f"the nominal voltage must be a positive number of volts, not {nominal_v:g}")
    if name == "prodist":
        return _prodist(nominal_v)
    if name == "ansi":
        inner, outer = (114 / 1.2, 126 / 1.2), (110 / 1.2, 127 / 1.2)
        caveat = "the limits are those for service at up to 600 V, scaled" if nominal_v > 600 else None
        return Standard(
            name, "ANSI C84.1", nominal_v, inner, outer, ("range A", "range B", "outside range B"), caveat
        )
    caveat = "the limits are those for low voltage" if nominal_v > _LOW_VOLTAGE_V else None
    grades = ("within 10%", "10% to 15% low", "beyond +10% or -15%")
    return Standard(name, "EN 50160", nominal_v, (90, 110), (85, 110), grades, caveat)


def _prodist(nominal_v: float) -> Standard:
    inner, outer, caveat = (93.0, 105.0), (90.0, 105.0), None
    if nominal_v >= 69_000:
        caveat = "the limits are those for medium voltage, which ends below 69 kV"
    elif 100 <= nominal_v <= _LOW_VOLTAGE_V:
        # The tables for low voltage are these shares of the nominal, rounded to the volt.
        low, high, lowest, highest = (
            100 * math.floor(nominal_v * pct / 100 + 0.5) / nominal_v for pct in (92, 105, 87, 106)
        )
        inner, outer = (low, high), (lowest, highest)
        if nominal_v not in _PRODIST_TABLES_V:
            caveat = f"the limits for {nominal_v:g} V are derived from the tables for 127, 220 and 380 V"
    elif nominal_v < 100:
        raise InputError(f"PRODIST has no limits for {nominal_v:g} V; give the nominal voltage in volts")
    return Standard(
        "prodist", "PRODIST", nominal_v, inner, outer, ("adequate", "precarious", "critical"), caveat
    )


@dataclass(frozen=True)
class Indices:
    """Shares are in percent of the valid readings, each on its own worst phase."""

    standard: Standard
    readings: int
    counts: tuple[tuple[int, int, int], ...]
    """For each phase, its readings of each grade."""
    needed: int = WEEK_READINGS
    """The readings that make a whole week."""

    @classmethod
    def of(cls, standard: Standard, graded: Iterable[Grades]) -> "Indices":
        counts: list[list[int]] = []
        readings = 0
        for grades in graded:
            readings += 1
            counts += ([0, 0, 0] for _ in grades[len(counts) :])
            for phase, grade in enumerate(grades):
                counts[phase][grade] += 1
        return cls(standard, readings, tuple((a, b, c) for a, b, c in counts))

    def _share_pct(self, *grades: int) -> float:
        most = max((sum(phase[grade] for grade in grades) for phase in self.counts), default=0)
        return 100 * most / max(self.readings, 1)

    @property
    def complete(self) -> bool:
        """Whether there is a whole week of readings. With less, the verdict is provisional."""
        return self.readings >= self.needed

    @property
    def severity(self) -> float:
        """How far the standard is exceeded, to compare weeks by. Zero where it is met."""
        if self.standard.name == "prodist":
            weight = 7 if self.standard.nominal_v <= _LOW_VOLTAGE_V else 5
            precarious, critical = self._share_pct(1) - _DRP_LIMIT_PCT, self._share_pct(2) - _DRC_LIMIT_PCT
            return 3 * max(precarious, 0.0) + weight * max(critical, 0.0)
        return max(self._share_pct(1, 2) - (_EN_LIMIT_PCT if self.standard.name == "en50160" else 0.0), 0.0)

    @property
    def conforms(self) -> bool:
        return self.severity == 0

    @property
    def outside_pct(self) -> float:
        """The share outside the inner limits."""
        return self._share_pct(1, 2)

    @property
    def figures(self) -> dict[str, float]:
        """The standard's own indices, by the names that they have in JSON."""
        if self.standard.name == "prodist":
            return {
                "drp_pct": self._share_pct(1),
                "drc_pct": self._share_pct(2),
                "compensation_pct": self.severity,
            }
        if self.standard.name == "ansi":
            return {"outside_range_a_pct": self.outside_pct, "outside_range_b_pct": self._share_pct(2)}
        return {"within_10_pct": 100 - self.outside_pct, "beyond_extremes_pct": self._share_pct(2)}


FIGURE_LABELS = {
    "drp_pct": f"DRP, % (limit {_DRP_LIMIT_PCT:g})",
    "drc_pct": f"DRC, % (limit {_DRC_LIMIT_PCT:g})",
    "compensation_pct": "Compensation, %",
    "outside_range_a_pct": "Outside range A, %",
    "outside_range_b_pct": "Outside range B, %",
    "within_10_pct": f"Within 10%, % (at least {100 - _EN_LIMIT_PCT:g})",
    "beyond_extremes_pct": "Beyond +10% or -15%, %",
}
