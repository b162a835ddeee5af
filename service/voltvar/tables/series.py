"""A table of measurements as time series, one for each meter that it holds.

series = read_series(path, [Column("p_kw"), Column("on", "flag"), Column("temperature_c", required=False)])
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from voltvar.errors import InputError
from voltvar.tables._channels import SPARSE_SHARE, Channel, Channels
from voltvar.tables._groups import leaps
from voltvar.tables._holding import DEFAULT_HOLD_MIN, Track, joined, stored_on_change
from voltvar.tables._naming import Naming, listed, unit_of
from voltvar.tables._timeline import Timeline, Zone
from voltvar.tables._units import quantity
from voltvar.tables.read import Column, ReadOptions

_Floats = NDArray[np.float64]

_LONGEST_STEP_S = 40 * 86_400


@dataclass(frozen=True)
class Series:
    time_s: _Floats
    """Seconds since 1970, strictly rising. Stamps that have no zone are taken as UTC."""
    utc_offset_s: _Floats
    """Add it to `time_s` for the wall clock that the file shows."""
    values: Mapping[str, _Floats]
    """The columns that the file has, in their own units, with NaN for a cell that could not be read."""
    remarks: tuple[str, ...]
    """What was skipped or inferred, in words for the user."""
    means: bool = False
    """Whether the headers call the readings averages."""
    resolution_s: float = 0.0
    """How closely the stored rows can follow each other. Values that are held may be spaced more finely."""


class MeterTable:
    """The meters of one file. `unnamed` is the column to read from a header or tag that names only a meter.

    Raises InputError for a file that cannot be read. A fault of one meter is raised only by `series`.
    """

    def __init__(
        self,
        path: Path,
        columns: Sequence[Column],
        options: ReadOptions | None = None,
        *,
        unnamed: str | None = None,
    ) -> None:
        self._path, self._options = path, options or ReadOptions()
        self._order = [column.name for column in columns]
        self._zone = Zone(self._options.timezone) if self._options.timezone else None
        if self._options.hold_min is not None and not 0 <= self._options.hold_min < math.inf:
            raise InputError("--hold takes minutes, from 0 up")
        self._channels = Channels(path, Naming(columns, unnamed), self._options)
        self.names = list(self._channels.meters)
        """Those that the options choose. The one meter of a plain table has an empty name."""
        if (wanted := self._options.meter) is not None:
            alike = [name for name in self.names if name.casefold() == wanted.strip().casefold()]
            if not alike:
                there = f"there are: {listed(self.names)}" if any(self.names) else "the table names none"
                raise InputError(f"no meter is named {wanted}; {there}", file=path)
            self.names = [wanted] if wanted in alike else alike[:1]

    def only(self) -> Series:
        if len(self.names) > 1:
            cause = f"this holds several meters; choose one with --meter: {listed(self.names)}"
            raise InputError(cause, file=self._path)
        return self.series(self.names[0])

    def series(self, meter: str) -> Series:
        channels = self._channels.meters[meter]
        remarks = [*self._channels.notes, *(r for c in channels.values() for r in self._channels.remarks(c))]
        tracks = list(self._tracks(channels, Timeline(self._path, self._zone, remarks)))
        if not tracks:
            raise InputError("; ".join(["there are no readings under the header", *remarks]), file=self._path)
        for each in tracks:
            self._check_one_meter(each, channels, remarks)
        track, resolution_s = self._joined(tracks, remarks)
        if _LONGEST_STEP_S < track.step_s(0.5) < math.inf:
            cause = f"the times are implausible: the readings are {track.step_s(0.5) / 86_400:.0f} days apart"
            raise InputError(cause, file=self._path, place="column time")
        values = dict(zip(track.names, track.values, strict=True))
        blank = np.full(len(track.time_s), np.nan)
        return Series(
            track.time_s,
            track.offset_s,
            {name: values.get(name, blank) for name in self._order if name in channels},
            tuple(dict.fromkeys(remarks)),
            any(channel.label.means for channel in channels.values()),
            resolution_s,
        )

    def _tracks(self, channels: Mapping[str, Channel], timeline: Timeline) -> Iterator[Track]:
        """One track for the columns that share their rows, and one for each that has rows of its own."""
        sharing: dict[int, list[str]] = defaultdict(list)
        for name, channel in channels.items():
            sharing[id(channel.rows)].append(name)
        for names in sharing.values():
            read = [self._channels.readings(channels[name]) for name in names]
            lines, wall_s, offset_s = read[0][:3]
            values, empty = np.array([each[3] for each in read]), np.array([each[4] for each in read])
            for place, name in enumerate(names):
                if channels[name].match.column.kind == "flag":
                    values[place, ~np.isin(values[place], (0, 1))] = np.nan
            if not len(lines):
                continue
            if not any(SPARSE_SHARE < share < 1 for share in empty.mean(axis=1)):
                yield timeline.track(tuple(names), lines, wall_s, offset_s, values)
                continue
            for name, own, kept in zip(names, values, ~empty, strict=True):
                if kept.any():
                    yield timeline.track((name,), lines[kept], wall_s[kept], offset_s[kept], own[None, kept])

    def _check_one_meter(self, track: Track, channels: Mapping[str, Channel], remarks: list[str]) -> None:
        """Meters that no column tells apart show as a voltage that leaps to and fro."""
        for name, values in zip(track.names, track.values, strict=True):
            if quantity(unit_of(channels[name].match.column)) == "voltage" and leaps(values):
                cause = "the voltage leaps from row to row, as if several meters were mixed"
                if track.step_s(0.75) > 1.2 * track.step_s(0.25) and track.step_s(0.5) < 600:
                    remedy = "name the column that tells them apart with --column meter=HEADER"
                    raise InputError(f"{cause}; {remedy}", file=self._path, place=f"column {name}")
                remarks.append(cause)

    def _joined(self, tracks: list[Track], remarks: list[str]) -> tuple[Track, float]:
        asked_min = self._options.hold_min
        hold_s = 60 * (DEFAULT_HOLD_MIN if asked_min is None else asked_min)
        longest = max(len(track.time_s) for track in tracks)
        held: list[Track] = []
        periodic: list[Track] = []
        for track in tracks:
            steady = len(track.time_s) < 3 < longest
            on_change = asked_min > 0 if asked_min is not None else steady or stored_on_change(track, hold_s)
            (held if on_change else periodic).append(track)
        if held:
            how = (
                "held" if asked_min else "the rows look stored on change (if not, give --hold 0), so are held"
            )
            remarks.append(f"{how} until the next row, for up to {hold_s / 60:g} minutes")
        if len(periodic) > 1 and any(not np.array_equal(t.time_s, periodic[0].time_s) for t in periodic):
            remarks.append("the tags have different times, and each reading is joined to the nearest ones")
        for track in tracks:
            steps_s = np.diff(track.time_s)
            is_held = any(track is each for each in held)
            gaps_s = steps_s[steps_s > (hold_s if is_held else max(3 * track.step_s(0.5), 3600))]
            if len(gaps_s) and asked_min != 0 and (is_held or gaps_s.sum() > 0.25 * steps_s.sum()):
                cause = f"there are gaps of up to {gaps_s.max() / 60:.0f} minutes"
                remarks.append(f"{cause}; if the value was steady through them, give --hold MINUTES")
        resolution_s = min(track.step_s(0.1) for track in tracks)
        return joined(periodic, held, hold_s), resolution_s if resolution_s < math.inf else 0.0


def read_series(path: Path, columns: Sequence[Column], options: ReadOptions | None = None) -> Series:
    """Read `time` and some columns of numbers, of one meter. Bad cells and rows are skipped and reported."""
    return MeterTable(path, columns, options).only()
