"""One request's readings, lined up with what the model says of the same places."""

from collections.abc import Mapping

import numpy as np

from voltvar.control.signals import Reading
from voltvar.errors import NoSolutionError
from voltvar.grid.flow import Sensitivities, Solution
from voltvar.grid.network import GROUND, Complexes, Floats
from voltvar.supervisor.binding import Binding, Gauge

# How far each is trusted, as a standard deviation. Voltages count for little: the bias takes their rest.
_VOLTAGE_PU = 0.004
_SOURCE_VOLTAGE_PU = 0.0004
_POWER_SHARE = 0.01


class Rows:
    def __init__(self, binding: Binding, readings: Mapping[str, Reading]) -> None:
        self._heard = [(binding.gauges[name], reading) for name, reading in readings.items()]
        self._flows = [(g, r) for g, r in self._heard if r.p_kw is not None and binding.sees_flow(g)]
        if not self._flows:
            raise NoSolutionError(
                "no meter on a tap changer, a line or the source gives a fresh power reading"
            )
        keys: list[tuple[str, int]] = []
        measured: list[float] = []
        means, highs, lows, nominal_v = [], [], [], []
        for gauge, reading in self._heard:
            count = len(gauge.highs)
            by_phase = len(reading.phases_pct) == count
            if not by_phase and count > 1:
                means.append(slice(len(keys), len(keys) + count))
            keys += [(gauge.spec.id, phase) for phase in range(count)]
            measured += reading.phases_pct if by_phase else [reading.v_pct] * count
            highs += gauge.highs.tolist()
            lows += gauge.lows.tolist()
            nominal_v += [gauge.phase_nominal_v] * count
        self.keys = keys
        self.shape = (keys, means, [(g.spec.id, _by_phase(g, r)) for g, r in self._flows])
        self.highs, self._lows, self._means = np.array(highs), np.array(lows), means
        self._measured_pu, self._nominal_v = np.array(measured) / 100, np.array(nominal_v)
        at_source = np.isin(self.highs, binding.network.sources[0].nodes)
        self._spread_pu = np.where(at_source, _SOURCE_VOLTAGE_PU, _VOLTAGE_PU)

    def voltage_gaps(self, solution: Solution) -> Floats:
        """Measured less modelled. A meter that gives only the mean of its phases is compared with that."""
        return self._averaged(self._measured_pu - abs(self._across(solution.voltages)) / self._nominal_v)

    def gaps(self, solution: Solution, least_kva: float) -> tuple[Floats, Floats]:
        """Measured less modelled, voltages and then powers, and how far each is trusted."""
        gaps, spreads = [self.voltage_gaps(solution)], [self._spread_pu]
        for gauge, reading in self._flows:
            model = _power_kva(solution, gauge, reading)
            if _by_phase(gauge, reading):
                kw, kvar = np.array(reading.phases_kw), np.array(reading.phases_kvar)
            else:
                kw, kvar = np.array([reading.p_kw]), np.array([reading.q_kvar or 0.0])
            spread = _POWER_SHARE * np.hypot(kw, kvar) + least_kva
            gaps += [kw - model.real, kvar - model.imag]
            spreads += [spread, spread if reading.q_kvar is not None else np.full(len(kw), np.inf)]
        return np.concatenate(gaps), np.concatenate(spreads)

    def jacobian(self, slopes: Sensitivities) -> Floats:
        turn = np.exp(-1j * np.angle(self._across(slopes.solution.voltages))) / self._nominal_v
        blocks = [self._averaged((self._across(slopes.voltages) * turn[:, None]).real)]
        for gauge, reading in self._flows:
            slope = _power_kva(slopes, gauge, reading)
            blocks += [slope.real, slope.imag]
        return np.vstack(blocks)

    def _across(self, voltages: Complexes) -> Complexes:
        lows = voltages[self._lows]
        lows[self._lows == GROUND] = 0
        return np.asarray(voltages[self.highs] - lows)

    def _averaged(self, values: Floats) -> Floats:
        for rows in self._means:
            values[rows] = values[rows].mean(axis=0)
        return values


def _by_phase(gauge: Gauge, reading: Reading) -> bool:
    return len(reading.phases_kw) == len(reading.phases_kvar) == len(gauge.highs) > 1


def _power_kva(model: Solution | Sensitivities, gauge: Gauge, reading: Reading) -> Complexes:
    place = gauge.place
    assert place.element is not None
    kva = place.sign * model.terminal_power_kva(place.element, place.terminal)
    return kva[: len(gauge.highs)] if _by_phase(gauge, reading) else kva.sum(axis=0, keepdims=True)
