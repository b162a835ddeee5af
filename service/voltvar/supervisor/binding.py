"""Which part of the network model each device and meter of the site is."""

from dataclasses import dataclass

import numpy as np

from voltvar.errors import InputError
from voltvar.grid.network import GROUND, Branch, Indices, Network, Source, index_of
from voltvar.site.checks import Mistakes
from voltvar.site.devices import Capacitor, Generator, Metered, Switch, TapChanger
from voltvar.site.places import Place, element_of, place_of
from voltvar.site.schema import Site

_LISTS = ("tap_changers", "capacitors", "generators", "switches", "meters")


@dataclass(frozen=True, eq=False)
class Gauge:
    """A meter in the model. Each phase reads the voltage from a node in `highs` to its fellow in `lows`."""

    spec: Metered
    place: Place
    highs: Indices
    lows: Indices

    @property
    def phase_nominal_v(self) -> float:
        return float(1000 * self.spec.nominal_kv / np.sqrt(self.spec.phases))


class Binding:
    """`index` gives each device's place in the network's list of devices of its kind."""

    def __init__(self, site: Site, network: Network) -> None:
        self.site = site
        self.network = network
        for at, cause in find_mistakes(site, network):
            raise InputError(cause, file=network.path, place=f"{at[0]}[{at[1]}]")
        self.index = {spec.id: _index(spec, network) for spec in (*site.stepped(), *site.generators)}
        gauges = (_gauge(spec, network) for spec in site.metered() if spec.measurements)
        self.gauges = {gauge.spec.id: gauge for gauge in gauges}

    def sees_flow(self, gauge: Gauge) -> bool:
        """Whether its power is that of the loads beyond it."""
        return isinstance(self.network.elements.get(gauge.place.element or ""), Branch | Source)

    def model_position(self, spec: TapChanger | Capacitor | Switch, position: int) -> int:
        return position - spec.taps.neutral_position if isinstance(spec, TapChanger) else position


def find_mistakes(site: Site, network: Network) -> Mistakes:
    for key in _LISTS:
        for number, spec in enumerate(getattr(site, key)):
            try:
                if key != "meters":
                    _index(spec, network)
                if spec.measurements:
                    _gauge(spec, network)
            except LookupError as error:
                yield (key, number), str(error.args[0])


def _index(spec: Metered, network: Network) -> int:
    element = element_of(spec) or ""
    if isinstance(spec, TapChanger):
        for index, each in enumerate(network.regulators):
            if (each.element, each.terminal + 1) != (element, spec.winding):
                continue
            if abs(100 * each.step - spec.taps.step_pct) > 0.01 * spec.taps.step_pct:
                raise LookupError(f"{element} has steps of {100 * each.step:g}%, not {spec.taps.step_pct:g}%")
            return index
        raise LookupError(f"the circuit has no RegControl that moves winding {spec.winding} of {element}")
    try:
        if isinstance(spec, Generator):
            return index_of(network.generators, element)
        if not isinstance(spec, Capacitor):
            return index_of(network.switches, element)
        index = index_of(network.capacitors, element)
    except KeyError:
        raise LookupError(f"the circuit has no {type(spec).__name__.lower()} called {element}") from None
    if network.capacitors[index].steps != spec.modules:
        raise LookupError(f"{element} has {network.capacitors[index].steps} steps, not {spec.modules}")
    return index


def _gauge(spec: Metered, network: Network) -> Gauge:
    if (place := place_of(spec)) is None:
        raise LookupError("needs a bus or an element, so that the supervisor can find it in the circuit")
    if place.element is None:
        names = [f"{place.bus}.{node}" for node in place.nodes or (1, 2, 3)]
        highs = [network.node_index[name] for name in names if name in network.node_index]
        if not highs or (place.nodes and len(highs) < len(names)):
            raise LookupError(
                f"the circuit has no bus {place.bus}" + (" with those nodes" if place.nodes else "")
            )
        return Gauge(spec, place, np.array(highs), np.full(len(highs), GROUND))
    element = network.elements.get(place.element)
    if element is None or place.terminal > len(terminals := np.atleast_2d(element.nodes)):
        raise LookupError(f"the circuit has no {place.element} with a terminal {place.terminal}")
    nodes = terminals[place.terminal - 1]
    phases = getattr(element, "phases", len(getattr(element, "pairs", nodes)))
    if phases == 1 and len(nodes) > 1:
        return Gauge(spec, place, nodes[:1], nodes[1:2])
    return Gauge(spec, place, nodes[: min(phases, 3)], np.full(min(phases, 3), GROUND))
