"""What bars a tap changer's steps: its voltage, its current, the direction of flow and its ends."""

from collections.abc import Iterator

from voltvar.control.context import Context
from voltvar.control.settings import law_load_pu
from voltvar.control.signals import Block, Reading
from voltvar.control.stepped import SteppedDevice
from voltvar.control.watch import Watch
from voltvar.site.devices import TapChanger

# Reverse flow begins beyond this share of the rated current, and ends when the flow is forward again.
_REVERSE_PU = 0.02
_OVERCURRENT_RELEASE = 0.95


class InterlockedTap(SteppedDevice):
    spec: TapChanger

    def __init__(self, spec: TapChanger, context: Context) -> None:
        super().__init__(spec, context)
        self._watch = Watch()
        self._turning_s: float | None = None
        """Since when the flow has been against the direction that is latched."""

    def load_pu(self, reading: Reading) -> float:
        return law_load_pu(self.spec, reading.v_pct, reading.i_a, reading.p_kw, reading.q_kvar)

    def own_blocks(self, now_s: float) -> Iterator[Block]:
        """Its blocks, without those that come from a parallel group."""
        yield from super()._find_blocks(now_s)
        if reading := self.fresh_reading(now_s):
            yield from self._electrical_blocks(reading, now_s)
            yield from self._watch.blocks(self.spec, now_s)
        for end, way in zip(self.spec.positions, (-1, 1), strict=True):
            if self.position is not None and (self.position - end) * way >= 0:
                yield Block("end_tap", f"it is at its end tap, {end}", way * self.sign)

    @property
    def _implausible_pct(self) -> float:
        return self.spec.interlocks.implausible_pct

    @property
    def _goes_to_neutral(self) -> bool:
        return self.spec.reverse_flow == "neutral" and "reverse" in self._latches

    def _size_pu(self, reading: Reading) -> float:
        return (reading.i_a or 0.0) / self.spec.rated_a

    def _way_to(self, position: int | None) -> int:
        if position is None or self.position in (None, position):
            return 0
        return self.sign if position > (self.position or 0) else -self.sign

    def _way_to_neutral(self) -> int:
        return self._way_to(self.spec.taps.neutral_position) if self._goes_to_neutral else 0

    def _electrical_blocks(self, reading: Reading, now_s: float) -> Iterator[Block]:
        limits, v_pct = self.spec.interlocks, reading.v_pct
        margin_pct = limits.hysteresis_pct

        def below(name: str, value_pct: float, limit_pct: float) -> bool:
            return self._latched(name, on=value_pct < limit_pct, off=value_pct >= limit_pct + margin_pct)

        if below("undervoltage", reading.lowest_pct, limits.undervoltage_pct):
            yield Block("undervoltage", f"the bus is dead or very low (under {limits.undervoltage_pct:g}%)")
        elif below("low", reading.lowest_pct, limits.block_lower_below_pct):
            yield Block("lower_blocked", f"lowering is barred below {limits.block_lower_below_pct:g}%", -1)
        if below("high", -reading.highest_pct, -limits.block_raise_above_pct):
            yield Block("raise_blocked", f"raising is barred above {limits.block_raise_above_pct:g}%", 1)
        below("overvoltage", -v_pct, -limits.overvoltage_pct)

        share = self._size_pu(reading) * 100 / limits.overcurrent_pct
        if self._latched("overcurrent", on=share > 1, off=share <= _OVERCURRENT_RELEASE):
            yield Block("overcurrent", f"the current is over {limits.overcurrent_pct:g}% of the rated one")
        if self.spec.senses_reverse_flow and self._is_reversed(reading, now_s):
            at_neutral = self._goes_to_neutral and not self._way_to_neutral()
            if at_neutral or self.spec.reverse_flow == "idle":
                yield Block("reverse_flow", "it idles under reverse flow", spares_wear=True)

    def _is_reversed(self, reading: Reading, now_s: float) -> bool:
        threshold_kw, p_kw = self.spec.reverse_threshold_kw, reading.p_kw or 0.0
        was = "reverse" in self._latches
        if threshold_kw is None:
            turns = p_kw >= 0 if was else self.load_pu(reading) < -_REVERSE_PU
        else:
            turns = p_kw > threshold_kw if was else p_kw < -threshold_kw
        self._turning_s = (now_s if self._turning_s is None else self._turning_s) if turns else None
        if self._turning_s is None or now_s - self._turning_s < self.spec.reverse_delay_s:
            return was
        self._turning_s = None
        return self._latched("reverse", on=not was, off=was)
