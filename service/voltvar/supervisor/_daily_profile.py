"""The customers' voltages over the hours ahead, if no device moved, from the same hours of earlier days.

    voltage(t + tau) = usual(t + tau) + slow exp(-tau / 8 h) + quick exp(-tau / 0.5 h)

`slow` is how far the last hour has been from the usual, and `quick` is the rest of the present difference.
Before there is a yesterday, the last hour's mean is taken for the usual.
"""

import math
from typing import NamedTuple

import numpy as np

from voltvar.grid.network import Floats
from voltvar.supervisor._watched import WatchedVoltages

SLOT_H = 0.5
_SLOTS = 48
_DAYS_REMEMBERED = 4
_RECENT_H = 1.0
_AHEAD_H = SLOT_H * (np.arange(24) + 0.5)[:, None]
_SLOTS_AHEAD_ON_THE_FIRST_DAY = 16
_SLOW, _QUICK, _STILL_AS_NOW = (np.exp(-_AHEAD_H / hours) for hours in (8.0, 0.5, 1.0))


class HoursAhead(NamedTuple):
    """Slots of SLOT_H by the watched rows."""

    voltage_pu: Floats
    sigma_below_pu: Floats
    load_kw: Floats


class DailyProfile:
    """Its voltages are all as they would be with the devices where they stand now."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self._usual, self._days = np.zeros((_SLOTS, 3, rows)), np.zeros(_SLOTS)
        self._sum, self._count, self._slot = np.zeros((3, rows)), 0, 0
        self._now, self._now_s = np.zeros((3, rows)), -math.inf
        self._recent_pu, self._recent_usual_pu = np.zeros((2, rows))

    def shift(self, change_pu: Floats) -> None:
        """A device has moved, and changed the voltages by this."""
        self._usual[:, 0] += change_pu
        self._sum[0] += self._count * change_pu
        self._recent_pu += change_pu
        self._recent_usual_pu += change_pu

    def record(self, now_s: float, watched: WatchedVoltages) -> None:
        slot = _slot_at(now_s)
        if slot != self._slot and self._count:
            days = self._days[self._slot] = min(self._days[self._slot] + 1, _DAYS_REMEMBERED)
            self._usual[self._slot] += (self._sum / self._count - self._usual[self._slot]) / days
            self._sum[:], self._count = 0.0, 0
        fresh = min((now_s - self._now_s) / (3600 * _RECENT_H), 1.0)
        self._now[:] = watched.present_pu, watched.sigma_below_pu, watched.load_kw
        self._sum += self._now
        self._count, self._slot, self._now_s = self._count + 1, slot, now_s
        usual_pu = self._usual[slot, 0] if self._days[slot] else watched.present_pu
        self._recent_pu += fresh * (watched.present_pu - self._recent_pu)
        self._recent_usual_pu += fresh * (usual_pu - self._recent_usual_pu)

    def ahead(self) -> HoursAhead:
        present_pu, sigma_pu, load_kw = self._now
        slots = (_slot_at(self._now_s + 1800 * SLOT_H) + np.arange(len(_AHEAD_H))) % _SLOTS
        if not (self._days[slots].all() and self._days[self._slot]):
            voltage_pu = (
                self._recent_pu + (present_pu - self._recent_pu) * _QUICK[:_SLOTS_AHEAD_ON_THE_FIRST_DAY]
            )
            return HoursAhead(
                voltage_pu, *(np.tile(each, (len(voltage_pu), 1)) for each in (sigma_pu, load_kw))
            )
        usual_pu, usual_sigma_pu, usual_kw = self._usual[slots].swapaxes(0, 1)
        slow_pu = self._recent_pu - self._recent_usual_pu
        quick_pu = present_pu - self._usual[self._slot, 0] - slow_pu
        return HoursAhead(
            usual_pu + _SLOW * slow_pu + _QUICK * quick_pu,
            usual_sigma_pu + _STILL_AS_NOW * (sigma_pu - usual_sigma_pu),
            usual_kw + _STILL_AS_NOW * (load_kw - usual_kw),
        )


def _slot_at(time_s: float) -> int:
    return int(time_s / (3600 * SLOT_H)) % _SLOTS
