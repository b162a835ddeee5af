"""Which steps are worth their wear.

With setpoints, the inverters follow the day and the steps need only serve the next hour. Without, a step
usually has to be undone later, so it is made when

    max over D of (its gain over the next D hours) + what it would have gained of late  >  2 x its price

The hours ahead come from the daily profile. So the taps follow a change that lasts, and ride out a dip or a
trough that yesterday was short. D ends where the gain so far turns into a loss: it is then better to wait.
The second term is a cumulative sum (CUSUM), and overrules a wrong forecast.
"""

import math
from dataclasses import dataclass

import numpy as np

from voltvar.grid.network import Floats
from voltvar.optimize.dispatch import Choice, DispatchProblem, search, while_stepping, with_steps
from voltvar.optimize.setpoints import SetpointSolver
from voltvar.supervisor._daily_profile import SLOT_H, DailyProfile
from voltvar.supervisor._dispatch import Dispatch

HORIZON_H = 1.0
# Where only the next hour is forecast, a step's saving is taken to last this long.
_STEP_LASTS_H = 8.0
# The dearer a step, the longer its evidence is kept, so that a lasting gain earns it in the end.
_EVIDENCE_FADES_H = 3.0
_LONGEST_GAP_H = 0.25
# The present gain counts for this long, before the first slot of the hours ahead.
_PRESENT_H = 0.1
# A move whose gain is mostly the customers' safety pays only this share of its price.
_PROTECTING_SHARE = 0.5
# With this share of the load out of band, it pays less still of a raised price: operations that ran ahead
# are to be made up for out of the saving, not by the customers.
_STRAINED_SHARE = 0.001
# While the risk to customers is below this share of a step's price an hour, moves are priced only so often.
_CALM_SHARE, _CALM_EVERY_H = 0.2, 0.08
_MOST_FORECAST_MOVES = 16
# An overload, or any other broken limit, is not forecast. Relief of it is counted for about this long.
_OVERLOAD_LASTS_H = 1.0


@dataclass(frozen=True, eq=False)
class Candidate:
    choice: Choice
    needed_kw: float
    """What it must gain to be worth its steps."""
    problem: DispatchProblem | None = None
    """The convex model that gave it, on a site with setpoints."""


class StepSearch:
    """Keep it between plans, and set its first four attributes before each."""

    def __init__(self) -> None:
        self.now_s = 0.0
        self.patience_h: Floats | float = 0.0
        """For each stepped control: a step also costs this many hours of what a tap step usually saves."""
        self.wear_factor = 1.0
        """What the price of an operation is multiplied by, before a device's own use of its budget."""
        self.retreat: Floats | None = None
        """The steps to where the relays alone would stand, which are always among those tried."""
        self._solver = SetpointSolver()
        self.profile = DailyProfile()
        self._standing: tuple[list[str], list[float]] = ([], [])
        self._evidence_kwh, self._evidence_s = np.zeros(0), 0.0
        self._wants_a_move = False
        """Such a move is offered again until it is made, which in advisory it never is."""

    def candidates(self, dispatch: Dispatch, wear_weight: float) -> list[Candidate]:
        """With setpoints, some that make no step come too."""
        stepped = dispatch.controls.stepped
        wear, down, up = np.array([(each.wear, each.down, each.up) for each in stepped]).reshape(-1, 3).T
        sizes = np.array([len(each.members) for each in stepped])
        price_kwh = (wear + sizes * (self.wear_factor - 1)) * wear_weight * dispatch.objective.operation_kwh
        self.profile.follow(self.now_s, dispatch)
        patience_kwh = self.patience_h * self._tap_saving_kw(dispatch)
        if not dispatch.controls.continuous:
            return self._steps_alone(dispatch, price_kwh + patience_kwh, down, up) if stepped else []
        price_kw = price_kwh / HORIZON_H + patience_kwh / _STEP_LASTS_H
        found = self._with_setpoints(dispatch, dispatch.problem, price_kw, down, up)
        for problem in dispatch.relaxations(found[-1].choice):
            found += self._with_setpoints(dispatch, problem, price_kw, down, up)
        return found

    def meanwhile(self, candidate: Candidate) -> Choice:
        """No step yet, and setpoints that also suit the candidate's first."""
        assert candidate.problem is not None
        choice = candidate.choice
        return while_stepping(candidate.problem, np.sign(choice.steps), choice.setpoints, self._warm_solve)

    def _warm_solve(self, problem: DispatchProblem, steps: Floats, start: Floats | None) -> Choice:
        """From a cold start, OSQP takes thousands of iterations on a feeder with hundreds of rows in play."""
        return self._solver(problem, steps, with_steps(problem, steps, start).setpoints)

    def _with_setpoints(
        self, dispatch: Dispatch, problem: DispatchProblem, price_kw: Floats, down: Floats, up: Floats
    ) -> list[Candidate]:
        start = with_steps(problem, np.zeros(problem.steps))
        found = [Candidate(self._solver(problem, start.steps, start.setpoints), 0.0, problem)]
        if problem.steps:
            best = search(problem, start, dispatch.controls.moves(), price_kw, down, up)
            if best is not start:
                choices = [best]
                if dispatch.objective.load_weight and (half := np.trunc(best.steps / 2)).any():
                    # The convex margin is the narrower, so the power flow may refuse all the way down to it.
                    choices.insert(0, with_steps(problem, half, best.setpoints))
                found += [Candidate(each, float(abs(each.steps) @ price_kw), problem) for each in choices]
        return found

    def _tap_saving_kw(self, dispatch: Dispatch) -> float:
        taps_kw = abs(self.profile.gradient_kw[dispatch.state.slopes.variables.taps])
        return float(taps_kw.sum() / max(len(taps_kw), 1))

    def _steps_alone(
        self, dispatch: Dispatch, price_kwh: Floats, down: Floats, up: Floats
    ) -> list[Candidate]:
        controls, count = dispatch.controls, len(price_kwh)
        names = [each.members[0].id for each in controls.stepped]
        positions = self.profile.positions
        standing = (names, (positions @ controls.matrix[: len(positions)]).round().tolist())
        hours = min(max(self.now_s - self._evidence_s, 0.0) / 3600, _LONGEST_GAP_H)
        staying_kw = dispatch.costs_kw(np.zeros((1, count)), np.array([math.inf]))[0]
        if (
            not self._wants_a_move
            and standing == self._standing
            and hours < _CALM_EVERY_H
            and staying_kw < _CALM_SHARE * price_kwh.min()
        ):
            return []
        retreat = np.zeros(count) if self.retreat is None else np.clip(self.retreat, -down, up)
        moves = np.vstack([controls.long_moves(), retreat])
        if names != self._standing[0]:
            self._evidence_kwh = np.zeros(len(moves))
        else:
            self._evidence_kwh[moves[:, np.not_equal(standing[1], self._standing[1])].any(axis=1)] = 0
        self._standing, self._evidence_s, self._wants_a_move = standing, self.now_s, False

        allowed = ((moves >= -down) & (moves <= up)).all(axis=1) & moves.any(axis=1)
        ceilings_kw = np.where(allowed, staying_kw + self._evidence_kwh / max(hours, 1e-6), -math.inf)
        gain_kw = np.maximum(staying_kw - dispatch.costs_kw(moves, ceilings_kw), -1e12)
        fades_h = max(_EVIDENCE_FADES_H, float(np.min(self.patience_h)) ** 2 / _EVIDENCE_FADES_H)
        evidence_kwh = np.maximum(self._evidence_kwh * math.exp(-hours / fades_h) + gain_kw * hours, 0)
        self._evidence_kwh = np.append(evidence_kwh[:-1], 0.0)
        if not len(hopeful := np.flatnonzero(gain_kw > 0)):
            return []

        saving_kw = -moves[hopeful] @ dispatch.gradient_kw[0]
        protecting = gain_kw[hopeful] > 2 * saving_kw
        relief = math.sqrt(self.wear_factor) if dispatch.objective.share_outside > _STRAINED_SHARE else 1.0
        round_trips_kwh = (
            2 * abs(moves[hopeful]) @ price_kwh * np.where(protecting, _PROTECTING_SHARE / relief, 1.0)
        )
        # Half of those forecast are the best for their price, and half the best outright.
        orders = (
            np.argsort(-gain_kw[hopeful] / round_trips_kwh),
            np.argsort(round_trips_kwh / _STEP_LASTS_H - gain_kw[hopeful]),
        )
        best = np.union1d(*(order[: _MOST_FORECAST_MOVES // 2] for order in orders))
        hopeful, round_trips_kwh = hopeful[best], round_trips_kwh[best]
        gains_kwh = np.column_stack(
            [_PRESENT_H * gain_kw[hopeful], SLOT_H * self._gains_ahead_kw(dispatch, moves[hopeful])]
        )
        net_kwh = (
            lasting_gains_kwh(gains_kwh, round_trips_kwh) + self._evidence_kwh[hopeful] - round_trips_kwh
        )
        if net_kwh.max() <= 0:
            return []
        chosen, self._wants_a_move = hopeful[np.argmax(net_kwh)], True
        choice = Choice(moves[chosen], np.zeros((len(dispatch.chance), 0)), 0.0, np.zeros(count))
        return [Candidate(choice, gain_kw[chosen] / 2)]

    def _gains_ahead_kw(self, dispatch: Dispatch, moves: Floats) -> Floats:
        """Moves by the slots ahead."""
        profile, (low_pu, high_pu) = self.profile, dispatch.limits_pu
        ahead, rows, changes = profile.ahead(), profile.rows, moves @ dispatch.slopes.T
        # All but the customers' voltages is taken to stay as it is, and the load to tend to the day's mean.
        usual_kw = profile.gradient_kw @ dispatch.controls.matrix[: len(profile.positions)]
        saving_kw = dispatch.other_costs_kw(0 * moves[:1]) - dispatch.other_costs_kw(moves)
        saving_kw -= moves @ (usual_kw - dispatch.gradient_kw[0]) / 2
        if changes.shape[1] > rows:
            saving_kw -= dispatch.exposure.rises_kw(changes, first_row=rows)
        rooms = (ahead.voltage_pu - low_pu, high_pu - ahead.voltage_pu)
        rises_kw = dispatch.exposure.rises_ahead_kw(
            changes[:, :rows], *rooms, ahead.sigma_below_pu, ahead.variance_pu2, ahead.load_kw
        )
        relief_kw = np.maximum(dispatch.limit_costs_kw(0 * moves[:1]) - dispatch.limit_costs_kw(moves), 0)
        passed = 1 - np.exp(-SLOT_H * (np.arange(rises_kw.shape[1]) + 0.5) / _OVERLOAD_LASTS_H)
        return np.asarray(saving_kw[:, None] - np.outer(relief_kw, passed) - rises_kw)


def lasting_gains_kwh(gains_kwh: Floats, round_trips_kwh: Floats) -> Floats:
    """Of each move, made now and undone at the best time. `gains_kwh` is moves by periods.

    What follows a loss does not count if it was better to wait, or to undo the move and make it again.
    """
    sums_kwh = np.cumsum(gains_kwh, axis=1)
    least_kwh = np.maximum(np.maximum.accumulate(sums_kwh, axis=1) - round_trips_kwh[:, None], 0)
    lasting = np.logical_and.accumulate(sums_kwh >= least_kwh, axis=1)
    return np.asarray(sums_kwh.max(axis=1, where=lasting, initial=0.0))
