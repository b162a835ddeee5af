"""The customers' voltages over the hours ahead, if no device moved, from the same hours of earlier days.

    voltage(t + tau) = usual(t + tau) + slow exp(-tau / 4 h) + quick exp(-tau / 0.5 h)

`slow` is how far the last hour has been from the usual, and `quick` is the rest of the present difference.
Where there is no yesterday, the last hour's mean stands in, and its trend goes on for a while.
A voltage that flickers within a half hour is at more risk than its mean shows, so that spread comes too.
"""

import math
from base64 import b64decode, b64encode
from typing import Any, NamedTuple

import numpy as np

from voltvar.grid.network import Floats, Indices
from voltvar.supervisor._dispatch import Dispatch

SLOT_H = 0.5
_SLOTS = 48
_DAYS_REMEMBERED = 4
_RECENT_H, _FLICKER_H, _LONGEST_GAP_H = 1.0, 0.25, 0.25
_AHEAD_H = SLOT_H * (np.arange(24) + 0.5)[:, None]
_SLOTS_AHEAD_WITH_NO_RECORD, _DRIFT_PU_PER_H = 16, 0.001
_SLOW, _QUICK, _STILL_AS_NOW, _TREND = (np.exp(-_AHEAD_H / hours) for hours in (4.0, 0.5, 1.0, 2.0))
# What is kept of each row in each slot. The last is the variance of its voltage within the slot.
_KINDS = _VOLTAGE, _SIGMA, _LOAD, _VARIANCE = range(4)
# The customers' days are much alike, so a few shapes hold the table in a sixteenth of its size.
_SAVED_SHAPES = 3
_SAVED_EVERY_S = 7200.0


class HoursAhead(NamedTuple):
    """Slots of SLOT_H by the watched rows."""

    voltage_pu: Floats
    sigma_below_pu: Floats
    load_kw: Floats
    variance_pu2: Floats


class DailyProfile:
    """Its voltages are all as they would be with the devices at `positions`."""

    def __init__(self) -> None:
        self._offset_s = 0.0
        """The slots keep to the clock of the first start, of which this one's is so much behind."""
        self._begin(0, np.zeros(0))

    def _begin(self, rows: int, positions: Floats) -> None:
        self.rows, self.positions = rows, positions
        self.gradient_kw: Floats = np.zeros(len(positions))
        """The day's mean of what a step of each tap changer and bank does to the priced power."""
        self._usual, self._days = np.zeros((_SLOTS, len(_KINDS), rows)), np.zeros(_SLOTS)
        self._sum, self._count, self._slot = np.zeros((len(_KINDS), rows)), 0, 0
        self._now, self._now_s, self._followed_h = np.zeros((len(_KINDS), rows)), -math.inf, 0.0
        self._means_pu = np.zeros((3, rows))
        """Of the last hour, of what is usual for that hour, and of the last minutes."""
        self._saved: tuple[float, dict[str, Any]] = (-math.inf, {})

    def follow(self, now_s: float, dispatch: Dispatch) -> None:
        point, watched = dispatch.state.solution.point, dispatch.watched
        positions, present_pu = np.concatenate([point.taps, point.steps]), watched.present_pu
        if self.rows != len(present_pu) or len(self.positions) != len(positions):
            self._begin(len(present_pu), positions)
        elif (moved := positions - self.positions).any():
            change_pu = dispatch.voltage_gradient[:, : len(positions)] @ moved
            self._usual[:, _VOLTAGE] += change_pu
            self._sum[_VOLTAGE] += self._count * change_pu
            self._means_pu += change_pu
        if (slot := self._slot_at(now_s)) != self._slot and self._count:
            days = self._days[self._slot] = min(self._days[self._slot] + 1, _DAYS_REMEMBERED)
            self._usual[self._slot] += (self._sum / self._count - self._usual[self._slot]) / days
            self._sum[:], self._count = 0.0, 0

        hours, means_pu = max(now_s - self._now_s, 1.0) / 3600, self._means_pu
        fresh = min(hours / _RECENT_H, 1.0)
        usual_pu = self._usual[slot, _VOLTAGE] if self._days[slot] else present_pu
        means_pu[0] += fresh * (present_pu - means_pu[0])
        means_pu[1] += fresh * (usual_pu - means_pu[1])
        means_pu[2] += min(hours / _FLICKER_H, 1.0) * (present_pu - means_pu[2])
        squares_pu2 = (present_pu - means_pu[2]) ** 2
        self._now[:_VARIANCE] = present_pu, watched.sigma_below_pu, watched.load_kw
        self._now[_VARIANCE] += fresh * (squares_pu2 - self._now[_VARIANCE])
        self._sum[:_VARIANCE] += self._now[:_VARIANCE]
        self._sum[_VARIANCE] += squares_pu2

        hours = min(hours, _LONGEST_GAP_H)
        self._followed_h = min(self._followed_h + hours, 24.0)
        change_kw = dispatch.power_gradient_kw[: len(positions)] - self.gradient_kw
        self.gradient_kw += hours / self._followed_h * change_kw
        self.positions, self._count, self._slot, self._now_s = positions, self._count + 1, slot, now_s

    def ahead(self) -> HoursAhead:
        now, (recent_pu, recent_usual_pu, _) = self._now, self._means_pu
        slots = (self._slot_at(self._now_s + 1800 * SLOT_H) + np.arange(len(_AHEAD_H))) % _SLOTS
        if not (self._days[slots].all() and self._days[self._slot]):
            return self._on_the_first_day(slots)
        usual = self._usual[slots].swapaxes(0, 1)
        slow_pu = recent_pu - recent_usual_pu
        quick_pu = now[_VOLTAGE] - self._usual[self._slot, _VOLTAGE] - slow_pu
        others = (usual[kind] + _STILL_AS_NOW * (now[kind] - usual[kind]) for kind in _KINDS[_SIGMA:])
        return HoursAhead(usual[_VOLTAGE] + _SLOW * slow_pu + _QUICK * quick_pu, *others)

    def _on_the_first_day(self, slots: Indices) -> HoursAhead:
        now, recent_pu = self._now, self._means_pu[0]
        quick_pu, variance_pu2 = now[_VOLTAGE] - recent_pu, np.tile(now[_VARIANCE], (len(slots), 1))
        if len(seen := np.flatnonzero(self._days[slots])):
            # The voltages go straight towards the first slot that there is a record of.
            nearest = seen[np.maximum(np.searchsorted(seen, np.arange(len(slots)), "right") - 1, 0)]
            way = np.minimum(_AHEAD_H / _AHEAD_H[seen[0]], 1.0)
            voltage_pu = (
                recent_pu + way * (self._usual[slots[nearest], _VOLTAGE] - recent_pu) + _QUICK * quick_pu
            )
        else:
            voltage_pu = (recent_pu + (_QUICK + 1 - _TREND) * quick_pu)[:_SLOTS_AHEAD_WITH_NO_RECORD]
            variance_pu2 = (variance_pu2 + (_DRIFT_PU_PER_H * _AHEAD_H) ** 2)[: len(voltage_pu)]
        sigma_pu, load_kw = (np.tile(now[kind], (len(voltage_pu), 1)) for kind in (_SIGMA, _LOAD))
        return HoursAhead(voltage_pu, sigma_pu, load_kw, variance_pu2)

    def save(self, now_s: float) -> dict[str, Any]:
        if now_s - self._saved[0] >= _SAVED_EVERY_S:
            usual = self._usual[self._days > 0]
            usual[:, _VOLTAGE] -= 1
            table = {"days": self._days.tolist(), "usual": [_packed(usual[:, kind]) for kind in _KINDS]}
            standing = {"positions": self.positions.tolist(), "gradient_kw": self.gradient_kw.tolist()}
            self._saved = (now_s, {"rows": self.rows, "followed_h": self._followed_h} | standing | table)
        return self._saved[1] | {"clock_s": now_s + self._offset_s}

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        """Takes all of it, or raises and takes none."""
        rows, days = int(saved["rows"]), np.array(saved["days"], dtype=float).reshape(_SLOTS)
        positions, gradient_kw = np.array([saved["positions"], saved["gradient_kw"]], dtype=float)
        usual = np.zeros((_SLOTS, len(_KINDS), rows))
        for kind in _KINDS if days.any() and rows else ():
            usual[days > 0, kind] = np.maximum(
                _unpacked(saved["usual"][kind], rows) + (kind == _VOLTAGE), 1e-9
            )
        offset_s, followed_h = saved["clock_s"] - saved_s, float(saved["followed_h"])
        self._begin(rows, positions)
        self._usual, self._days, self.gradient_kw = usual, days, gradient_kw
        self._offset_s, self._followed_h = offset_s, followed_h

    def _slot_at(self, time_s: float) -> int:
        return int((time_s + self._offset_s) / (3600 * SLOT_H)) % _SLOTS


def _packed(table: Floats) -> dict[str, Any]:
    """By its largest singular values: each slot's weights, and the shapes over the rows as 16-bit floats."""
    left, sizes, right = np.linalg.svd(table, full_matrices=False)
    weights = (left * sizes)[:, :_SAVED_SHAPES]
    return {
        "weights": [[float(f"{each:.5g}") for each in slot] for slot in weights.tolist()],
        "shapes": b64encode(right[:_SAVED_SHAPES].astype("<f2").tobytes()).decode(),
    }


def _unpacked(saved: dict[str, Any], rows: int) -> Floats:
    shapes = np.frombuffer(b64decode(saved["shapes"]), "<f2").reshape(-1, rows)
    return np.asarray(np.array(saved["weights"], dtype=float) @ shapes, dtype=float)
