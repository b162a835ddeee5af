"""From what a position point shows to a position that can be acted on."""

import math

from voltvar.control.signals import Move, Outcome
from voltvar.field.links import LinkError

_TOLERANCE = 0.3
# An analog position that was settled is kept until it is this far off, so that jitter moves nothing.
_HYSTERESIS = 0.7
# A float whose bytes are in the wrong order is mostly a number this close to zero.
_SWAPPED_BELOW = 1e-6
# A step in transit is shown as it is shortly before control would give up on it.
_TRANSIT_OF_TIMEOUT = 0.9


def position_of(value: float) -> int | None:
    if not math.isfinite(value) or 0 < abs(value) < _SWAPPED_BELOW or abs(value - round(value)) > _TOLERANCE:
        return None
    return round(value)


class PositionFilter:
    """Between two taps a transducer slides, or drops to nothing. That is a step in transit."""

    def __init__(self, positions: tuple[int, int], move_timeout_s: float, *, analog: bool) -> None:
        self._low, self._high = positions
        self._transit_s = _TRANSIT_OF_TIMEOUT * move_timeout_s
        self._analog = analog
        self._settled: int | None = None
        self._seen: int | None = None
        self._move: Move | None = None
        self._sent_s = -math.inf

    def expect(self, move: Move, now_s: float) -> None:
        self._move, self._sent_s = move, now_s

    def judge(self, value: float, at_s: float, *, moving: bool = False) -> tuple[int, bool]:
        """The position and whether it is in transit, or LinkError."""
        seen_before, position = self._seen, position_of(value)
        self._seen = position
        if moving and (last := position if self._settled is None else self._settled) is not None:
            return last, True
        self._analog |= position is not None and position != value
        move = self._move if at_s - self._sent_s < self._transit_s else None
        if move and position not in (move.from_position, move.to_position):
            dropped_out = not position or not self._low <= position <= self._high
            if self._analog or dropped_out:
                return move.from_position, True
        if move and position == move.to_position:
            self._move = None
        elif self._analog and self._settled is not None and position != self._settled:
            if position is None and abs(value - self._settled) < _HYSTERESIS:
                return self._settled, False
            expected = self._move is not None and position == self._move.to_position
            if position is not None and position != seen_before and not expected:
                return self._settled, True
        if position is None:
            raise LinkError(f"it reports {value:g}, which is no position", Outcome.NOT_SENT)
        self._settled = position
        return position, False
