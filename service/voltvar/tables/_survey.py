"""What each column of a table of measurements is for, from its header and its first rows."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from voltvar.errors import InputError
from voltvar.tables._body import error_at
from voltvar.tables._header import DATE_HEADERS, Header, find_header, fold
from voltvar.tables._naming import Match, Naming, NamingError, listed, names_another_thing
from voltvar.tables._numbers import is_number
from voltvar.tables._rows import MEASUREMENTS, layouts
from voltvar.tables._stamps import clock_s, is_count, read_stamp
from voltvar.tables._units import Label, parse_label
from voltvar.tables.read import ReadOptions

_TIME_HEADERS = (
    "time", "timestamp", "date_time", "time_utc", "local_time", "time_local", "data_hora", "fecha_hora", "ts",
    "zeitstempel", "hora", "uhrzeit", "zeit", "heure",
)  # fmt: skip
_VALUE_HEADERS = ("value", "val", "reading", "valor", "wert", "valeur", "avg", "mean", "average")
_TIMELIKE = re.compile(r"time(?!zone)|stamp|^interval(end|start)|^(start|end)$")
_SUFFIX = r"(id|no|nr|num|number|name|serial|serialno|serialnumber|ref|code)?"
_KEYS = {
    "meter": re.compile(
        r"(id|nome)?(meter|medidor|contador|compteur|zahler|device|serial|msn|nmi|mpan|esi|servicepoint"
        rf"|usagepoint|premise|customer|uc|site|station|substation|feeder|bus|location|asset|transformer){_SUFFIX}"
    ),
    "tag": re.compile(
        r"(tag|point|signal|channel|measurement|quantity|variable|parameter|register|metric|attribute"
        rf"|readingtype|field){_SUFFIX}"
    ),
    "phase": re.compile(rf"(phase|fase){_SUFFIX}"),
    "unit": re.compile(r"units?|uom|engunits?|unitofmeasure"),
    "quality": re.compile(r"(data)?quality(flag|code)?|status|qualidade"),
}
_LEAST_COUNTED_S = 1e9
_SAMPLED_ROWS = 20
_MOST_POSSIBLE_KEYS = 6
_LEAST_CLOCK_COLUMNS = 12


@dataclass
class Survey:
    """Columns are given by their place in the header."""

    path: Path
    header: Header
    labels: list[Label]
    times: list[int] = field(default_factory=list)
    """Several if each tag has its own."""
    date: int | None = None
    keys: dict[int, str] = field(default_factory=dict)
    """Columns that tell rows apart or qualify them: one of `_KEYS`, or "possible" if that is unsure."""
    meters: dict[str, dict[str, Match]] = field(default_factory=dict)
    """The columns that name their quantity."""
    value: int | None = None
    """The one column of values of a long table, whose tags name the quantities."""
    clocks_s: dict[int, float] = field(default_factory=dict)
    """The columns of a table that has a row for each day and a column for each time of day."""
    tags: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def time_of(self, at: int) -> int:
        if self.times[0] > min(match.at for each in self.meters.values() for match in each.values()):
            return min((each for each in self.times if each > at), default=self.times[-1])
        return max(each for each in self.times if each < at)

    def error(self, cause: str) -> InputError:
        return error_at(self.path, self.header.line, None, cause)

    def absent(self, names: Sequence[str], hint: str | None = None) -> InputError:
        there = listed([cell.strip() for cell in self.header.cells if cell.strip()], 30)
        remedy = f". Map one with --column {hint}=HEADER" if hint else ""
        return self.error(f"no column named {', '.join(names)}; the header has: {there}{remedy}")


def survey(path: Path, naming: Naming, options: ReadOptions) -> Survey:
    names = ["time", *naming.columns, "date", "meter", "tag", "value"]
    if unknown := [name for name in (*options.headers, *options.tags) if name not in names]:
        raise InputError(f"cannot map {unknown[0]!r}: the columns are {', '.join(names)}", file=path)
    spellings = {name: (name, *column.aliases) for name, column in naming.columns.items()}
    spellings |= {"time": (*_TIME_HEADERS, *DATE_HEADERS), "value": _VALUE_HEADERS}
    spellings |= {name: (header,) for name, header in options.headers.items()}
    required = [
        "time",
        *(name for name, c in naming.columns.items() if c.required or name in options.headers),
    ]
    header = find_header(path, layouts(path, MEASUREMENTS), spellings, required)
    under = (each for each in header.layout.rows() if each[0] > header.line and "".join(each[1]).strip())
    found, sample = _with_units(path, header, list(islice(under, _SAMPLED_ROWS)))

    mapped = {name: header.positions[name] for name in options.headers if name in header.positions}
    if twice := [name for name, places in mapped.items() if len(places) > 1 and name != "time"]:
        raise error_at(path, header.line, twice[0], "two columns have this name")
    shift = _row_names(found, sample)
    places = {name: each[0] + shift for name, each in mapped.items()}
    _find_times(found, places)
    _find_keys(found, places)
    try:
        _find_values(found, naming, places, sample)
    except NamingError as error:
        raise found.error(str(error)) from None
    unplaced = {name: text for name, text in options.headers.items() if name not in places}
    if unplaced and (found.value is None or not unplaced.keys() <= naming.columns.keys()):
        raise found.absent(list(unplaced.values()))
    if options.tags and found.value is None:
        raise found.error("--tag is for a table with a column of tags and one of values; use --column")
    found.tags = unplaced | dict(options.tags)
    return found


def _with_units(
    path: Path, header: Header, under: list[tuple[int, list[str]]]
) -> tuple[Survey, list[list[str]]]:
    """Join a row of units to the header above it."""
    texts = header.cells
    if under and not re.search(r"\d", "".join(under[0][1])) and under[0][1] != texts:
        units = [parse_label(cell) for cell in under[0][1] + [""] * len(texts)]
        if any(each.unit and len(each.words) == 1 for each in units):
            texts = [
                f"{text} ({each.text.strip('[]()')})"
                if each.unit not in (None, parse_label(text).unit)
                else text
                for text, each in zip(texts, units, strict=False)
            ]
            header = replace(header, line=under.pop(0)[0])
    return Survey(path, header, [parse_label(text) for text in texts]), [row for _, row in under]


def _is_stamp(cell: str) -> bool:
    clock_s = read_stamp(cell).clock_s
    return clock_s > _LEAST_COUNTED_S if is_count(cell) else not math.isnan(clock_s)


def _row_names(found: Survey, sample: list[list[str]]) -> int:
    """R writes a first column of row numbers that has no header. Give it one, and return the shift."""
    header = found.header
    at = header.positions.get("time", [0])[0]

    def numbered(row: list[str]) -> bool:
        wide = len(row) == len(header.cells) + 1
        return wide and is_count(row[0]) and _is_stamp(row[at + 1]) and not _is_stamp(row[at])

    if sum(map(numbered, sample)) <= len(sample) / 2:
        return 0
    found.header, found.labels = replace(header, cells=["", *header.cells]), [parse_label(""), *found.labels]
    return 1


def _find_times(found: Survey, places: dict[str, int]) -> None:
    folded = [fold(cell) for cell in found.header.cells]

    def named(spellings: Sequence[str]) -> list[int]:
        return [folded.index(fold(each)) for each in spellings if fold(each) in folded]

    timelike = [at for at, name in enumerate(folded) if _TIMELIKE.search(name)]
    dates = [*named(DATE_HEADERS), *(at for at, name in enumerate(folded) if name.endswith("date"))]
    hours = named(("hour", "hour_ending", "hhmm", "hhmmss")) if dates else []
    choices = [places["time"]] if "time" in places else [*named(_TIME_HEADERS), *timelike, *hours, *dates]
    if not choices:
        raise found.absent(["time"], "time")
    partners = named([folded[choices[0]].replace("time", "date")]) if "time" in folded[choices[0]] else []
    found.date = places.get(
        "date", next(iter([*partners, *named(DATE_HEADERS), *(dates if hours else ())]), None)
    )

    def kind(at: int) -> str:
        """A time column's name without its number, or the name of the tag beside it."""
        beside = folded[at + 1] if at + 1 < len(folded) else ""
        tag = beside.removesuffix("value")
        return (folded[at] if tag.isdigit() else folded[at].replace(tag, "", 1)).rstrip("0123456789")

    times = [
        at for at in {*timelike, *choices} if folded[at] == folded[choices[0]] or kind(at) == kind(choices[0])
    ]
    found.times = sorted(times)
    if any(at + 1 in times for at in times):
        raise error_at(found.path, found.header.line, "time", "two columns have this name")


def _find_keys(found: Survey, places: dict[str, int]) -> None:
    given = {places[kind]: kind for kind in ("meter", "tag") if kind in places}
    for at, cell in enumerate(found.header.cells):
        kinds = [kind for kind, pattern in _KEYS.items() if pattern.fullmatch(fold(cell))]
        if kinds and at not in places.values() and kinds[0] not in given.values():
            found.keys[at] = kinds[0]
    found.keys |= given


def _find_values(found: Survey, naming: Naming, places: dict[str, int], sample: list[list[str]]) -> None:
    def cells(at: int) -> list[str]:
        return [row[at].strip() for row in sample if at < len(row) and row[at].strip()]

    def measured(at: int) -> bool:
        return any(re.fullmatch(r"-?\d+[.,]\d*[1-9]\d*", cell) for cell in cells(at))

    def worded(at: int) -> bool:
        return bool(cells(at)) and not any(map(is_number, cells(at)))

    # `Bus` and `Feeder` may also head columns of voltages.
    for at in [at for at in found.keys if at not in places.values() and measured(at)]:
        if not re.search("^meter|^tag|id$", fold(found.labels[at].text)):
            del found.keys[at]
    taken = {*found.times, found.date, *found.keys}
    free = [at for at in range(len(found.labels)) if at not in taken]
    clocks_s = {at: each for at in free if not math.isnan(each := clock_s(found.header.cells[at]))}
    mapped = {name: at for name, at in places.items() if name in naming.columns}
    generic = [at for at in free if fold(re.sub(r"[\[(].*", "", found.labels[at].text)) in _VALUE_HEADERS]
    if len(clocks_s) >= _LEAST_CLOCK_COLUMNS:
        found.clocks_s, found.value = clocks_s, min(clocks_s)
    else:
        labels = [label if at in free else parse_label("") for at, label in enumerate(found.labels)]
        found.meters = naming.named_meters(labels, mapped, found.notes)
        used = [match.at for each in found.meters.values() for match in each.values()]
        tagged = any(kind in ("tag", "phase", "unit") for kind in found.keys.values())
        if "value" in places or (len(used) == 1 and (tagged or used[0] in generic)):
            found.value = places["value"] if "value" in places else used[0]
        elif not used and len(generic) == 1:
            found.value = generic[0]
        elif not used:
            numeric = [parse_label("") if worded(at) else label for at, label in enumerate(labels)]
            if len(meters := naming.unnamed_meters(numeric)) > 1:
                found.meters = meters
                found.notes.append(
                    f"no header names a quantity, so each is a meter: {listed(list(meters), 3)}"
                )
    if found.value is None and (absent := naming.absent(next(iter(found.meters.values()), {}))):
        raise found.absent(absent, absent[0])

    taken |= {found.value, *found.clocks_s, *(m.at for each in found.meters.values() for m in each.values())}
    for at in [at for at in free if at not in taken and cells(at) and not measured(at)]:
        label = found.labels[at]
        numbered = not label.unit and (not names_another_thing(label) or "id" in label.words)
        timed = worded(at) and _is_stamp(cells(at)[0]) and ":" in cells(at)[0]
        room = list(found.keys.values()).count("possible") < _MOST_POSSIBLE_KEYS
        if (worded(at) or numbered) and room and not timed:
            found.keys[at] = "possible"
