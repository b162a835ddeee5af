"""Telling apart the rows of several meters or tags in one table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
Places = NDArray[np.intp]

_SAMPLED_GROUPS = 8
_LEAP = 0.03


@dataclass(frozen=True)
class Key:
    """A column of text: its distinct texts, and for each row which one it has."""

    header: str
    kind: str
    texts: list[str]
    codes: NDArray[np.int32]

    def text(self, row: int) -> str:
        return self.texts[int(self.codes[row])]

    def fill_down(self) -> None:
        """A report names the meter only on its first row."""
        if "" in self.texts and (named := self.codes != self.texts.index("")).mean() < 0.5:
            self.codes[:] = self.codes[np.maximum.accumulate(np.where(named, np.arange(len(named)), 0))]


def split(rows: Places, keys: Sequence[Key]) -> list[Places]:
    """The rows of each combination of texts, in the file's order."""
    groups = [rows]
    for key in keys:
        parts: list[Places] = []
        for group in groups if len(key.texts) > 1 else ():
            codes = key.codes[group]
            order = np.argsort(codes, kind="stable")
            parts += np.split(group[order], np.flatnonzero(np.diff(codes[order])) + 1)
        groups = parts or groups
    return groups


def leaps(volts: _Floats) -> bool:
    """Whether most readings are further from the one before than a single meter's voltage usually is."""
    live = volts[volts > 0]
    return len(live) >= 20 and bool(np.median(np.abs(np.diff(live))) > _LEAP * np.median(live))


def tells_apart(key: Key, rows: Places, wall_s: _Floats, values: _Floats) -> bool:
    """Whether a column with an unknown header separates series that run at the same time.

    It does if it explains repeated stamps. Otherwise each group must keep its own beat, slower than that of
    the rows together, or its own level. A column of numbers may be a measurement, and needs more.
    """
    codes, counts = np.unique(key.codes[rows], return_counts=True)
    if len(codes) < 2 or np.median(counts) < 3:
        return False
    rows = rows[np.isin(key.codes[rows], codes[np.argsort(-counts)[:_SAMPLED_GROUPS]])]
    rows = rows[np.argsort(wall_s[rows], kind="stable")]
    groups = [group for group in split(rows, [key]) if len(group) > 1]
    together_s = np.diff(wall_s[rows])
    apart_s = [np.diff(wall_s[group]) for group in groups]
    if (repeats := np.count_nonzero(together_s == 0)) > 0.2 * len(rows):
        return bool(sum(np.count_nonzero(steps == 0) for steps in apart_s) < 0.1 * repeats)
    beats = [np.mean(np.abs(steps - np.median(steps)) <= 0.25 * np.median(steps)) for steps in apart_s]
    slower = min(np.median(steps) for steps in apart_s) > 1.4 * together_s.mean()
    own_beat = bool(slower and np.median(beats) >= 0.7)
    known = np.nan_to_num(values[rows])
    jump = np.quantile(np.abs(np.diff(known)), 0.75)
    within = np.quantile(np.abs(np.nan_to_num(np.concatenate([np.diff(values[g]) for g in groups]))), 0.75)
    level = np.median(np.abs(known))
    own_level = bool(jump > max(3 * within, 0.01 * level))
    if all(text.lstrip("-").isdigit() for text in key.texts if text):
        long_numbers = min(map(len, key.texts)) > 5
        return bool(own_level and (own_beat or jump > _LEAP * level)) or (own_beat and long_numbers)
    return own_beat or own_level
