"""Which steps are worth their wear. A move of n steps is proposed when

    gain x HORIZON_H + what it would have gained of late  >  price of an operation x n

The second term is a cumulative sum (CUSUM), which fades. A small gain that lasts earns its step in the end,
and one that comes and goes with the supply voltage never does.
"""

import math
from dataclasses import dataclass

import numpy as np

from voltvar.grid.network import Floats
from voltvar.optimize.dispatch import Choice, DispatchProblem, search, while_stepping, with_steps
from voltvar.optimize.setpoints import SetpointSolver
from voltvar.supervisor._dispatch import Dispatch

HORIZON_H = 1.0
_EVIDENCE_FADES_H = 3.0
_LONGEST_GAP_H = 0.25
_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Candidate:
    choice: Choice
    price_kw: float
    """Of its steps, less what they have earned."""
    problem: DispatchProblem | None = None
    """The convex model that gave it, on a site with setpoints."""


class StepSearch:
    """Keep it between plans, and set these before each."""

    def __init__(self) -> None:
        self.now_s = 0.0
        self.patience_h: Floats | float = 0.0
        """For each stepped control: a step must also repay this many hours of the power that it saves."""
        self.retreat: Floats | None = None
        """The steps to where the relays alone would stand, which are always among those tried."""
        self._solver = SetpointSolver()
        self._evidence_kwh, self._evidence_s = np.zeros(0), 0.0
        self._evidence_of: object = None

    def candidates(self, dispatch: Dispatch, wear_weight: float) -> list[Candidate]:
        """With setpoints, some that make no step come too."""
        stepped = dispatch.controls.stepped
        wear, down, up = np.array([(each.wear, each.down, each.up) for each in stepped]).reshape(-1, 3).T
        saving_kw = abs(dispatch.gradient_kw[0, : len(stepped)])
        price_kwh = wear * wear_weight * dispatch.objective.operation_kwh + self.patience_h * saving_kw
        if not dispatch.controls.continuous:
            return self._steps_alone(dispatch, price_kwh / HORIZON_H, down, up) if stepped else []
        found = self._with_setpoints(dispatch, dispatch.problem, price_kwh / HORIZON_H, down, up)
        for problem in dispatch.relaxations(found[-1].choice):
            found += self._with_setpoints(dispatch, problem, price_kwh / HORIZON_H, down, up)
        return found

    def meanwhile(self, candidate: Candidate) -> Choice:
        """No step yet, and setpoints that also suit the candidate's first."""
        assert candidate.problem is not None
        choice = candidate.choice
        return while_stepping(candidate.problem, np.sign(choice.steps), choice.setpoints, self._solver)

    def _with_setpoints(
        self, dispatch: Dispatch, problem: DispatchProblem, price_kw: Floats, down: Floats, up: Floats
    ) -> list[Candidate]:
        staying = self._solver(problem, np.zeros(problem.steps))
        found = [Candidate(staying, 0.0, problem)]
        if problem.steps:
            # The search's bounds rest on slopes, which must be exact to the kernel's own tolerance.
            start = with_steps(problem, staying.steps, staying.setpoints)
            best = search(problem, start, dispatch.controls.moves(), price_kw, down, up)
            if best is not start:
                found.append(Candidate(best, float(abs(best.steps) @ price_kw), problem))
        return found

    def _steps_alone(self, dispatch: Dispatch, price_kw: Floats, down: Floats, up: Floats) -> list[Candidate]:
        """A descent on the objective itself, over the moves that `Controls.long_moves` lists."""
        moves, steps = dispatch.controls.long_moves(), np.zeros(len(price_kw))
        staying_kw = dispatch.costs_kw(steps[None], np.array([math.inf]))[0]

        def gains_kw(targets: Floats, least_kw: Floats) -> Floats:
            allowed = ((targets >= -down) & (targets <= up)).all(axis=1)
            ceilings_kw = np.where(allowed, staying_kw - least_kw, -math.inf)
            return np.asarray(staying_kw - dispatch.costs_kw(targets, ceilings_kw))

        hours = self._fade(dispatch, len(moves))
        gain_kw = gains_kw(moves, -self._evidence_kwh / max(hours, 1e-6))
        self._evidence_kwh = np.maximum(self._evidence_kwh + np.maximum(gain_kw, -1e12) * hours, 0)
        earned_kw = np.where(gain_kw > 0, self._evidence_kwh / HORIZON_H, 0)
        net_kw = gain_kw + earned_kw - abs(moves) @ price_kw
        best = int(np.argmax(net_kw))
        best_kw = credit_kw = 0.0
        if net_kw[best] > 0:
            steps, best_kw, credit_kw = moves[best], net_kw[best], earned_kw[best]
        for round_ in range(_ROUNDS):
            targets = steps + moves if steps.any() else moves[:0]
            if not round_ and self.retreat is not None:
                targets = np.vstack([targets, np.clip(self.retreat, -down, up)])
            prices_kw = abs(targets) @ price_kw - credit_kw
            net_kw = gains_kw(targets, prices_kw + best_kw) - prices_kw
            if not len(targets) or net_kw.max() <= best_kw + 1e-6:
                break
            steps, best_kw = targets[np.argmax(net_kw)], net_kw.max()
        if not steps.any():
            return []
        choice = Choice(steps, np.zeros((len(dispatch.chance), 0)), 0.0, np.zeros(len(steps)))
        return [Candidate(choice, max(float(abs(steps) @ price_kw - credit_kw), 0.0))]

    def _fade(self, dispatch: Dispatch, moves: int) -> float:
        """Age the evidence, or forget it if anything has moved. Returns the hours since the last plan."""
        point = dispatch.state.solution.point
        names = [each.members[0].id for each in dispatch.controls.stepped]
        standing = (names, point.taps.tolist(), point.steps.tolist(), point.closed)
        hours = min(max(self.now_s - self._evidence_s, 0.0) / 3600, _LONGEST_GAP_H)
        if standing != self._evidence_of:
            self._evidence_kwh, hours = np.zeros(moves), 0.0
        self._evidence_kwh *= math.exp(-hours / _EVIDENCE_FADES_H)
        self._evidence_of, self._evidence_s = standing, self.now_s
        return hours
