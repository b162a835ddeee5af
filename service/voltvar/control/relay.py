"""The two-band relay, as one pure function. The daemon, the simulation and the tuner all agree with it."""

import math
from dataclasses import dataclass, replace

from voltvar.control.law import Law

# Sums of sampling periods and percentages carry rounding errors that must not decide a step.
TIME_TOLERANCE_S = 1e-6
BAND_TOLERANCE_PCT = 1e-9


@dataclass(frozen=True)
class RelaySettings:
    """Both bands are whole widths. With `inverse_time` the timer runs at error / half the inner width."""

    law: Law
    inner_width_pct: float
    outer_width_pct: float
    delay_s: float
    next_delay_s: float
    sample_s: float = 0.0
    inverse_time: bool = False


@dataclass(slots=True)
class RelayInput:
    """One frozen view of a tap changer. Each block is the reason for it, in words."""

    voltage_pct: float
    load_pu: float
    measured_s: float
    settled_s: float = -math.inf
    """When the last step was confirmed by position; infinite while a step is in flight."""
    block: str | None = None
    raise_block: str | None = None
    lower_block: str | None = None
    planned_position: int | None = None
    """Given when the band is a plan's, so that the reason speaks of that."""


@dataclass(frozen=True, slots=True)
class Decision:
    direction: int
    """1 to raise the voltage by one step, -1 to lower it, 0 to hold."""
    reason: str


@dataclass(frozen=True, slots=True)
class RelayState:
    direction: int = 0
    """The way that the timer is running; 0 while it is reset."""
    timer_s: float = 0.0
    stepping: bool = False
    stepped_s: float = -math.inf
    sampled_s: float = -math.inf
    measured_s: float = -math.inf
    holding: str = "waiting for a measurement"


def step(
    settings: RelaySettings, state: RelayState, seen: RelayInput, now_s: float
) -> tuple[RelayState, Decision]:
    """Decide once. `now_s` is monotonic. A measurement is judged once, however often this is called."""
    if seen.block is not None:
        return _hold(replace(state, direction=0, timer_s=0.0, stepping=False, holding=seen.block))
    if seen.settled_s == math.inf:
        return state, Decision(0, "waiting for the last step to be confirmed by position")
    if seen.measured_s < seen.settled_s:
        return state, Decision(0, "waiting for a measurement taken after the last step")
    if seen.measured_s <= state.measured_s or now_s - state.sampled_s < settings.sample_s - TIME_TOLERANCE_S:
        return _hold(state)

    wanted_pct = settings.law.wanted_pct(seen.load_pu)
    error_pct = abs(seen.voltage_pct - wanted_pct)
    direction = 1 if seen.voltage_pct < wanted_pct else -1
    half_pct = settings.inner_width_pct / 2
    inside = error_pct <= half_pct + BAND_TOLERANCE_PCT
    side, band = "below" if direction > 0 else "above", "the inner band"
    if seen.planned_position is None:
        found = f"{seen.voltage_pct:.2f}% is {error_pct:.2f}% {side} the {wanted_pct:.2f}% wanted"
    else:
        band = "that range"
        found = (
            f"the plan has position {seen.planned_position} and a range of {wanted_pct - half_pct:.2f} "
            f"to {wanted_pct + half_pct:.2f}%; the voltage is {seen.voltage_pct:.2f}%"
        )

    def reset(reason: str) -> tuple[RelayState, Decision]:
        return _hold(RelayState(0, 0.0, False, state.stepped_s, now_s, seen.measured_s, reason))

    if inside:
        return reset(f"{found}, inside {band}")
    if (block := seen.raise_block if direction > 0 else seen.lower_block) is not None:
        return reset(f"{found}, but {block}")

    unbroken = direction == state.direction
    rate = error_pct / half_pct if settings.inverse_time else 1.0
    timer_s = state.timer_s + rate * (now_s - state.sampled_s) if unbroken else 0.0
    stepping = unbroken and state.stepping
    if stepping:
        due = now_s - state.stepped_s >= settings.next_delay_s - TIME_TOLERANCE_S
        why = f"still outside {band}" + ("" if due else ", waiting for the next delay")
    elif error_pct > settings.outer_width_pct / 2 + BAND_TOLERANCE_PCT:
        due, why = True, "outside the outer band" if seen.planned_position is None else f"far outside {band}"
    else:
        due = timer_s >= settings.delay_s - TIME_TOLERANCE_S
        why = f"outside {band} " + ("for the whole delay" if due else "and the timer is running")
    reason = f"{found}, {why}"
    stepped_s = now_s if due else state.stepped_s
    after = RelayState(direction, timer_s, stepping or due, stepped_s, now_s, seen.measured_s, reason)
    return after, Decision(direction if due else 0, reason)


def resumed(state: RelayState, paused_s: float) -> RelayState:
    """The state after a gap in the readings, which the timer does not count. An infinite gap resets it."""
    if paused_s == math.inf:
        return replace(state, direction=0, timer_s=0.0, stepping=False)
    return replace(state, sampled_s=state.sampled_s + paused_s)


def remaining_s(settings: RelaySettings, state: RelayState, error_pct: float, now_s: float) -> float | None:
    """The time until the next step if the error stays as it is, or None while no timer runs."""
    if state.direction == 0:
        return None
    if state.stepping:
        return max(settings.next_delay_s - (now_s - state.stepped_s), 0.0)
    rate = max(abs(error_pct) / (settings.inner_width_pct / 2), 1.0) if settings.inverse_time else 1.0
    return max((settings.delay_s - state.timer_s) / rate - (now_s - state.sampled_s), 0.0)


def _hold(state: RelayState) -> tuple[RelayState, Decision]:
    return state, Decision(0, state.holding)
