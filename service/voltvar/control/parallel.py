"""Transformers in parallel: master and followers, or least circulating current."""

import math
from collections.abc import Iterator, Sequence

from voltvar.control.signals import Block
from voltvar.control.tap_changer import TapControl
from voltvar.site.devices import ParallelGroup


class Parallel:
    def __init__(self, spec: ParallelGroup, members: Sequence[TapControl]) -> None:
        self._spec = spec
        self._members = members

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[TapControl]:
        return iter(self._members)

    def master_of(self, member: TapControl) -> TapControl | None:
        follows = self._spec.method == "follower" and member is not self._members[0]
        return self._members[0] if follows else None

    def blocks(self, member: TapControl, now_s: float) -> Iterator[Block]:
        """A member that cannot move holds the others, lest they drift apart. In manual only spread counts."""
        for other in self._members:
            if other is member or member.mode == "manual":
                continue
            for block in other.own_blocks(now_s):
                if block.direction == 0:
                    reason = f"{other.spec.id}, in parallel with it, is held: {block.reason}"
                    yield Block("parallel_held", reason, spares_wear=block.spares_wear, passing=block.passing)
                elif self.master_of(other) is member:
                    reason = f"its follower {other.spec.id} could not follow: {block.reason}"
                    yield Block(None, reason, block.direction)
            if other.mode == "manual" and self.master_of(other):
                yield Block("parallel_held", f"its follower {other.spec.id} is in manual")
        for other in self._members:
            apart = round((_boost_pct(member) - _boost_pct(other)) / member.spec.taps.step_pct)
            if abs(apart) >= self._spec.max_spread:
                reason = f"it is already {abs(apart)} steps from {other.spec.id}, in parallel with it"
                yield Block("parallel_spread", reason, 1 if apart > 0 else -1)

    def settled_s(self, member: TapControl) -> float:
        """Members move one at a time, and a master waits for the followers that can catch up."""
        settled_s = max(other.settled_s for other in self._members)
        if self._spec.method == "follower":
            waits = any(_can_close_in(other, member) for other in self._members)
        else:
            # The circulating current is judged by every member's meter, so none may lag the last step.
            waits = any(other.reading and other.reading.at_s < settled_s for other in self._members)
        return math.inf if waits else settled_s

    def bias_pct(self, member: TapControl, now_s: float) -> float:
        """The voltage that drives its circulating current: the one that exports it sees the bus as high."""
        if self._spec.method != "circulating":
            return 0.0
        flows_kvar, admittances_kva = [], []
        for other in self._members:
            reading, transformer = other.fresh_reading(now_s), other.spec.transformer
            if reading is None or reading.q_kvar is None or transformer is None or not transformer.x_pct:
                return 0.0
            flows_kvar.append(reading.q_kvar)
            admittances_kva.append(1000 * transformer.mva / transformer.x_pct)
        index = self._members.index(member)
        return flows_kvar[index] / admittances_kva[index] - sum(flows_kvar) / sum(admittances_kva)


def _can_close_in(follower: TapControl, master: TapControl) -> bool:
    """Waiting for one that is barred would keep the master even from a fast return."""
    behind_pct = _boost_pct(master) - _boost_pct(follower)
    direction = 1 if behind_pct > 0 else -1
    return behind_pct != 0 and follower.block(direction, urgent=direction < 0) is None


def _boost_pct(member: TapControl) -> float:
    return 0.0 if member.position is None else member.spec.taps.boost_pct(member.position)
