"""Meters with seeded noise, publishing in whatever form the site file maps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np

from voltvar.errors import InputError
from voltvar.site.devices import Metered
from voltvar.site.measurements import Source, split_path
from voltvar.site.places import Place, place_of
from voltvar.site.schema import Site
from voltvar_sim.engine import Engine

# A current transformer is a coarser instrument than a voltage transformer.
_CURRENT_NOISE_RATIO = 10.0
_GROUND = -1


@dataclass
class Meter:
    spec: Metered
    place: Place
    rows: slice
    """Its phases, in the arrays that hold those of all meters."""
    sources: tuple[Source, ...]
    time_path: tuple[str, ...]
    values: dict[str, Any] = field(default_factory=dict)
    true_pct: float = 100.0
    frozen: bool = False
    silent: bool = False
    gain: float = 1.0
    spoilers: dict[str, Callable[[dict[str, Any]], None]] = field(default_factory=dict)
    """What is done to each sample's values, by the kind of disturbance."""
    late_s: float = 0.0
    null: set[str] = field(default_factory=set)
    misnamed: set[str] = field(default_factory=set)
    """Quantities, or `time`, that it sends under a key which the site file does not give."""

    def put(self, message: dict[str, Any], name: str, path: tuple[str, ...], value: Any) -> None:
        for key in path[:-1]:
            message = message.setdefault(key, {})
        message[path[-1] + "_" * (name in self.misnamed)] = None if name in self.null else value


class Meters:
    def __init__(self, site: Site, engine: Engine, seed: int, noise_pct: float) -> None:
        self._engine = engine
        self._random = np.random.default_rng(seed)
        self._noise = noise_pct / 100
        self._node = {name: index for index, name in enumerate(engine.dss.Circuit.AllNodeNames())}
        self.by_id: dict[str, Meter] = {}
        self._with_current: list[tuple[str, slice, slice]] = []
        pairs: list[tuple[int, int]] = []
        signs: list[int] = []
        for spec in site.metered():
            if spec.measurements is None:
                continue
            if (place := place_of(spec)) is None:
                raise InputError(f"the site file gives {spec.id} no place in this circuit", file=engine.path)
            own, first = self._bus_pairs(spec, place) if place.bus else self._terminal_pairs(spec, place)
            rows = slice(len(pairs), len(pairs) + len(own))
            pairs += own
            signs += [place.sign] * len(own)
            if place.element:
                self._with_current.append((place.element, rows, slice(first, first + len(own))))
            time_path = split_path(spec.measurements.time_path)
            self.by_id[spec.id] = Meter(spec, place, rows, spec.measurements.sources(), time_path)
        self._highs, self._lows = np.array(pairs, dtype=int).reshape(-1, 2).T
        self._signs = np.array(signs)
        self._currents = np.zeros(len(pairs), dtype=complex)

    def read(self) -> None:
        """Sample every meter at the engine's present solution."""
        circuit = self._engine.arrays
        active = circuit.ActiveCktElement
        volts = np.append(circuit.AllBusVolts.view(complex), 0.0)
        for element, rows, conductors in self._with_current:
            circuit.SetActiveElement(element)
            self._currents[rows] = active.Currents.view(complex)[conductors]
        true_kv = (volts[self._highs] - volts[self._lows]) / 1e3
        errors = self._random.standard_normal((2, len(true_kv))) * self._noise
        kv, amps = true_kv * (1 + errors[0]), self._currents * (1 + _CURRENT_NOISE_RATIO * errors[1])
        kva = kv * amps.conj() * self._signs
        columns = np.stack([abs(true_kv), abs(kv), abs(amps), kva.real, kva.imag]).round(6).tolist()
        for meter in self.by_id.values():
            exact_kv, v_kv, i_a, p_kw, q_kvar = (column[meter.rows] for column in columns)
            count = len(v_kv)
            to_kv = math.sqrt(3) / 3 if count == 3 else 1 / count
            meter.true_pct = 100 * sum(exact_kv) * to_kv / meter.spec.nominal_kv
            if meter.frozen and meter.values:
                continue
            values = meter.values = {"v_kv": round(sum(v_kv) * to_kv * meter.gain, 6)}
            if meter.place.element:
                values.update(
                    i_a=round(sum(i_a) / count, 3), p_kw=round(sum(p_kw), 3), q_kvar=round(sum(q_kvar), 3)
                )
            if count > 1:
                values["v_phases_kv"] = v_kv if meter.gain == 1 else [meter.gain * each for each in v_kv]
                if meter.place.element:
                    values.update(p_phases_kw=p_kw, q_phases_kvar=q_kvar)
            for spoil in meter.spoilers.values():
                spoil(values)

    def messages(self, wall_s: float) -> Iterator[tuple[str, Any]]:
        stamp = _stamp(wall_s)
        by_topic: dict[str, Any] = {}
        for meter in self.by_id.values():
            for source in () if meter.silent else meter.sources:
                if (value := meter.values.get(source.name)) is None:
                    continue
                if source.factor != 1:
                    value = (np.asarray(value) / source.factor).tolist()
                if not source.path:
                    by_topic[source.topic] = None if source.name in meter.null else value
                    continue
                if (message := by_topic.get(source.topic)) is None:
                    message = by_topic[source.topic] = {}
                    if meter.time_path:
                        own_stamp = _stamp(wall_s - meter.late_s) if meter.late_s else stamp
                        meter.put(message, "time", meter.time_path, own_stamp)
                meter.put(message, source.name, source.path, value)
        return iter(by_topic.items())

    def _bus_pairs(self, spec: Metered, place: Place) -> tuple[list[tuple[int, int]], int]:
        names = [f"{place.bus}.{node}" for node in place.nodes or (1, 2, 3)]
        found = [self._node[name] for name in names if name in self._node]
        if not found or (place.nodes and len(found) < len(names)):
            raise InputError(f"has no {' and '.join(names)}, where {spec.id} is", file=self._engine.path)
        return [(node, _GROUND) for node in found], 0

    def _terminal_pairs(self, spec: Metered, place: Place) -> tuple[list[tuple[int, int]], int]:
        assert place.element is not None
        self._engine.select(place.element, spec.id)
        element = self._engine.dss.CktElement
        if place.terminal > element.NumTerminals():
            raise InputError(f"{place.element} has no terminal {place.terminal}", file=self._engine.path)
        conductors, phases = element.NumConductors(), min(element.NumPhases(), 3)
        first = (place.terminal - 1) * conductors
        bus = element.BusNames()[place.terminal - 1].partition(".")[0].lower()
        nodes = [
            self._node.get(f"{bus}.{node}", _GROUND) for node in element.NodeOrder()[first:][:conductors]
        ]
        if phases == 1 and conductors > 1:
            return [(nodes[0], nodes[1])], first
        return [(node, _GROUND) for node in nodes[:phases]], first


def _stamp(wall_s: float) -> str:
    return datetime.fromtimestamp(wall_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
