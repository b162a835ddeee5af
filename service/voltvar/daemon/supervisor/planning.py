"""One plan: the cheapest choice for the situation, taken only as far as the AC power flow confirms it."""

from dataclasses import dataclass

import numpy as np

from voltvar.daemon.supervisor.situation import Checked, Situation
from voltvar.errors import NoSolutionError
from voltvar.optimize.dispatch import Choice, search, while_stepping, with_steps

# A step is made if it gains this much within the horizon, in kWh of losses or their worth in voltage.
STEP_PRICE_KWH = 1.0
HORIZON_H = 1.0
# The power flow must confirm this share of the gain that a move needs.
_CONFIRMED_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class Decision:
    final: Checked
    """With all its steps made."""
    meanwhile: Checked
    """With none made yet, and setpoints that also suit the first. Each step calls for a new plan."""
    reason: str


def best_choice(situation: Situation, wear_weight: float) -> tuple[Choice, Choice, float]:
    """The best setpoints with no step, the best choice of all, and the price of its steps in kW."""
    problem, steppers = situation.problem, situation.levers.steppers
    staying = with_steps(problem, np.zeros(problem.steps))
    if not steppers:
        return staying, staying, 0.0
    wear, down, up = np.array([(each.wear, each.down, each.up) for each in steppers]).T
    price_kw = wear * wear_weight * STEP_PRICE_KWH / HORIZON_H
    best = search(problem, staying, situation.levers.moves(), price_kw, down, up)
    return staying, best, float(abs(best.steps) @ price_kw)


def decide(situation: Situation, wear_weight: float) -> Decision:
    staying, best, price_kw = best_choice(situation, wear_weight)
    held = situation.check(staying)
    if best is staying:
        return Decision(held, held, "no step is worth its wear")
    try:
        moved = situation.check(best)
        meanwhile = situation.check(while_stepping(situation.problem, np.sign(best.steps), best.setpoints))
    except NoSolutionError:
        return Decision(held, held, "the power flow has no solution for the steps that looked best")
    if held.cost_kw - moved.cost_kw < _CONFIRMED_SHARE * price_kw:
        return Decision(held, held, "the power flow does not confirm the gain of the steps that looked best")
    before, after = (100 * each.voltages_pu[situation.nodes, 0] for each in (held, moved))
    return Decision(
        moved,
        meanwhile,
        f"voltages go from {before.min():.1f}-{before.max():.1f}% to {after.min():.1f}-{after.max():.1f}%, "
        f"and losses from {held.loss_kw:.1f} to {moved.loss_kw:.1f} kW",
    )
