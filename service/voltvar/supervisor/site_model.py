"""Which part of the network model each device and meter of the site is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from voltvar.errors import InputError
from voltvar.grid.network import Branch, Indices, Network, VoltageSource, index_of
from voltvar.site.checks import Mistakes
from voltvar.site.devices import Capacitor, Metered, TapChanger
from voltvar.site.places import Place, element_of, place_of
from voltvar.site.schema import Site


@dataclass(frozen=True, eq=False)
class MeterPlace:
    """A meter in the model. Each phase reads the voltage from a node in `highs` to its fellow in `lows`."""

    spec: Metered
    place: Place
    highs: Indices
    lows: Indices

    @property
    def phase_nominal_v(self) -> float:
        return 1000 * self.spec.phase_nominal_kv


class SiteModel:
    """`index` gives each device's place in the network's list of devices of its kind."""

    def __init__(self, site: Site, network: Network) -> None:
        self.site = site
        self.network = network
        for at, cause in find_mistakes(site, network):
            raise InputError(cause, file=network.path, place=f"{at[0]}[{at[1]}]")
        self.index = {
            spec.id: locate(spec, network) for key, locate in _LOCATORS.items() for spec in getattr(site, key)
        }
        self._neutral = {spec.id: spec.taps.neutral_position for spec in site.tap_changers}
        # In the model a higher position raises the tapped winding's voltage, and so lowers the other's.
        self.sign = dict.fromkeys(self.index, 1) | {
            spec.id: spec.taps.sign * (1 if spec.winding == spec.metered_winding else -1)
            for spec in site.tap_changers
        }
        """Which way the model's position goes when a device's own rises."""
        meters = (_meter(spec, network) for spec in site.metered() if spec.is_metered)
        self.meters = {meter.spec.id: meter for meter in meters}
        self.bellwethers = {spec.id: _meter(spec, network) for spec in site.bellwethers}

    def sees_flow(self, meter: MeterPlace) -> bool:
        """Whether its power is that of the loads beyond it."""
        return isinstance(self.network.elements.get(meter.place.element or ""), Branch | VoltageSource)

    def model_position(self, spec: Metered, position: int) -> int:
        return self.sign[spec.id] * (position - self._neutral.get(spec.id, 0))

    def site_position(self, spec: Metered, model_position: float) -> int:
        return self.sign[spec.id] * round(model_position) + self._neutral.get(spec.id, 0)


def find_mistakes(site: Site, network: Network) -> Mistakes:
    for key in (*_LOCATORS, "meters", "bellwethers"):
        for number, spec in enumerate(getattr(site, key)):
            try:
                if key in _LOCATORS:
                    _LOCATORS[key](spec, network)
                if spec.is_metered:
                    _meter(spec, network)
            except LookupError as error:
                yield (key, number), str(error.args[0])


def _regulator(spec: TapChanger, network: Network) -> int:
    element = element_of(spec)
    for index, each in enumerate(network.regulators):
        if (each.element, each.terminal + 1) == (element, spec.winding):
            if abs(100 * each.step - spec.taps.step_pct) > 0.01 * spec.taps.step_pct:
                raise LookupError(f"{element} has steps of {100 * each.step:g}%, not {spec.taps.step_pct:g}%")
            return index
    raise LookupError(f"the circuit has no RegControl that moves winding {spec.winding} of {element}")


def _bank(spec: Capacitor, network: Network) -> int:
    index = _named(spec, network.capacitors, "capacitor")
    if (steps := network.capacitors[index].steps) != spec.modules:
        raise LookupError(f"{element_of(spec)} has {steps} steps, not {spec.modules}")
    return index


def _named(spec: Metered, elements: Sequence[Any], kind: str) -> int:
    try:
        return index_of(elements, element_of(spec) or "")
    except KeyError:
        raise LookupError(f"the circuit has no {kind} called {element_of(spec)}") from None


# How each of the site's lists of devices is found in the network.
_LOCATORS: dict[str, Callable[[Any, Network], int]] = {
    "tap_changers": _regulator,
    "capacitors": _bank,
    "generators": lambda spec, network: _named(spec, network.generators, "generator"),
    "switches": lambda spec, network: _named(spec, network.switches, "switch"),
}


def _meter(spec: Metered, network: Network) -> MeterPlace:
    if (place := place_of(spec)) is None:
        raise LookupError("needs a bus or an element, so that the supervisor can find it in the circuit")
    if place.element is None:
        names = [f"{place.bus}.{node}" for node in place.nodes or (1, 2, 3)]
        highs = [network.node_index[name] for name in names if name in network.node_index]
        if not highs or (place.nodes and len(highs) < len(names)):
            raise LookupError(
                f"the circuit has no bus {place.bus}" + (" with those nodes" if place.nodes else "")
            )
        return _across(spec, place, np.array(highs))
    element = network.elements.get(place.element)
    if element is None or place.terminal > len(terminals := np.atleast_2d(element.nodes)):
        raise LookupError(f"the circuit has no {place.element} with a terminal {place.terminal}")
    nodes = terminals[place.terminal - 1]
    phases = getattr(element, "phases", len(getattr(element, "pairs", nodes)))
    if phases == 1 and len(nodes) > 1:
        return MeterPlace(spec, place, nodes[:1], nodes[1:2])
    return _across(spec, place, nodes[: 3 if spec.line_to_line else min(phases, 3)])


def _across(spec: Metered, place: Place, nodes: Indices) -> MeterPlace:
    highs, lows = np.array(place.pairs(nodes.tolist())).T
    return MeterPlace(spec, place, highs, lows)
