"""Where each bus goes on the one-line diagram. Buses are numbered with parents first, and 0 is the root."""

from collections.abc import Sequence

Spot = tuple[float, float]

_MOST_STRETCH = 2.5


def from_coordinates(parents: Sequence[int], known: Sequence[Spot | None]) -> list[Spot] | None:
    """A bus with no coordinates stands on its parent. None if too few have them to make a map."""
    given = [spot for spot in known if spot is not None]
    # Secondaries, which seldom have coordinates, can be two buses in every three.
    if len(set(given)) < max(len(known) / 4, 2):
        return None
    spots: list[Spot] = []
    for parent, spot in zip(parents, known, strict=True):
        spots.append(spot or (spots[parent] if spots else given[0]))
    return [(x, -y) for x, y in spots]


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
