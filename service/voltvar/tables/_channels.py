"""A table of measurements, long or wide, as the readings of each quantity of each meter."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from voltvar.errors import InputError
from voltvar.tables._body import Body, Cells, TextCells
from voltvar.tables._groups import Key, Places, split, tells_apart
from voltvar.tables._header import fold
from voltvar.tables._naming import Match, Naming, NamingError, listed, unit_of
from voltvar.tables._numbers import NumberCells
from voltvar.tables._survey import survey
from voltvar.tables._times import TimeCells
from voltvar.tables._units import Label, conversion, parse_label
from voltvar.tables.read import WANTED, ReadOptions

_Floats = NDArray[np.float64]

_MOST_POSSIBLE_NAMES = 50_000
_BAD_QUALITY = re.compile(r"bad|invalid|fail|error|comm|offline|not? ?(data|connected)", re.IGNORECASE)
SPARSE_SHARE = 0.3
"""A column with more empty cells than this has its readings on rows of its own."""


@dataclass(frozen=True)
class Channel:
    """Where one quantity of one meter stands in the table."""

    match: Match
    label: Label
    at: int
    time_at: int
    rows: Places


class Channels:
    """Reads the whole table. `meters` then has each meter's channels, by the name of their column."""

    def __init__(self, path: Path, naming: Naming, options: ReadOptions) -> None:
        self._naming, self._options = naming, options
        self._survey = found = survey(path, naming, options)
        self._body = Body(path, found.header, tolerant=True)
        self.notes = found.notes
        self._matches = {match.at: match for each in found.meters.values() for match in each.values()}
        places = list(found.clocks_s) or ([found.value] if found.value is not None else list(self._matches))
        self._cells = {at: self._number_cells(at) for at in places}
        times = {at: TimeCells() for at in found.times}
        texts = {
            at: TextCells(_MOST_POSSIBLE_NAMES if kind == "possible" else np.inf)
            for at, kind in found.keys.items()
        }
        wanted: list[tuple[int, Cells]] = [*self._cells.items(), *times.items(), *texts.items()]
        self._body.read(wanted, found.date)
        self.notes += (f"skipped {skipped}" for skipped in self._body.skipped())
        self._times = {at: self._settled_times(times.pop(at)) for at in found.times}
        self._stamped = {at: np.flatnonzero(~np.isnan(wall_s)) for at, (wall_s, _) in self._times.items()}
        if not any(map(len, self._stamped.values())):
            raise InputError("; ".join(["there are no readings under the header", *self.notes]), file=path)
        self._column_notes: dict[int, list[str]] = {}
        proven = set().union(*(cells.marks for cells in self._cells.values()))
        self._values = {at: self._settled_numbers(at, proven) for at in places}
        keys = [self._key(at, texts.pop(at)) for at in found.keys if not texts[at].gave_up]
        self._drop_bad_quality(keys)
        try:
            self.meters = self._grouped(self._telling([key for key in keys if key.kind != "quality"]))
        except NamingError as error:
            raise found.error(str(error)) from None

    def readings(
        self, channel: Channel
    ) -> tuple[NDArray[np.int32], _Floats, _Floats, _Floats, NDArray[np.bool_]]:
        """The lines, wall clock, offset from UTC and values in the wanted unit, and which cells are empty."""
        rows, clocks_s = channel.rows, self._survey.clocks_s or {channel.at: 0.0}
        wall_s, offset_s = (each[rows].astype(np.float64) for each in self._times[channel.time_at])
        factor, zero = conversion(channel.match.unit, unit_of(channel.match.column))
        return (
            np.repeat(self._body.lines[rows], len(clocks_s)),
            np.add.outer(wall_s, _through_the_day(list(clocks_s.values()))).ravel(),
            np.repeat(offset_s, len(clocks_s)),
            np.column_stack([self._values[at][rows] for at in clocks_s]).ravel() * factor + zero,
            np.column_stack([self._cells[at].empty(rows) for at in clocks_s]).ravel(),
        )

    def remarks(self, channel: Channel) -> list[str]:
        match, remarks = channel.match, self._column_notes[channel.at]
        if conversion(match.unit, unit_of(match.column)) != (1, 0):
            return [
                f"{channel.label.text!r} is read as {match.column.name}, and its unit converted",
                *remarks,
            ]
        return remarks

    def _number_cells(self, at: int) -> NumberCells:
        if (match := self._matches.get(at)) is None:
            flags = any(column.kind == "flag" for column in self._naming.columns.values())
            return NumberCells(self._survey.labels[at].unit or "", words=flags)
        kind = match.column.kind
        return NumberCells(
            match.unit or unit_of(match.column) or "", whole=kind == "integer", words=kind == "flag"
        )

    def _settled_times(self, cells: TimeCells) -> tuple[_Floats, NDArray[np.float32]]:
        with self._body.placing("time"):
            stamps = cells.settle(self._options.date_order, self.notes)
        # The columns of a table with a time for each tag end on different rows.
        unread = cells.unread(blank_ok=len(self._survey.times) > 1)
        self.notes += (
            f"skipped {each}" for each in self._body.unreadable("time", WANTED["time"], unread, True)
        )
        return stamps

    def _settled_numbers(self, at: int, proven: set[str]) -> _Floats:
        found, cells, match = self._survey, self._cells[at], self._matches.get(at)
        name = match.column.name if match and len(found.meters) == 1 else found.labels[at].text
        typical = None
        if match is not None and match.column.typical is not None:
            typical = match.column.typical / conversion(match.unit, unit_of(match.column))[0]
        marks = {self._options.decimal} if self._options.decimal else cells.marks or proven
        with self._body.placing(name):
            values = cells.settle(
                set(marks), found.header.layout.separator, typical, "say which with --decimal"
            )
        sparse = SPARSE_SHARE < cells.empty(slice(None)).mean() < 1 or len(found.times) > 1
        unread = cells.unread(sparse or bool(match and match.column.blank_ok))
        required = bool(match and match.column.required and len(found.meters) == 1)
        skipped = self._body.unreadable(
            name, WANTED[match.column.kind if match else "number"], unread, required
        )
        self._column_notes[at] = [f"skipped {each}" for each in skipped]
        return values

    def _key(self, at: int, cells: TextCells) -> Key:
        header, kind = self._survey.labels[at].text, self._survey.keys[at]
        with self._body.placing(header):
            key = Key(header, kind, *cells.settle(names=kind in ("meter", "tag")))
        if kind in ("meter", "tag"):
            key.fill_down()
        return key

    def _drop_bad_quality(self, keys: Sequence[Key]) -> None:
        qualities = [key for key in keys if key.kind == "quality"]
        # With one for each tag, it is not known which belongs to which.
        for key in qualities if len({fold(key.header) for key in qualities}) == len(qualities) else ():
            bad = np.array([bool(_BAD_QUALITY.match(text)) for text in key.texts])[key.codes]
            if bad.any():
                self.notes.append(f"skipped rows that {key.header!r} marks as bad: {bad.sum():,}")
                for values in self._values.values():
                    values[bad] = np.nan

    def _telling(self, keys: list[Key]) -> list[Key]:
        """The keys that are known by their header, and those that the rows show to be keys."""
        found = self._survey
        known = [key for key in keys if key.kind != "possible"]
        possible = sorted((key for key in keys if key.kind == "possible"), key=lambda key: -len(key.texts))
        wall_s, values = self._times[found.times[0]][0], next(iter(self._values.values()))
        for key in possible:
            rows = max(split(self._stamped[found.times[0]], known), key=len)
            if tells_apart(key, rows, wall_s, values):
                self.notes.append(f"the column {key.header!r} is taken to tell meters or tags apart")
                known.append(replace(key, kind="meter" if found.value is None else "tag"))
        return known

    def _grouped(self, keys: list[Key]) -> dict[str, dict[str, Channel]]:
        found = self._survey
        of_tags = [key for key in keys if key.kind != "meter" and found.value is not None]
        of_meters = [
            key for key in keys if key.kind == "meter" or (found.value is None and key.kind != "unit")
        ]
        # A meter's feeder or customer adds nothing to its name.
        of_meters.sort(key=lambda key: (-len(key.texts), not fold(key.header).startswith("meter")))
        groups = split(self._stamped[found.times[0]], of_meters)
        for count in range(1, len(of_meters)):
            if len({tuple(key.text(rows[0]) for key in of_meters[:count]) for rows in groups}) == len(groups):
                of_meters = of_meters[:count]
                break
        meters: dict[str, dict[str, Channel]] = defaultdict(dict)
        for rows in groups:
            named = [key.text(rows[0]) or "(blank)" for key in of_meters]
            within = self._wide(rows, bool(of_meters)) if found.value is None else self._long(rows, of_tags)
            for name, channels in within.items():
                meters[" ".join(filter(None, [*named, name]))] |= channels
        if whole := {name: each for name, each in meters.items() if not self._naming.absent(each)}:
            return whole
        if not of_tags:
            raise found.absent(absent := self._naming.absent({}), absent[0])
        absent = self._naming.absent(next(iter(meters.values()), {}))
        there = listed([text for key in of_tags for text in key.texts])
        raise found.error(
            f"no tag gives {', '.join(absent)}; there are: {there}. Map one with --tag {absent[0]}=TAG"
        )

    def _wide(self, rows: Places, keyed: bool) -> dict[str, dict[str, Channel]]:
        found = self._survey

        def channel(match: Match) -> Channel:
            time_at = found.time_of(match.at) if len(found.times) > 1 else found.times[0]
            own = rows if keyed else self._stamped[time_at]
            return Channel(match, found.labels[match.at], match.at, time_at, own)

        return {meter: {name: channel(m) for name, m in each.items()} for meter, each in found.meters.items()}

    def _long(self, rows: Places, keys: list[Key]) -> dict[str, dict[str, Channel]]:
        found, at = self._survey, next(iter(self._values))
        groups = split(rows, keys)
        tags = [{key.kind: key.text(group[0]) for key in keys} for group in groups]
        labels = [self._tag_label([(key.kind, key.text(group[0])) for key in keys]) for group in groups]
        mapped: dict[str, int] = {}
        for name, wanted in found.tags.items():
            spelled = ([*tag.values(), label.text] for tag, label in zip(tags, labels, strict=True))
            hits = [place for place, texts in enumerate(spelled) if fold(wanted) in map(fold, texts)]
            if len(hits) > 1:
                raise NamingError(f"{wanted!r} fits {listed([labels[place].text for place in hits])}")
            if hits:
                mapped[name] = hits[0]
        known = {fold(text) for key in keys for text in key.texts}
        if unknown := [
            tag for name, tag in found.tags.items() if name not in mapped and fold(tag) not in known
        ]:
            raise NamingError(f"no tag is named {unknown[0]}; there are: {listed([e.text for e in labels])}")
        own = self._matches.get(at)
        notes: list[str] = []
        meters = self._naming.named_meters(labels, mapped, notes)
        if not meters and not found.tags:
            meters = self._naming.unnamed_meters(labels, own) if labels[0].words else self._naming.only(own)
        used = {match.at for each in meters.values() for match in each.values()}
        if (
            meters
            and not mapped
            and (unread := [e.text for place, e in enumerate(labels) if place not in used])
        ):
            notes = [f"tags that are not read: {listed(unread)}"]
        self.notes += (note for note in notes if note not in self.notes and len(self.notes) < 20)
        header_unit = own.unit if own else found.labels[at].unit
        return {
            meter: {
                name: Channel(
                    replace(m, unit=m.unit or header_unit), labels[m.at], at, found.times[0], groups[m.at]
                )
                for name, m in each.items()
            }
            for meter, each in meters.items()
        }

    @staticmethod
    def _tag_label(texts: list[tuple[str, str]]) -> Label:
        """A tag with its phase and its unit, as a header would give them."""
        tag, phase, unit = (
            " ".join(t for each, t in texts if each == kind) for kind in ("tag", "phase", "unit")
        )
        if phase and not tag and len(fold(phase)) == 1:
            tag = "phase"
        return parse_label(f"{tag} {phase}".strip() + (f" ({unit})" if parse_label(unit).unit else ""))


def _through_the_day(clocks_s: list[float]) -> list[float]:
    """A last column of 00:00 is the midnight that ends the day."""
    return [*clocks_s[:-1], 86_400.0] if len(clocks_s) > 1 and clocks_s[-1] == 0 else clocks_s
