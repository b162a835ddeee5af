"""One request's readings, lined up with what the model says of the same places."""

from collections.abc import Mapping

import numpy as np

from voltvar.control.signals import Reading
from voltvar.errors import NoSolutionError
from voltvar.grid.flow import Sensitivities, Solution
from voltvar.grid.network import GROUND, Complexes, Floats
from voltvar.supervisor.site_model import MeterPlace, SiteModel

# How far each is trusted, as a standard deviation. Voltages count for little: the bias takes their rest.
_VOLTAGE_PU = 0.004
_SOURCE_VOLTAGE_PU = 0.0004
_POWER_SHARE = 0.01


class MeasurementSet:
    def __init__(self, model: SiteModel, readings: Mapping[str, Reading]) -> None:
        self._heard = [(model.meters[name], reading) for name, reading in readings.items()]
        self._flows = [(g, r) for g, r in self._heard if r.p_kw is not None and model.sees_flow(g)]
        if not self._flows:
            raise NoSolutionError(
                "no meter on a tap changer, a line or the source gives a fresh power reading"
            )
        keys: list[tuple[str, int]] = []
        measured: list[float] = []
        means, highs, lows, nominal_v = [], [], [], []
        for meter, reading in self._heard:
            count = len(meter.highs)
            by_phase = len(reading.phases_pct) == count
            if not by_phase and count > 1:
                means.append(slice(len(keys), len(keys) + count))
            keys += [(meter.spec.id, phase) for phase in range(count)]
            measured += reading.phases_pct if by_phase else [reading.v_pct] * count
            highs += meter.highs.tolist()
            lows += meter.lows.tolist()
            nominal_v += [meter.phase_nominal_v] * count
        self.keys = keys
        self.shape = (keys, means, [(g.spec.id, _by_phase(g, r)) for g, r in self._flows])
        self.highs, self._lows, self._means = np.array(highs), np.array(lows), means
        self._measured_pu, self._nominal_v = np.array(measured) / 100, np.array(nominal_v)
        at_source = np.isin(self.highs, model.network.sources[0].nodes)
        self._sigma_pu = np.where(at_source, _SOURCE_VOLTAGE_PU, _VOLTAGE_PU)

    def voltage_residuals(self, solution: Solution) -> Floats:
        """Measured less modelled. A meter that gives only the mean of its phases is compared with that."""
        return self._averaged(self._measured_pu - abs(self._across(solution.voltages)) / self._nominal_v)

    def residuals(self, solution: Solution, least_kva: float) -> tuple[Floats, Floats]:
        """Measured less modelled, voltages and then powers, and how far each is trusted."""
        residuals, sigmas = [self.voltage_residuals(solution)], [self._sigma_pu]
        for meter, reading in self._flows:
            modelled = _power_kva(solution, meter, reading)
            if _by_phase(meter, reading):
                kw, kvar = np.array(reading.phases_kw), np.array(reading.phases_kvar)
            else:
                kw, kvar = np.array([reading.p_kw]), np.array([reading.q_kvar or 0.0])
            sigma = _POWER_SHARE * np.hypot(kw, kvar) + least_kva
            residuals += [kw - modelled.real, kvar - modelled.imag]
            sigmas += [sigma, sigma if reading.q_kvar is not None else np.full(len(kw), np.inf)]
        return np.concatenate(residuals), np.concatenate(sigmas)

    def jacobian(self, slopes: Sensitivities) -> Floats:
        turn = np.exp(-1j * np.angle(self._across(slopes.solution.voltages))) / self._nominal_v
        blocks = [self._averaged((self._across(slopes.voltages) * turn[:, None]).real)]
        for meter, reading in self._flows:
            slope = _power_kva(slopes, meter, reading)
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


def _by_phase(meter: MeterPlace, reading: Reading) -> bool:
    return len(reading.phases_kw) == len(reading.phases_kvar) == len(meter.highs) > 1


def _power_kva(flows: Solution | Sensitivities, meter: MeterPlace, reading: Reading) -> Complexes:
    place = meter.place
    assert place.element is not None
    kva = place.sign * flows.terminal_power_kva(place.element, place.terminal)
    return kva[: len(meter.highs)] if _by_phase(meter, reading) else kva.sum(axis=0, keepdims=True)
