"""Meters with seeded errors, publishing in whatever form the site file maps."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from voltvar.errors import InputError
from voltvar.site.devices import Metered
from voltvar.site.measurements import Source, split_path
from voltvar.site.places import Place, place_of
from voltvar.site.schema import PlantSettings, Site
from voltvar.site.wiring import measured_by_messages
from voltvar_sim._messages import compose
from voltvar_sim._smart_meters import SmartMeters
from voltvar_sim.engine import Engine

# A current transformer is a coarser instrument than a voltage transformer.
_CURRENT_NOISE_RATIO = 10.0
_GROUND = -1
_OF_A_PHASE = {
    f"{quantity}_{phase}_{unit}": (f"{quantity}_phases_{unit}", index)
    for quantity, unit in (("v", "kv"), ("p", "kw"), ("q", "kvar"))
    for index, phase in enumerate("abc")
}


@dataclass
class SimulatedMeter:
    spec: Metered
    place: Place
    rows: slice
    """Its phases, in the arrays that hold those of all meters."""
    sources: tuple[Source, ...]
    time_path: tuple[str, ...]
    values: dict[str, Any] = field(default_factory=dict)
    """Its latest report."""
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
    age_s: float = 0.0
    """That of its latest report, when it arrived."""

    def mean_kv(self, phases_kv: list[float]) -> float:
        to_ground = len(phases_kv) == 3 and not self.place.line_to_line
        return sum(phases_kv) / (math.sqrt(3) if to_ground else len(phases_kv))

    def report(self, v_kv: list[float], i_a: list[float], p_kw: list[float], q_kvar: list[float]) -> None:
        if self.frozen and self.values:
            return
        values = self.values = {"v_kv": round(self.mean_kv(v_kv) * self.gain, 6)}
        if len(v_kv) > 1:
            values["v_phases_kv"] = v_kv if self.gain == 1 else [self.gain * each for each in v_kv]
        if i_a and self.place.element:
            values.update(
                i_a=round(sum(i_a) / len(i_a), 3), p_kw=round(sum(p_kw), 3), q_kvar=round(sum(q_kvar), 3)
            )
            if len(v_kv) > 1 and not self.place.line_to_line:
                values.update(p_phases_kw=p_kw, q_phases_kvar=q_kvar)
        for spoil in self.spoilers.values():
            spoil(values)

    def value(self, name: str) -> Any:
        """A quantity of its latest report, or one phase's, such as `v_a_kv`. None if it has no such."""
        if name in self.values or (of_phase := _OF_A_PHASE.get(name)) is None:
            return self.values.get(name)
        each = self.values.get(of_phase[0], ())
        return each[of_phase[1]] if of_phase[1] < len(each) else None


class Meters:
    def __init__(self, site: Site, engine: Engine, seed: int, noise_pct: float) -> None:
        settings = site.plant or PlantSettings()
        self._engine = engine
        self._random = np.random.default_rng(seed)
        self._noise = noise_pct / 100 * np.array([[1.0], [_CURRENT_NOISE_RATIO]])
        self._node = {name: index for index, name in enumerate(engine.dss.Circuit.AllNodeNames())}
        self._pairs: list[tuple[int, int]] = []
        self._with_current: list[tuple[str, slice, slice]] = []
        self.by_id = {spec.id: self._meter(spec) for spec in site.metered() if spec.is_metered}
        live = self._live = slice(len(self._pairs))
        self.bellwethers = {spec.id: self._meter(spec, with_current=False) for spec in site.bellwethers}
        self._highs, self._lows = np.array(self._pairs, dtype=int).reshape(-1, 2).T
        # Power is the sum over the conductors of each one's current times its voltage to any one reference.
        self._power_lows, self._signs = self._lows[live].copy(), np.ones(live.stop)
        for meter in self.by_id.values():
            self._signs[meter.rows] = meter.place.sign
            if meter.place.line_to_line and meter.rows.stop - meter.rows.start > 1:
                self._power_lows[meter.rows] = _GROUND
        self._currents = np.zeros(live.stop, dtype=complex)
        bound = settings.gain_error_pct / 100
        self._gains = 1 + np.random.default_rng([seed, 1]).uniform(-bound, bound, (len(self._pairs), 2)).T
        self._every_s, self._delay_s = settings.report_every_s, settings.meter_delay_s
        self._due_s = 0.0
        self._in_transit: deque[tuple[float, list[list[float]]]] = deque()
        self._start_s = 3600 * settings.start_hour
        slow = [(spec, self.bellwethers[spec.id].rows) for spec in site.bellwethers]
        self._smart_meters = SmartMeters(slow, self._start_s, seed) if slow else None
        self.sending: list[SimulatedMeter] = []
        """Those that have a new report in this step."""

    def read(self) -> None:
        """Sample the engine's present solution, and take in the reports that arrive in this step."""
        now_s, volts = self._engine.elapsed_s, self._engine.volts() / 1e3
        true_kv = abs(volts[self._highs] - volts[self._lows])
        exact_kv = true_kv[self._live].tolist()
        for meter in self.by_id.values():
            meter.true_pct = 100 * meter.mean_kv(exact_kv[meter.rows]) / meter.spec.nominal_kv
        if now_s >= self._due_s:
            self._due_s = (now_s // self._every_s + 1) * self._every_s if self._every_s else 0.0
            self._in_transit.append((now_s, self._sample(volts, true_kv[self._live])))
        self.sending = []
        # A delay is kept to the nearest step.
        if self._in_transit and self._in_transit[0][0] + self._delay_s < now_s + self._engine.step_s / 2:
            sampled_s, (v_kv, i_a, p_kw, q_kvar) = self._in_transit.popleft()
            self.sending += self.by_id.values()
            for meter in self.sending:
                rows, meter.age_s = meter.rows, now_s - sampled_s
                meter.report(v_kv[rows], i_a[rows], p_kw[rows], q_kvar[rows])
        if self._smart_meters:
            for spec, stamp_s, v_kv in self._smart_meters.add(
                self._start_s + now_s, true_kv * self._gains[0]
            ):
                meter = self.bellwethers[spec.id]
                meter.report(v_kv, [], [], [])
                meter.age_s = self._start_s + now_s - stamp_s
                self.sending.append(meter)

    def _sample(self, volts_kv: np.ndarray, true_kv: np.ndarray) -> list[list[float]]:
        circuit = self._engine.arrays
        active = circuit.ActiveCktElement
        for element, rows, conductors in self._with_current:
            circuit.SetActiveElement(element)
            self._currents[rows] = active.Currents.view(complex)[conductors]
        noise = self._random.standard_normal((2, len(true_kv))) * self._noise
        v_factor, i_factor = self._gains[:, self._live] * (1 + noise)
        amps = self._currents * i_factor
        kv = volts_kv[self._highs[self._live]] - volts_kv[self._power_lows]
        kva = kv * v_factor * amps.conj() * self._signs
        columns: list[list[float]] = (
            np.array([true_kv * v_factor, abs(amps), kva.real, kva.imag]).round(6).tolist()
        )
        return columns

    def messages(self, wall_s: float) -> Iterator[tuple[str, Any]]:
        entries = (
            (source, meter.value(source.name), meter)
            for meter in self.sending
            if not meter.silent
            for source in meter.sources
        )
        return iter(compose(entries, wall_s).items())

    def _meter(self, spec: Metered, *, with_current: bool = True) -> SimulatedMeter:
        if (place := place_of(spec)) is None:
            raise InputError(
                f"the site file gives {spec.id} no place in this circuit", file=self._engine.path
            )
        own, first = self._bus_pairs(spec, place) if place.bus else self._terminal_pairs(spec, place)
        rows = slice(len(self._pairs), len(self._pairs) + len(own))
        self._pairs += own
        if place.element and with_current:
            self._with_current.append((place.element, rows, slice(first, first + len(own))))
        mapped = measured_by_messages(spec)
        assert mapped is not None
        return SimulatedMeter(spec, place, rows, mapped.sources(), split_path(mapped.time_path))

    def _bus_pairs(self, spec: Metered, place: Place) -> tuple[list[tuple[int, int]], int]:
        names = [f"{place.bus}.{node}" for node in place.nodes or (1, 2, 3)]
        found = [self._node[name] for name in names if name in self._node]
        if not found or (place.nodes and len(found) < len(names)):
            raise InputError(f"has no {' and '.join(names)}, where {spec.id} is", file=self._engine.path)
        return place.pairs(found), 0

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
        return place.pairs(nodes[:phases]), first
