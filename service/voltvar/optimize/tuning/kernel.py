"""The hot path: `control.relay.step` for many candidates at once, over one series of readings.

Candidates that share a law go through in blocks. A block's settings and state lie in one small array at
constant offsets, so the compiler sees that they do not overlap and turns the branch-free inner loop into
vector instructions. The relay's state is recast to keep that loop short, with the rare work left to `_move`:

- both timers are one deadline, set when the direction changes and again at each step;
- a relay that is stepping has an infinite outer band;
- a tap at its limit has an infinite inner band on that side.

Everything is in double precision, as in the daemon, so that both take the very same steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from voltvar.compiling import compiled
from voltvar.control.law import Law
from voltvar.control.relay import BAND_TOLERANCE_PCT, TIME_TOLERANCE_S, RelaySettings
from voltvar.optimize.tuning._jit import inlined, pick
from voltvar.optimize.tuning.inputs import Drive, Floats

_LANES = 32
_FIELDS = 18
(
    _INNER, _OUTER, _DELAY, _NEXT_DELAY, _SAMPLE, _RATE,
    _OPERATIONS, _SQUARED_ERROR,
    _POSITION, _RATIO, _RAISE_BELOW, _LOWER_ABOVE,
    _DIRECTION, _DEADLINE, _AT_ONCE, _READY, _SAMPLED, _MOVE,
) = range(0, _FIELDS * _LANES, _LANES)  # fmt: skip


@dataclass(frozen=True)
class Signal:
    """What a relay would meet. It is blocked where the voltage is NaN."""

    time_s: Floats
    source_pct: Floats
    drop_pct: Floats
    load_pu: Floats
    counted_from: int = 0
    """Earlier readings only bring the tap to where it would have stood."""
    load_is_power: bool = False

    def bus_pct(self, ratio: Floats) -> Floats:
        return (self.source_pct - self.drop_pct * ratio) * ratio

    def wanted_pct(self, law: Law) -> Floats:
        def at(current_pu: Floats) -> Floats:
            line_pct = law.no_load_pct + (law.rated_load_pct - law.no_load_pct) * current_pu
            return np.clip(line_pct, law.min_pct, law.max_pct)

        # The relay holds the bus near the wanted voltage, so power becomes current at that voltage.
        return at(self.load_pu * 100 / at(self.load_pu) if self.load_is_power else self.load_pu)


class Relays:
    """Some candidates on one drive. Each run starts from the tap nearest the law, and releases the GIL."""

    def __init__(self, candidates: Sequence[RelaySettings], drive: Drive) -> None:
        self._drive = drive
        self._settings = np.array([_folded(candidate) for candidate in candidates], dtype=np.float64)
        groups: dict[tuple[Law, bool], list[int]] = {}
        # Lanes that sample together can also sleep together.
        for index, candidate in sorted(enumerate(candidates), key=lambda pair: pair[1].sample_s):
            groups.setdefault((candidate.law, candidate.inverse_time), []).append(index)
        self._groups = {key: np.array(members, dtype=np.int64) for key, members in groups.items()}

    def run(self, signal: Signal) -> tuple[Floats, Floats]:
        """Each candidate's operations and sum of squared errors, over the counted readings."""
        operations, squared_error = self._call(signal, np.empty((0, 0)))
        return operations, squared_error

    def positions(self, signal: Signal) -> Floats:
        """For each reading and candidate, the steps of boost at which the reading was taken."""
        trace = np.zeros((len(signal.time_s), len(self._settings)))
        self._call(signal, trace)
        return trace + self._drive.lowest

    def _call(self, signal: Signal, trace: Floats) -> Floats:
        totals = np.empty((2, len(self._settings)))
        room = np.empty(_FIELDS * _LANES + 8)
        # On a cache line, so that no vector straddles two.
        block = room[-room.ctypes.data % 64 // 8 :][: _FIELDS * _LANES]
        for (law, inverse_time), members in self._groups.items():
            rows = [signal.time_s, signal.source_pct, signal.drop_pct, signal.wanted_pct(law)]
            series = np.array(rows, dtype=np.float64)
            options = (bool(inverse_time), float(self._drive.motor_s), int(signal.counted_from))
            _run(block, self._settings, members, self._drive.ratios(), options, series, totals, trace)
        return totals


def _folded(settings: RelaySettings) -> tuple[float, ...]:
    """The first fields of a block, with the relay's tolerances folded in."""
    return (
        settings.inner_width_pct / 2 + BAND_TOLERANCE_PCT,
        settings.outer_width_pct / 2 + BAND_TOLERANCE_PCT,
        settings.delay_s - TIME_TOLERANCE_S,
        settings.next_delay_s - TIME_TOLERANCE_S,
        settings.sample_s - TIME_TOLERANCE_S,
        2 / settings.inner_width_pct,
    )


@inlined
def _place(block: Floats, lane: int, ratios: Floats, position: int) -> None:
    block[_POSITION + lane], block[_RATIO + lane] = position, ratios[position]
    block[_RAISE_BELOW + lane] = -block[_INNER + lane] if position < len(ratios) - 1 else -np.inf
    block[_LOWER_ABOVE + lane] = block[_INNER + lane] if position > 0 else np.inf


@inlined
def _decide(block: Floats, now: float, source: float, drop: float, wanted: float, inverse_time: bool) -> int:
    """Judge one reading in every lane, and return how many lanes are to move."""
    moving = 0
    for lane in range(_LANES):
        ratio = block[_RATIO + lane]
        error = (source - drop * ratio) * ratio - wanted
        block[_SQUARED_ERROR + lane] += error * error

        was, ready = block[_DIRECTION + lane], block[_READY + lane]
        judged = now >= ready
        direction = pick(error > block[_LOWER_ABOVE + lane], -1.0, 0.0)
        direction = pick(judged, pick(error < block[_RAISE_BELOW + lane], 1.0, direction), was)
        deadline, at_once = block[_DEADLINE + lane], block[_AT_ONCE + lane]
        if inverse_time:
            sampled = block[_SAMPLED + lane]
            gained = (abs(error) * block[_RATE + lane] - 1.0) * (now - sampled)
            deadline -= pick(judged & (at_once < np.inf), gained, 0.0)
            block[_SAMPLED + lane] = pick(judged, now, sampled) + 0.0
        deadline = pick(direction == was, deadline, now + block[_DELAY + lane])
        at_once = pick(direction == was, at_once, block[_OUTER + lane])
        move = pick(judged & ((now >= deadline) | (abs(error) > at_once)), direction, 0.0)

        # Adding zero stops the compiler from making these masked stores, which are several times slower.
        block[_DIRECTION + lane], block[_DEADLINE + lane] = direction + 0.0, deadline + 0.0
        block[_AT_ONCE + lane], block[_MOVE + lane] = at_once + 0.0, move
        block[_READY + lane] = pick(judged, now + block[_SAMPLE + lane], ready) + 0.0
        moving += move != 0.0
    return moving


@inlined
def _sleep(block: Floats, source: float, drop: float, wanted: float) -> None:
    """Count the error of a reading that no lane samples."""
    for lane in range(_LANES):
        ratio = block[_RATIO + lane]
        error = (source - drop * ratio) * ratio - wanted
        block[_SQUARED_ERROR + lane] += error * error


@inlined
def _any_ready(block: Floats, now: float) -> bool:
    ready = 0
    for lane in range(_LANES):
        ready += now >= block[_READY + lane]
    return ready > 0


@inlined
def _move(block: Floats, ratios: Floats, now: float, motor_s: float, moving: int) -> None:
    lane = 0
    for _ in range(moving):
        while block[_MOVE + lane] == 0.0:
            lane += 1
        _place(block, lane, ratios, int(block[_POSITION + lane] + block[_MOVE + lane]))
        block[_OPERATIONS + lane] += 1.0
        block[_DEADLINE + lane], block[_AT_ONCE + lane] = now + block[_NEXT_DELAY + lane], np.inf
        block[_READY + lane] = max(block[_READY + lane], now + motor_s)
        lane += 1


@inlined
def _opening_position(ratios: Floats, series: Floats) -> int:
    at = 0
    while at < series.shape[1] - 1 and np.isnan(series[1, at]):
        at += 1
    nearest, least = 0, np.inf
    for position, ratio in enumerate(ratios):
        error = abs((series[1, at] - series[2, at] * ratio) * ratio - series[3, at])
        if error < least:
            nearest, least = position, error
    return nearest


@compiled
def _run(
    block: Floats,
    settings: Floats,
    members: Any,
    ratios: Floats,
    options: tuple[bool, float, int],
    series: Floats,
    totals: Floats,
    trace: Floats,
) -> None:
    inverse_time, motor_s, counted_from = options
    opening = _opening_position(ratios, series)
    for first in range(0, len(members), _LANES):
        used = min(_LANES, len(members) - first)
        block[:] = 0.0
        for lane in range(_LANES):
            for field in range(settings.shape[1]):
                block[field * _LANES + lane] = settings[members[first + min(lane, used - 1)], field]
            if lane >= used:
                block[_INNER + lane] = np.inf  # A spare lane holds still.
            block[_READY + lane] = -np.inf
            _place(block, lane, ratios, opening)
        for at in range(series.shape[1]):
            if at == counted_from:
                block[_OPERATIONS:_POSITION] = 0.0
            for lane in range(used if len(trace) else 0):
                trace[at, members[first + lane]] = block[_POSITION + lane]
            now, source, drop, wanted = series[0, at], series[1, at], series[2, at], series[3, at]
            if np.isnan(source):
                block[_DIRECTION:_DEADLINE] = 0.0
                continue
            if now < block[_READY] and not _any_ready(block, now):
                _sleep(block, source, drop, wanted)
                continue
            # Two calls, so that each is compiled for its constant.
            if inverse_time:
                moving = _decide(block, now, source, drop, wanted, True)
            else:
                moving = _decide(block, now, source, drop, wanted, False)
            if moving:
                _move(block, ratios, now, motor_s, moving)
        for lane in range(used):
            totals[0, members[first + lane]] = block[_OPERATIONS + lane]
            totals[1, members[first + lane]] = block[_SQUARED_ERROR + lane]
