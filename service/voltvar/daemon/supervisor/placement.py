"""Where each bus goes on the one-line diagram. Buses are numbered with parents first, and 0 is the root."""

from collections.abc import Sequence

Spot = tuple[float, float]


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
    """Each feeder runs to the right along its longest path, with its laterals below. No lines cross."""
    count = len(parents)
    children: list[list[int]] = [[] for _ in parents]
    columns, reach = [0] * count, [0] * count
    for bus in range(1, count):
        children[parents[bus]].append(bus)
        columns[bus] = columns[parents[bus]] + 1
    for bus in range(count - 1, 0, -1):
        reach[parents[bus]] = max(reach[parents[bus]], reach[bus] + 1)

    rows, lowest_row = [0] * count, [-1] * (reach[0] + 1)
    waiting = [0]
    while waiting:
        # The farthest lateral is taken first, so that the nearer ones pass beneath it.
        run = [waiting.pop()]
        while below := sorted(children[run[-1]], key=reach.__getitem__):
            run.append(below.pop())
            waiting += below
        span = slice(max(columns[run[0]] - 1, 0), columns[run[-1]] + 1)
        row = max(lowest_row[span]) + 1
        lowest_row[span] = [row] * (span.stop - span.start)
        for bus in run:
            rows[bus] = row
    # The supply stands back, to leave room for the substation's transformer and its labels.
    return [(column or -reach[0] / 12, row) for column, row in zip(columns, rows, strict=True)]
