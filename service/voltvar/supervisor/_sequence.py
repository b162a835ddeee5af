"""The order of a plan's steps. Each device keeps its own pace, so a bank that opens while a tap rises would
leave the customers low until the tap's delay has run."""

import numpy as np

from voltvar.grid.network import Floats
from voltvar.supervisor._dispatch import Dispatch

# Half a move is harmful if it is this many times as risky as none or all of it, and by over this many kW.
_HARMFUL, _LEAST_HARM_KW = 2.0, 1.0


def first_steps(dispatch: Dispatch, steps: Floats) -> Floats:
    """All of them, or only those one way if the others must not come first. The next plan finds the rest."""
    raising = steps * [control.members[0].sign for control in dispatch.controls.stepped] > 0
    halves = np.array([steps * raising, steps * ~raising])
    if dispatch.controls.continuous or not halves.any(axis=1).all():
        return steps
    moves = np.vstack([halves, 0 * steps, steps])
    risks_kw = dispatch.exposure.costs_kw(dispatch.slopes.T, moves, np.full(len(moves), np.inf))
    harmless = risks_kw[:2] <= _HARMFUL * risks_kw[2:].max() + _LEAST_HARM_KW
    return halves[harmless][0] if harmless.sum() == 1 else steps
