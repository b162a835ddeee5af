"""Where a circuit's substation ends and its feeders begin."""

from collections import defaultdict

from voltvar.errors import InputError
from voltvar.grid.network import Network
from voltvar.grid.topology import Feed

_LOW_VOLTAGE_V = 700.0
# A regulator that is further than this along the line belongs to the feeder.
_YARD_KM = 0.5
# The trunk may shed this much of the load on its way, such as the station's own supply.
_STATION_SHARE = 0.02


def is_low_voltage(network: Network, bus: str) -> bool:
    return bool(network.base_v[network.bus_nodes[bus][0]] <= _LOW_VOLTAGE_V)


def substation_bus(network: Network, tree: dict[str, Feed], named: str | None = None) -> str:
    """Return the named bus, or else the one after the last transformer or regulator that all load shares."""
    head = bus = network.sources[0].bus
    if named is not None:
        if named.lower() not in tree and named.lower() != head:
            raise InputError(f"has no live bus named {named}", file=network.path)
        return named.lower()
    below_kw: dict[str, float] = defaultdict(float)
    children = defaultdict(list)
    for load in network.loads:
        below_kw[load.bus] += abs(load.kw)
    for child, feed in reversed(tree.items()):
        below_kw[feed.parent] += below_kw[child]
        children[feed.parent].append(child)
    least_kw, along_km = (1 - _STATION_SHARE) * below_kw[bus], 0.0
    while heavy := [c for c in children[bus] if below_kw[c] > least_kw and not is_low_voltage(network, c)]:
        above_v, below_v = (network.base_v[network.bus_nodes[each][0]] for each in (bus, heavy[0]))
        branch = network.branches[tree[bus := heavy[0]].branches[0]]
        along_km += branch.length_km or branch.length
        if branch.windings and (along_km <= _YARD_KM or below_v < 0.8 * above_v):
            head, along_km = bus, 0.0
    return head
