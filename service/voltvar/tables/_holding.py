"""Readings that are stored only when they change, and tags whose stamps do not coincide."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

DEFAULT_HOLD_MIN = 240.0
_GRIDS_S = (1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600)
_MOST_SLOTS = 2_000_000
_LONG_STEPS, _VERY_LONG_STEPS = 2.5, 7.5
_INTERVAL_DATA_S = 290


@dataclass(frozen=True)
class Track:
    """Columns that share their stamps, which rise strictly. `values` has a row for each column."""

    names: tuple[str, ...]
    time_s: _Floats
    offset_s: _Floats
    values: _Floats

    def step_s(self, quantile: float) -> float:
        steps_s = np.diff(self.time_s)
        rank = int(quantile * (len(steps_s) - 1))
        return float(np.partition(steps_s, rank)[rank]) if len(steps_s) else np.inf


def stored_on_change(track: Track, hold_s: float) -> bool:
    """Whether the long steps between rows are steady spells, and not outages of a periodic log."""
    steps_s, beat_s = np.diff(track.time_s), track.step_s(0.25)
    if len(steps_s) < 2:
        return False
    long = steps_s > _LONG_STEPS * beat_s
    changes = np.nan_to_num(np.abs(np.diff(track.values)[:, ~long]), nan=np.inf)
    never_repeats = bool((changes > 0).any(axis=0).all())
    beats = steps_s / beat_s
    if np.mean(np.abs(beats - np.rint(beats)) > 0.15) > 0.4 and np.mean(beats > 1.5) > 0.3:
        return True
    spells = long & (steps_s <= hold_s)
    seen_s = steps_s[spells | ~long].sum()
    if spells.sum() >= 3 and steps_s[spells].sum() >= 0.55 * seen_s:
        return beat_s < _INTERVAL_DATA_S or never_repeats
    if beat_s >= _INTERVAL_DATA_S:
        return False
    # Readings that are lost at random leave many short gaps, and few as long as these.
    longest = spells & (beats > _VERY_LONG_STEPS)
    if longest.sum() >= 3 and steps_s[longest].sum() >= 0.2 * seen_s:
        return True
    # A periodic log that moves by a digit or two at a time would often repeat itself.
    moves = changes[np.isfinite(changes) & (changes > 0)]
    fine = len(moves) >= 50 and np.median(moves) <= 2.5 * moves.min()
    return bool(never_repeats and fine and steps_s[beats > _VERY_LONG_STEPS].sum() >= 0.2 * steps_s.sum())


def joined(periodic: Sequence[Track], held: Sequence[Track], hold_s: float) -> Track:
    """All the columns on one set of stamps: those of the fullest periodic track, or else an even grid."""
    fullest = max(periodic, key=lambda track: len(track.time_s), default=None)
    finest_s = min((track.step_s(0.25) for track in held), default=np.inf)
    if fullest is not None and fullest.step_s(0.5) <= max(finest_s, 60):
        time_s, offset_s = fullest.time_s, fullest.offset_s
    elif held:
        time_s = _grid([*periodic, *held], finest_s)
        offset_s = held[0].offset_s[_latest(held[0], time_s).clip(0)]
    else:
        time_s, offset_s = periodic[0].time_s, periodic[0].offset_s
    columns = [track.values if track.time_s is time_s else _nearest(track, time_s) for track in periodic]
    columns += [_held(track, time_s, hold_s) for track in held]
    values = np.concatenate(columns)
    kept = ~np.isnan(values).all(axis=0) if held else slice(None)
    names = tuple(name for track in (*periodic, *held) for name in track.names)
    return Track(names, time_s[kept], offset_s[kept], values[:, kept])


def _grid(tracks: Sequence[Track], finest_s: float) -> _Floats:
    first_s, last_s = min(t.time_s[0] for t in tracks), max(t.time_s[-1] for t in tracks)
    wanted_s = max((each for each in _GRIDS_S if each <= min(1.05 * finest_s, 60)), default=1)
    step_s = next(
        each for each in (*_GRIDS_S, 3600) if each >= max(wanted_s, (last_s - first_s) / _MOST_SLOTS)
    )
    return np.arange(np.ceil(first_s / step_s), np.ceil(last_s / step_s) + 1) * step_s


def _latest(track: Track, time_s: _Floats) -> NDArray[np.intp]:
    return np.searchsorted(track.time_s, time_s, side="right") - 1


def _held(track: Track, time_s: _Floats, hold_s: float) -> _Floats:
    latest = _latest(track, time_s)
    fresh = (latest >= 0) & (time_s - track.time_s[latest] <= hold_s)
    return np.where(fresh, track.values[:, latest], np.nan)


def _nearest(track: Track, time_s: _Floats) -> _Floats:
    nearest = np.searchsorted((track.time_s[1:] + track.time_s[:-1]) / 2, time_s)
    reach_s = 0.6 * track.step_s(0.5) if len(track.time_s) > 1 else 60
    return np.where(np.abs(track.time_s[nearest] - time_s) <= reach_s, track.values[:, nearest], np.nan)
