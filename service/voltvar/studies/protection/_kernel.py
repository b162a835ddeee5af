"""The compiled inner loops: score a layout, build one as an ant does, and improve one locally.

Every sum over a subtree is known beforehand, so a score costs little more than a step for each device.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voltvar.compiling import compiled
from voltvar.studies.protection.feeder import FUSE, NONE, RECLOSER, SWITCH, Floats, Integers, Layout

# Columns of Model.below: sums over a branch's subtree.
KM, KW, CUSTOMERS, REPAIR_COST, RESTORE_COST = range(5)
# Columns of Model.tree, and of Model.ties.
PARENT, END, NO_FUSE, FIXED, HAS_TIE = range(5)
TIE_BUS, TIE_FAR_BUS, TIE_SOURCE = range(3)
# The figures of a layout. Model.ceilings has the same places.
PERMANENT, TEMPORARY, EQUIPMENT, SAIFI, SAIDI, MAIFI, UNSUPPLIED, MISPLACED = range(8)
# Columns of the scratch table, which has a row for each device.
_BRANCH, _ABOVE, _PROTECTOR, _RECLOSER, _IN_SERIES = range(5)


class Model(NamedTuple):
    below: Floats  # customers are a fraction of the whole
    tree: Integers
    equipment: Floats  # [branch, kind]: the yearly cost over that of leaving the branch bare
    ties: Integers
    tie_spare_kw: Floats  # [tie, its own and its source's]
    by_load: Integers  # the branches that lead to a tie, heaviest first
    in_series: Integers  # the limit for each kind
    ceilings: Floats
    bare_cost: float
    permanent_rate: float
    temporary_rate: float
    restore_h: float
    repair_h: float
    momentary_cost: float


@compiled
def restore(
    fault: int,
    openers: Integers,
    below: Floats,
    tree: Integers,
    ties: Integers,
    spare_kw: Floats,
    used_kw: Floats,
    blocks: Integers,
) -> int:
    """List in `blocks` the openers behind which a tie restores all load, and return how many there are.

    The heaviest block is served first, and what it draws is gone for every tie from the same source.
    """
    count, end = 0, tree[fault, END]
    for tie in range(len(ties)):
        used_kw[tie] = 0.0
    for block in openers:
        if not fault < block < end:
            continue
        served = False
        for earlier in range(count):
            served |= blocks[earlier] < block < tree[blocks[earlier], END]
        for tie in range(0 if served else len(ties)):
            source = ties[tie, TIE_SOURCE]
            if (
                block <= ties[tie, TIE_BUS] < tree[block, END]
                and not fault <= ties[tie, TIE_FAR_BUS] < end
                and below[block, KW] <= min(spare_kw[tie, 0], spare_kw[tie, 1] - used_kw[source]) + 1e-6
            ):
                used_kw[source] += below[block, KW]
                blocks[count] = block
                count += 1
                break
    return count


@compiled
def score(model: Model, layout: Layout, figures: Floats, rows: Integers, lists: Integers, km: Floats) -> None:
    """Fill `figures`. The last three arguments come from `scratch`."""
    below, tree = model.below, model.tree
    count, top, misplaced, equipment = 0, -1, 0, model.bare_cost
    for branch in range(len(layout)):
        kind = layout[branch]
        if kind == NONE:
            continue
        while top >= 0 and branch >= tree[rows[top, _BRANCH], END]:
            top = rows[top, _ABOVE]
        rows[count, _BRANCH], rows[count, _ABOVE] = branch, top
        rows[count, _PROTECTOR] = rows[top, _PROTECTOR] if kind == SWITCH else branch
        rows[count, _RECLOSER] = rows[top, _RECLOSER] if kind < RECLOSER else branch
        for each in range(SWITCH, RECLOSER + 1):
            rows[count, _IN_SERIES + each] = (rows[top, _IN_SERIES + each] if top >= 0 else 0) + (
                kind == each
            )
        if kind <= RECLOSER:
            misplaced += rows[count, _IN_SERIES + kind] > model.in_series[kind]
            misplaced += kind == RECLOSER and rows[count, _IN_SERIES + FUSE] > 0
            misplaced += kind == FUSE and tree[branch, NO_FUSE] > 0
        equipment += model.equipment[branch, kind]
        km[count] = below[branch, KM]
        if top >= 0:
            km[top] -= below[branch, KM]
        top, count = count, count + 1

    opener_count = 0
    for branch in model.by_load:
        if layout[branch] != NONE and layout[branch] != FUSE:
            lists[0, opener_count] = branch
            opener_count += 1
    openers, blocks, used_kw = lists[0, :opener_count], lists[1], km[len(layout) :]

    cost = blinked_kw = saifi = saidi = maifi = unsupplied = 0.0
    extra_h = model.repair_h - model.restore_h
    for row in range(count):
        branch, protector, recloser = rows[row, _BRANCH], rows[row, _PROTECTOR], rows[row, _RECLOSER]
        # Everything behind the protector is out until it is switched; what waits for the repair pays more.
        dearer = below[branch, REPAIR_COST] - below[branch, RESTORE_COST]
        waiting, waiting_kw = below[branch, CUSTOMERS], below[branch, KW]
        if tree[branch, HAS_TIE]:
            for each in range(
                restore(branch, openers, below, tree, model.ties, model.tie_spare_kw, used_kw, blocks)
            ):
                dearer -= below[blocks[each], REPAIR_COST] - below[blocks[each], RESTORE_COST]
                waiting -= below[blocks[each], CUSTOMERS]
                waiting_kw -= below[blocks[each], KW]
        cost += km[row] * (below[protector, RESTORE_COST] + dearer)
        saifi += km[row] * below[protector, CUSTOMERS]
        saidi += km[row] * (below[protector, CUSTOMERS] * model.restore_h + waiting * extra_h)
        unsupplied += km[row] * (below[protector, KW] * model.restore_h + waiting_kw * extra_h)
        blinked_kw += km[row] * below[recloser, KW]
        maifi += km[row] * below[recloser, CUSTOMERS]
    figures[PERMANENT] = model.permanent_rate * cost
    figures[TEMPORARY] = model.temporary_rate * model.momentary_cost * blinked_kw
    figures[EQUIPMENT] = equipment
    figures[SAIFI] = model.permanent_rate * saifi
    figures[SAIDI] = model.permanent_rate * saidi
    figures[MAIFI] = model.temporary_rate * maifi
    figures[UNSUPPLIED] = model.permanent_rate * unsupplied
    figures[MISPLACED] = misplaced


def scratch(model: Model) -> tuple[Integers, Integers, Floats]:
    count = len(model.tree)
    rows, lists = np.zeros((count, _IN_SERIES + RECLOSER + 1), np.int64), np.zeros((2, count), np.int64)
    return rows, lists, np.zeros(count + len(model.ties))


@compiled
def excess(figures: Floats, ceilings: Floats) -> float:
    """Return by how much a layout breaks its ceilings, as a sum of fractions of them."""
    total = 0.0
    for place in range(EQUIPMENT, MAIFI + 1):
        if figures[place] > ceilings[place] * (1 + 1e-9) + 1e-9:
            total += (figures[place] - ceilings[place]) / (ceilings[place] if ceilings[place] > 0 else 1.0)
    return total


@compiled
def merit(figures: Floats, ceilings: Floats, per_saidi: float, penalty: float) -> float:
    if figures[MISPLACED]:
        return np.inf
    total = figures[PERMANENT] + figures[TEMPORARY] + figures[EQUIPMENT]
    return float(total + per_saidi * figures[SAIDI] + penalty * excess(figures, ceilings))


@compiled
def build(model: Model, layout: Layout, redraw: NDArray[np.bool_], appeal: Floats, draws: Floats) -> None:
    """Walk out from the source, drawing each marked branch's device among those that the rules allow.

    A device that stays is dropped if it no longer fits behind the new ones.
    """
    tree = model.tree
    counts = np.zeros((len(layout) + 1, RECLOSER + 2), np.int64)
    weights = np.zeros(RECLOSER + 1)
    for branch in range(len(layout)):
        above = tree[branch, PARENT]
        if not tree[branch, FIXED] and (redraw[branch] or layout[branch] != NONE):
            total = 0.0
            for kind in range(RECLOSER + 1):
                barred = kind != NONE and counts[above, kind] >= model.in_series[kind]
                barred |= kind == FUSE and tree[branch, NO_FUSE] > 0
                barred |= kind == RECLOSER and counts[above, FUSE] > 0
                weights[kind] = 0.0 if barred else appeal[branch, kind]
                total += weights[kind]
            if redraw[branch]:
                kind, left = RECLOSER, draws[branch] * total
                while kind > NONE and left >= weights[kind]:
                    kind, left = kind - 1, left - weights[kind]
                layout[branch] = kind
            elif weights[layout[branch]] == 0:
                layout[branch] = NONE
        for kind in range(SWITCH, RECLOSER + 1):
            counts[branch, kind] = counts[above, kind] + (layout[branch] == kind)


@compiled
def descend(
    model: Model,
    layout: Layout,
    awake: NDArray[np.bool_],
    near: Integers,
    per_saidi: float,
    penalty: float,
    figures: Floats,
    rows: Integers,
    lists: Integers,
    km: Floats,
) -> float:
    """Change one device, or swap it with what stands nearby, while that helps. Return the merit.

    Only branches that are awake are tried, and a change wakes its neighbours.
    """
    score(model, layout, figures, rows, lists, km)
    best = merit(figures, model.ceilings, per_saidi, penalty)
    changed = True
    while changed:
        changed = False
        for branch in range(len(layout)):
            if not awake[branch] or model.tree[branch, FIXED]:
                continue
            awake[branch] = False
            was = layout[branch]
            best_kind, best_other = was, branch
            for move in range(RECLOSER + 1 + (near.shape[1] if was != NONE else 0)):
                other = branch if move <= RECLOSER else near[branch, move - RECLOSER - 1]
                kind = move if move <= RECLOSER else layout[other]
                if kind == was:
                    continue
                layout[other], layout[branch] = was, kind
                score(model, layout, figures, rows, lists, km)
                layout[other], layout[branch] = kind, was
                trial = merit(figures, model.ceilings, per_saidi, penalty)
                if trial < best * (1 - 1e-12):
                    best, best_kind, best_other = trial, kind, other
            if best_kind != was:
                layout[best_other], layout[branch] = was, best_kind
                changed = awake[branch] = True
                for other in near[branch]:
                    awake[other] = True
    score(model, layout, figures, rows, lists, km)
    return best


@compiled
def steepest(
    model: Model, layout: Layout, penalty: float, figures: Floats, rows: Integers, lists: Integers, km: Floats
) -> None:
    """Make the best single change on the whole feeder, until none helps."""
    score(model, layout, figures, rows, lists, km)
    best = merit(figures, model.ceilings, 0.0, penalty)
    while True:
        best_branch, best_kind = -1, 0
        for branch in range(len(layout)):
            was = layout[branch]
            for kind in range(0 if model.tree[branch, FIXED] else RECLOSER + 1):
                if kind != was:
                    layout[branch] = kind
                    score(model, layout, figures, rows, lists, km)
                    trial = merit(figures, model.ceilings, 0.0, penalty)
                    if trial < best * (1 - 1e-12):
                        best, best_branch, best_kind = trial, branch, kind
            layout[branch] = was
        if best_branch < 0:
            return
        layout[best_branch] = best_kind
