"""The discrete devices as one list (regulators, capacitors, then switches), and positions given as text."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from voltvar.errors import InputError
from voltvar.grid.network import Floats, Network

_WORDS = {"open": 0, "closed": 1}


def _kinds_and_names(network: Network) -> list[tuple[str, str]]:
    return [
        *(("regulator", each.name) for each in network.regulators),
        *(("capacitor", each.name) for each in network.capacitors),
        *(("switch", each.name) for each in network.switches),
    ]


def device_names(network: Network) -> tuple[str, ...]:
    """A name that devices of two kinds share gets its kind in front, as in "capacitor.north"."""
    devices = _kinds_and_names(network)
    uses = Counter(name.lower() for _, name in devices)
    return tuple(name if uses[name.lower()] == 1 else f"{kind}.{name}" for kind, name in devices)


def position_ranges(network: Network) -> tuple[Floats, Floats]:
    ranges = [(each.min_tap, each.max_tap) for each in network.regulators]
    ranges += [(0, each.steps) for each in network.capacitors] + [(0, 1)] * len(network.switches)
    lowest, highest = np.array(ranges, dtype=float).reshape(-1, 2).T
    return lowest, highest


def parse_numbers(network: Network, flag: str, entries: Iterable[str]) -> dict[int, int]:
    """Read entries such as "reg1=7" and "sw2=open". Return each number by the device's place in the list."""
    names = device_names(network)
    places = {f"{kind}.{name}".lower(): place for place, (kind, name) in enumerate(_kinds_and_names(network))}
    places |= {name.lower(): place for place, name in enumerate(names)}
    numbers = {}
    for entry in (part for each in entries for part in each.split(",")):
        name, _, text = (part.strip().lower() for part in entry.partition("="))
        if name not in places:
            known = ", ".join(names[:40]) + (" and more" if len(names) > 40 else "")
            cause = f"there is no device '{name}'; the devices are {known or 'none'}"
            raise InputError(cause, place=f"{flag} {entry}")
        try:
            numbers[places[name]] = _WORDS[text] if text in _WORDS else int(text)
        except ValueError:
            raise InputError("give ID=WHOLE_NUMBER, such as reg1=7", place=f"{flag} {entry}") from None
    return numbers


def parse_positions(network: Network, flag: str, entries: Iterable[str]) -> dict[int, int]:
    """As `parse_numbers`, and refuse a position that the device does not have."""
    positions, (lowest, highest) = parse_numbers(network, flag, entries), position_ranges(network)
    for place, position in positions.items():
        if not int(lowest[place]) <= position <= int(highest[place]):
            cause = f"its positions run from {lowest[place]:g} to {highest[place]:g}"
            raise InputError(cause, place=f"{flag} {device_names(network)[place]}={position}")
    return positions
