"""Where each bus goes on the one-line diagram. Buses are numbered with parents first, and 0 is the root."""

import math
from collections.abc import Collection, Sequence

Spot = tuple[float, float]

_MOST_STRETCH = 2.5
_MOST_DRAWN_IN_FULL = 250
# In a larger circuit a lateral with no device is drawn if it holds this share of the buses.
_LEAST_SHARE = 1 / 40
_MOST_COLUMNS = 30


def from_coordinates(parents: Sequence[int], known: Sequence[Spot | None]) -> list[Spot] | None:
    """A bus with no coordinates stands on its parent. None if too few have them to make a map."""
    given = [spot for spot in known if spot is not None]
    # Secondaries, which seldom have coordinates, can be five buses in every six.
    if len(set(given)) < max(len(known) / 8, 2):
        return None
    spots: list[Spot] = []
    for parent, spot in zip(parents, known, strict=True):
        spots.append(spot or (spots[parent] if spots else given[0]))
    return [(x, -y) for x, y in spots]


def as_a_schematic(parents: Sequence[int], with_devices: Collection[int]) -> list[Spot]:
    """A large circuit keeps its trunks and its devices. Any other bus stands on the last one that is kept."""
    kept = _outline(parents, with_devices) if len(parents) > _MOST_DRAWN_IN_FULL else range(len(parents))
    stands_on: list[int] = []
    kept_parents: list[int] = []
    for bus, parent in enumerate(parents):
        if bus in kept:
            kept_parents.append(stands_on[parent] if bus else 0)
        stands_on.append(len(kept_parents) - 1 if bus in kept else stands_on[parent])
    spots = as_a_tree(kept_parents)
    return [spots[place] for place in stands_on]


def trunk_buses(parents: Sequence[int], with_devices: Collection[int]) -> set[int]:
    """The buses that feed a device, or a good share of the circuit."""
    sizes, found = [1] * len(parents), {0, *with_devices}
    for bus in range(len(parents) - 1, 0, -1):
        sizes[parents[bus]] += sizes[bus]
        if bus in found or sizes[bus] >= _LEAST_SHARE * len(parents):
            found |= {bus, parents[bus]}
    return found


def _outline(parents: Sequence[int], with_devices: Collection[int]) -> set[int]:
    """Of the trunks: the forks, the ends, the devices, and every few buses between them."""
    depths, branches = {0: 0}, dict.fromkeys(trunk_buses(parents, with_devices), 0)
    for bus in sorted(branches)[1:]:
        depths[bus] = depths[parents[bus]] + 1
        branches[parents[bus]] += 1
    stride = math.ceil(max(*depths.values(), 1) / _MOST_COLUMNS)
    return {*with_devices} | {bus for bus in branches if branches[bus] != 1 or depths[bus] % stride == 0}


def as_a_tree(parents: Sequence[int]) -> list[Spot]:
    """Each feeder runs to the right in a band of its own, stretched to the width. No lines cross."""
    children: list[list[int]] = [[] for _ in parents]
    reach = [0] * len(parents)
    for bus in range(len(parents) - 1, 0, -1):
        children[parents[bus]].append(bus)
        reach[parents[bus]] = max(reach[parents[bus]], reach[bus] + 1)
    for below in children:
        below.sort(key=reach.__getitem__)

    trunk = [0]
    while len(children[trunk[-1]]) == 1:
        trunk += children[trunk[-1]]
    busbar = trunk[-1]
    # The supply stands back, to leave room for the substation's transformer and its labels.
    pitch = max(reach[busbar] / 5 / len(trunk), 1.0)
    spots = {bus: (-pitch * back, 0.0) for back, bus in enumerate(reversed(trunk))}
    room = max(reach[0] / 14 - pitch, 0.0)
    spots |= {
        bus: (spots[bus][0] - room * ahead, 0.0) for ahead, bus in zip((2, 1), trunk[:-1], strict=False)
    }
    top = 0.0
    for head in reversed(children[busbar]):
        stretch = min(reach[busbar] / (reach[head] + 1), _MOST_STRETCH)
        cells = _feeder(head, children, reach[head] + 2)
        spots |= {bus: (round(column * stretch, 2), top + row) for bus, (column, row) in cells.items()}
        top += max(row for _, row in cells.values()) + 1.5
    return [spots[bus] for bus in range(len(parents))]


def _feeder(head: int, children: Sequence[Sequence[int]], width: int) -> dict[int, tuple[int, int]]:
    """The column and row of each bus: the longest path runs straight on, with the laterals below it."""
    cells, lowest_row, waiting = {}, [-1] * width, [(head, 1)]
    while waiting:
        # The farthest lateral is taken first, so that the nearer ones pass beneath it.
        bus, first = waiting.pop()
        run = [bus]
        while below := children[run[-1]]:
            waiting += [(lateral, first + len(run)) for lateral in below[:-1]]
            run.append(below[-1])
        span = slice(first - 1, first + len(run))
        row = max(lowest_row[span]) + 1
        lowest_row[span] = [row] * (len(run) + 1)
        cells.update({bus: (column, row) for column, bus in enumerate(run, first)})
    return cells
