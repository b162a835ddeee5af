"""Ways in which a meter reads wrongly while it goes on sending. Each spoils a sample's values in place."""

import random
from collections import deque
from collections.abc import Callable
from typing import Any

from voltvar_sim.meters import SimulatedMeter

Spoiler = Callable[[dict[str, Any]], None]

_PHASES = {"v_phases_kv": "v_kv", "p_phases_kw": "p_kw", "q_phases_kvar": "q_kvar"}


def on_another_bus(
    meter: SimulatedMeter, other: SimulatedMeter | None, v_pct: float, noise_pct: float
) -> Spoiler:
    """The voltage is that of `other`, or with none that of a bus which stands at `v_pct`."""
    chance = random.Random(meter.spec.id)

    def spoil(values: dict[str, Any]) -> None:
        shown_pct = (other.true_pct if other else v_pct) + chance.gauss(0, noise_pct)
        values["v_kv"] = v_kv = round(meter.spec.nominal_kv * shown_pct / 100, 6)
        if phases := values.get("v_phases_kv"):
            values["v_phases_kv"] = [v_kv / (3**0.5 if len(phases) == 3 else 1)] * len(phases)

    return spoil


def blown_fuse(share: float) -> Spoiler:
    """The meter sees this share of the voltage, and so of the power. The current is still right."""

    def spoil(values: dict[str, Any]) -> None:
        for phases, total in _PHASES.items():
            if total in values:
                values[total] *= share
            if phases in values:
                values[phases] = [share * each for each in values[phases]]

    return spoil


def dead_phase(values: dict[str, Any]) -> None:
    """The last phase reads nothing, and the totals lose its share."""
    for phases, total in _PHASES.items():
        if each := values.get(phases):
            values[total] *= 1 - each[-1] / (sum(each) or 1.0)
            values[phases] = [*each[:-1], 0.0]
        elif total in values:
            values[total] = 0.0


def delayed(by_s: float, now_s: Callable[[], float]) -> Spoiler:
    """Samples come out of a queue `by_s` long, the first of them until it has filled."""
    queue: deque[tuple[float, dict[str, Any]]] = deque()

    def spoil(values: dict[str, Any]) -> None:
        queue.append((now_s(), dict(values)))
        while len(queue) > 1 and queue[1][0] <= now_s() - by_s:
            queue.popleft()
        values.update(queue[0][1])

    return spoil
