"""One decision: the cheapest choice, taken only as far as the AC power flow confirms its gain."""

import contextlib
from dataclasses import dataclass

from voltvar.errors import NoSolutionError
from voltvar.supervisor._dispatch import Dispatch, VerifiedChoice
from voltvar.supervisor._search import StepSearch

# The power flow must confirm this share of the gain that a move needs.
_CONFIRMED_SHARE = 0.7
_HOLDING = "no step is worth its wear"


@dataclass(frozen=True, eq=False)
class DispatchDecision:
    final: VerifiedChoice
    """With all its steps made."""
    meanwhile: VerifiedChoice
    """With none made yet, and setpoints that also suit the first. Each step calls for a new plan."""
    reason: str


def decide(dispatch: Dispatch, wear_weight: float, search: StepSearch | None = None) -> DispatchDecision:
    """Raises NoSolutionError if the power flow has no solution even with no step made."""
    search = search or StepSearch()
    candidates = search.candidates(dispatch, wear_weight)
    if not candidates:
        unchanged = dispatch.unchanged()
        return DispatchDecision(unchanged, unchanged, _HOLDING)
    staying = [each.choice for each in candidates if not each.choice.steps.any()]
    checked = map(dispatch.check, staying or [dispatch.unchanged().choice])
    held = min(checked, key=lambda each: each.cost_kw)
    decision, best_gain_kw = DispatchDecision(held, held, _HOLDING), 0.0
    for candidate in (each for each in candidates if each.choice.steps.any()):
        with contextlib.suppress(NoSolutionError):
            moved = dispatch.check(candidate.choice)
            gain_kw = held.cost_kw - moved.cost_kw - _CONFIRMED_SHARE * candidate.needed_kw
            if gain_kw > best_gain_kw:
                meanwhile = dispatch.check(search.meanwhile(candidate)) if candidate.problem else held
                decision = DispatchDecision(moved, meanwhile, _reason(dispatch, held, moved))
                best_gain_kw = gain_kw
    return decision


def _reason(dispatch: Dispatch, held: VerifiedChoice, moved: VerifiedChoice) -> str:
    """The voltages are the extremes over every scenario, since a step is often made for one that may come."""
    spans, powers_kw = [], []
    for each in (held, moved):
        voltages_pct = 100 * each.watched_pu
        spans.append(f"{voltages_pct.min():.1f}-{voltages_pct.max():.1f}%" if voltages_pct.size else "none")
        load_kw = dispatch.chance @ each.solution.load_kw.sum(axis=0) if dispatch.objective.load_weight else 0
        powers_kw.append(each.loss_kw + load_kw)
    power = "the power drawn" if dispatch.objective.load_weight else "losses"
    return (
        f"expected voltages go from {spans[0]} to {spans[1]}, "
        f"and {power} from {powers_kw[0]:.1f} to {powers_kw[1]:.1f} kW"
    )
