"""One plan: the cheapest choice for the dispatch, taken only as far as the AC power flow confirms it."""

import contextlib
from dataclasses import dataclass

import numpy as np

from voltvar.errors import NoSolutionError
from voltvar.optimize.dispatch import Choice, DispatchProblem, search, while_stepping, with_steps
from voltvar.supervisor._dispatch import Dispatch, VerifiedChoice

# A step is made if it gains this much within the horizon, in kWh of losses or their worth in voltage.
STEP_PRICE_KWH = 1.0
HORIZON_H = 1.0
# The power flow must confirm this share of the gain that a move needs.
_CONFIRMED_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class DispatchDecision:
    final: VerifiedChoice
    """With all its steps made."""
    meanwhile: VerifiedChoice
    """With none made yet, and setpoints that also suit the first. Each step calls for a new plan."""
    reason: str


def decide(dispatch: Dispatch, wear_weight: float) -> DispatchDecision:
    """Raises NoSolutionError if the power flow has no solution even with no step made."""
    stepped = dispatch.controls.stepped
    wear, down, up = np.array([(each.wear, each.down, each.up) for each in stepped]).reshape(-1, 3).T
    price_kw = wear * wear_weight * STEP_PRICE_KWH / HORIZON_H

    def solve(problem: DispatchProblem) -> list[tuple[DispatchProblem, Choice]]:
        staying = with_steps(problem, np.zeros(problem.steps))
        best = search(problem, staying, dispatch.controls.moves(), price_kw, down, up) if stepped else staying
        return [(problem, staying)] if best is staying else [(problem, staying), (problem, best)]

    found = solve(dispatch.problem)
    for problem in dispatch.relaxations(found[-1][1]):
        found += solve(problem)
    held = min((dispatch.check(c) for _, c in found if not c.steps.any()), key=lambda each: each.cost_kw)
    decision, best_gain_kw = DispatchDecision(held, held, "no step is worth its wear"), 0.0
    for problem, choice in found:
        if not choice.steps.any():
            continue
        with contextlib.suppress(NoSolutionError):
            moved = dispatch.check(choice)
            gain_kw = held.cost_kw - moved.cost_kw - _CONFIRMED_SHARE * abs(choice.steps) @ price_kw
            if gain_kw > best_gain_kw:
                meanwhile = dispatch.check(while_stepping(problem, np.sign(choice.steps), choice.setpoints))
                decision, best_gain_kw = (
                    DispatchDecision(moved, meanwhile, _reason(dispatch, held, moved)),
                    gain_kw,
                )
    return decision


def _reason(dispatch: Dispatch, held: VerifiedChoice, moved: VerifiedChoice) -> str:
    """The voltages are the extremes over every scenario, since a step is often made for one that may come."""
    voltages_pct = (100 * each.voltages_pu[dispatch.nodes] for each in (held, moved))
    before, after = (f"{each.min():.1f}-{each.max():.1f}%" for each in voltages_pct)
    losses = f"from {held.loss_kw:.1f} to {moved.loss_kw:.1f} kW"
    return f"expected voltages go from {before} to {after}, and losses {losses}"
