"""Which meter and which quantity a header or a tag names, judged beside its neighbours.

A label ends in its quantity, and perhaps a unit. What stands before them is the meter: `BUS1.VA (kV)`.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from voltvar.tables._header import fold
from voltvar.tables._units import Label, parse_label, quantity
from voltvar.tables.read import Column

_OTHER_THINGS = re.compile(
    r"current|power|energy|load|pf|cos(phi)?|freq\w*|temp\w*|thd\w*|angle|unbalance|flicker|status|quality"
    r"|flags?|tap|id|index|row|count|unnamed|i[abcn]|il[123]|hour|minute|day|month|year|lat\w*|lon\w*"
    r"|nominal|limit|setpoint"
)
_EXTREMES = re.compile(r"(v\w?)?(min|max)(imum)?")
_UNNAMED_RANK = 1000


class NamingError(Exception):
    """Labels that cannot be told apart, or one that contradicts what it was mapped to."""


@dataclass(frozen=True)
class Match:
    at: int
    """The label's place among those given."""
    meter: str
    column: Column
    unit: str | None
    """The unit that the label gives, if any."""
    spelling: str = ""
    rank: int = _UNNAMED_RANK
    """The place of its spelling among the column's own."""


def unit_of(column: Column) -> str | None:
    label = parse_label(column.unit or column.name)
    return label.unit if column.unit or len(label.words) > 1 else None


def names_another_thing(label: Label) -> bool:
    return any(_OTHER_THINGS.fullmatch(word) or _EXTREMES.fullmatch(word) for word in label.words)


class Naming:
    """Matches labels to the wanted columns. `unnamed` is the column of labels that name only a meter."""

    def __init__(self, columns: Sequence[Column], unnamed: str | None) -> None:
        self.columns = {column.name: column for column in columns}
        self._unnamed = self.columns.get(unnamed or "")
        self._quantity = {column.name: quantity(unit_of(column)) for column in columns}
        self._spellings = {
            fold(spelling): (column, rank)
            for column in reversed(columns)
            for rank, spelling in enumerate((column.name, *column.aliases))
        }
        # `P` is p_kw only where a unit follows it.
        self._stems = {
            "".join(parse_label(column.name).words[:-1]): (column, 0) for column in columns if unit_of(column)
        } | self._spellings
        self._stems.pop("", None)

    def absent(self, present: Collection[str]) -> list[str]:
        """The required columns that a meter lacks. Where none is required, it must have some column."""
        required = [name for name, column in self.columns.items() if column.required]
        if required or present:
            return [name for name in required if name not in present]
        return sorted(self.columns, key=lambda name: self.columns[name] is not self._unnamed)

    def only(self, own: Match | None) -> dict[str, dict[str, Match]]:
        """The meter of a column of values that has no tags."""
        column = own.column if own else self._unnamed
        return {"": {column.name: Match(0, "", column, None)}} if column else {}

    def named_meters(
        self, labels: Sequence[Label], mapped: Mapping[str, int], notes: list[str]
    ) -> dict[str, dict[str, Match]]:
        """Each meter's columns, from the labels that name a quantity or were mapped to one."""
        chosen = {name: self._mapped(labels[at], at, self.columns[name]) for name, at in mapped.items()}
        folded = {"".join(label.words) for label in labels}
        found: dict[str, list[Match]] = defaultdict(list)
        for at, label in enumerate(labels):
            match = None if at in mapped.values() else self._named(label, at, folded)
            if match is not None and match.column.name not in mapped:
                found[match.meter].append(match)
        meters = {name: best for name, each in found.items() if (best := self._best(each, labels, notes))}
        if chosen:
            meters[""] = meters.get("", {}) | chosen
        return self._gathered(meters, labels, notes) if meters else {}

    def _mapped(self, label: Label, at: int, column: Column) -> Match:
        given, wanted = quantity(label.unit), self._quantity[column.name]
        # A, W and VA also name phases.
        if wanted and given and given != wanted and label.unit not in ("a", "w", "va", "v"):
            raise NamingError(f"{label.text!r} is in a unit of {given}, and {column.name} is {wanted}")
        return Match(at, "", column, label.unit if given == wanted else None, rank=0)

    def _named(self, label: Label, at: int, folded: set[str]) -> Match | None:
        words = label.words
        if any(_EXTREMES.fullmatch(word) for word in words):
            return None
        for start in range(len(words)):
            stem, whole = "".join(words[start:-1]), "".join(words[start:])
            unit, (column, rank) = label.unit, self._stems.get(stem, (None, 0))
            if column is None or unit is None or quantity(unit) != self._quantity[column.name]:
                stem, unit, (column, rank) = whole, None, self._spellings.get(whole, (None, 0))
            if column is None or (label.bracketed and start == len(words) - 1 > 0):
                continue
            # V1 to V3 are phases, unless V4 follows.
            if stem[-1].isdigit() and "".join(words).replace(stem, f"{stem[:-1]}4") in folded:
                return None
            return Match(at, label.before(start), column, unit, stem, rank)
        fitting = [
            self.columns[name] for name, each in self._quantity.items() if each == quantity(label.unit)
        ]
        if label.unit and (len(fitting) == 1 or self._unnamed in fitting):
            column = self._unnamed if self._unnamed and self._unnamed in fitting else fitting[0]
            return Match(at, label.before(len(words) - 1), column, label.unit)
        return None

    def _best(self, matches: list[Match], labels: Sequence[Label], notes: list[str]) -> dict[str, Match]:
        """One label for each column of a meter. The phases of one voltage are spelled alike."""

        def to_sibling(match: Match) -> float:
            alike = (
                other
                for other in matches
                if other.column is not match.column
                and len(other.spelling) == len(match.spelling) > 1
                and other.rank == match.rank
            )
            return min((abs(other.at - match.at) for other in alike), default=float("inf"))

        believed = []
        for match in matches:
            if to_sibling(match) == float("inf") and self._is_a_unit(match, matches, labels):
                notes.append(f"{labels[match.at].text!r} is taken for apparent power, not for a phase")
            else:
                believed.append(match)
        best: dict[str, Match] = {}
        for match in sorted(believed, key=lambda m: (to_sibling(m) == float("inf"), m.rank, to_sibling(m))):
            first = best.setdefault(match.column.name, match)
            twice = first is not match and (first.spelling, first.unit) == (match.spelling, match.unit)
            if twice and not (match.spelling == "va" and to_sibling(first) < to_sibling(match)):
                raise NamingError(f"two columns have the name {labels[match.at].text!r}")
        return best

    def _is_a_unit(self, match: Match, matches: list[Match], labels: Sequence[Label]) -> bool:
        """Whether a lone `VA` is volt-amperes: there is another voltage, or it stands among powers."""
        if match.spelling != "va" or match.unit is not None:
            return False
        if any(
            other.spelling != "va" and self._quantity[other.column.name] == "voltage" for other in matches
        ):
            return True
        ends = {label.words[-1] for label in labels if label.words}
        capitals = labels[match.at].text.endswith("VA") and not match.meter
        return bool(ends & {"w", "watts", "var", "vars"} or (capitals and ends & {"pf", "a", "amps"}))

    def _gathered(
        self, meters: dict[str, dict[str, Match]], labels: Sequence[Label], notes: list[str]
    ) -> dict[str, dict[str, Match]]:
        """Leave out the meters that lack a required column, unless they only make up one between them."""
        required = {name for name, column in self.columns.items() if column.required}
        plain = meters.pop("", {})
        every = [match for each in meters.values() for match in each.values()]
        if plain and required <= plain.keys():
            if every:
                notes.append(f"not read: {listed([labels[match.at].text for match in every])}")
            return {"": plain}
        shared = {name: plain | each for name, each in meters.items()}
        if whole := {name: each for name, each in shared.items() if required <= each.keys()}:
            return whole
        names = [match.column.name for match in every]
        return {"": {m.column.name: m for m in every if names.count(m.column.name) == 1} | plain}

    def unnamed_meters(
        self, labels: Sequence[Label], default: Match | None = None
    ) -> dict[str, dict[str, Match]]:
        """A meter for each label that names nothing else. `default` is the match of the tags' column."""
        folded = {"".join(label.words) for label in labels}
        if default is None and self._unnamed is not None:
            default = Match(0, "", self._unnamed, None)
        if default is None:
            return {}
        meters = {}
        for at, label in enumerate(labels):
            # A ends the name of a current, unless B ends that of another.
            lettered = label.unit == "a" and "".join(label.words)[:-1] + "b" in folded
            own_unit = quantity(label.unit) == self._quantity[default.column.name]
            if label.text and not names_another_thing(label) and (not label.unit or lettered or own_unit):
                if label.text in meters:
                    raise NamingError(f"two columns have the name {label.text!r}")
                unit = label.unit if label.unit and own_unit else default.unit
                meters[label.text] = {default.column.name: replace(default, at=at, unit=unit)}
        return meters


def listed(names: Sequence[str], most: int = 12) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(name[:40] for name in names[:most]) + more
