"""The meters' readings `z`, lined up with what the model says of the same places, `h(x)`."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from voltvar.control.signals import Reading
from voltvar.errors import NoSolutionError
from voltvar.grid.customers import Customers
from voltvar.grid.flow import Sensitivities, Solution
from voltvar.grid.model_error import LOW_VOLTAGE_V, places
from voltvar.grid.network import Floats, Indices
from voltvar.supervisor.site_model import MeterPlace, SiteModel

MEAN = -1
"""The phase of a channel that is the mean of its meter's phases."""

# Standard deviations in the fit. Voltages count for little, as what is left of them corrects the model.
_VOLTAGE_PU = 0.004
_CUSTOMER_VOLTAGE_PU = 0.015
_SOURCE_VOLTAGE_PU = 0.0004
_POWER_SHARE = 0.01
_FAR_PU = 0.2


class Voltmeters:
    """Magnitudes from the nodes in `highs` to their fellows in `lows`, per unit of `nominal_v`."""

    def __init__(self, highs: Indices, lows: Indices, nominal_v: Floats) -> None:
        self.highs = highs
        self._rows = Customers(highs, lows, nominal_v, np.full(len(highs), -1))

    def modelled_pu(self, solution: Solution) -> Floats:
        return np.abs(self._rows.across(solution.voltages))

    def jacobian(self, slopes: Sensitivities) -> Floats:
        return self._rows.slopes(slopes.solution.voltages, slopes.voltages)


class VoltageChannels:
    """Every voltage that the site's meters can give: each phase, and the mean where there are several."""

    def __init__(self, model: SiteModel) -> None:
        network, meters = model.network, {**model.meters, **model.bellwethers}
        self.keys: list[tuple[str, int]] = []
        self._spans: dict[str, range] = {}
        means: list[range] = []
        for name, meter in meters.items():
            count, first = len(meter.highs), means[-1].stop if means else 0
            self._spans[name] = range(len(self.keys), len(self.keys) + count + (count > 1))
            self.keys += [(name, phase) for phase in (*range(count), MEAN)[: len(self._spans[name])]]
            means += [range(phase, phase + 1) for phase in range(first, first + count)]
            means += [range(first, first + count)] * (count > 1)
        self.meter = np.repeat(np.arange(len(meters)), [len(span) for span in self._spans.values()])
        """Each channel's meter, by number. The live ones come first."""
        self.live = int((self.meter < len(model.meters)).sum())
        """How many channels those have."""
        highs = np.array([node for meter in meters.values() for node in meter.highs], dtype=np.intp)
        lows = np.array([node for meter in meters.values() for node in meter.lows], dtype=np.intp)
        nominal_v = np.array([meter.phase_nominal_v for meter in meters.values() for _ in meter.highs])
        self._phases = Voltmeters(highs, lows, nominal_v)
        entries = [(1 / len(mean), row, phase) for row, mean in enumerate(means) for phase in mean]
        weights, rows, phases = np.array(entries).reshape(-1, 3).T
        self._averaging = csr_array(
            (weights, (rows.astype(int), phases.astype(int))), (len(means), len(lows))
        )
        self.places = self._averaging @ places(network, highs, lows)
        """Channels by nodes."""
        self.highs = highs[[mean.start for mean in means]]
        self.sigma_pu = np.where(
            network.base_v[self.highs] < LOW_VOLTAGE_V, _CUSTOMER_VOLTAGE_PU, _VOLTAGE_PU
        )
        self.sigma_pu[np.isin(self.highs, network.sources[0].nodes)] = _SOURCE_VOLTAGE_PU

    def read(self, name: str, reading: Reading) -> tuple[range, tuple[float, ...]]:
        """The channels that a reading fills, and their values in percent."""
        span = self._spans[name]
        if len(span) > 1 and len(reading.phases_pct) == len(span) - 1:
            return span[:-1], reading.phases_pct
        return span[-1:], (reading.v_pct,)

    def modelled_pu(self, solution: Solution) -> Floats:
        return np.asarray(self._averaging @ self._phases.modelled_pu(solution))

    def jacobian(self, slopes: Sensitivities) -> Floats:
        return np.asarray(self._averaging @ self._phases.jacobian(slopes))


@lru_cache(maxsize=4)
def channels_of(model: SiteModel) -> VoltageChannels:
    return VoltageChannels(model)


class MeasurementSet:
    """One request's live readings: the voltages, then each power meter's kW and its kvar."""

    def __init__(self, model: SiteModel, readings: Mapping[str, Reading]) -> None:
        self._all = channels_of(model)
        self._flows: list[tuple[MeterPlace, bool]] = []
        channels: list[int] = []
        voltages_pct: list[float] = []
        powers: list[float] = []
        sizes_kva: list[float] = []
        self._power_meters: list[str] = []
        for name, reading in readings.items():
            span, values_pct = self._all.read(name, reading)
            channels += span
            voltages_pct += values_pct
            if reading.p_kw is None or not model.sees_flow(meter := model.meters[name]):
                continue
            by_phase = len(reading.phases_kw) == len(reading.phases_kvar) == len(meter.highs) > 1
            kw = reading.phases_kw if by_phase else (reading.p_kw,)
            kvar = reading.phases_kvar if by_phase else (reading.q_kvar or 0.0,)
            sizes = [abs(complex(*each)) for each in zip(kw, kvar, strict=True)]
            self._flows.append((meter, by_phase))
            powers += (*kw, *kvar)
            sizes_kva += sizes + (sizes if by_phase or reading.q_kvar is not None else [np.inf])
            self._power_meters += [name] * 2 * len(kw)
        if not self._flows:
            raise NoSolutionError(
                "no meter on a tap changer, a line or the source gives a fresh power reading"
            )
        self.channels = np.array(channels)
        self.shape = (channels, [(meter.spec.id, by_phase) for meter, by_phase in self._flows])
        """Equal for two sets that have the same rows."""
        self.values = np.concatenate([np.array(voltages_pct) / 100, powers])
        self._sizes_kva = np.array(sizes_kva)

    @property
    def keys(self) -> list[tuple[str, int]]:
        """The meter and the phase of each voltage."""
        return [self._all.keys[channel] for channel in self.channels]

    @property
    def by_phase(self) -> bool:
        """Whether every power is known phase by phase."""
        return all(by_phase or len(meter.highs) == 1 for meter, by_phase in self._flows)

    def sigmas(self, least_kva: float, set_aside: Mapping[str, object] | None = None) -> Floats:
        """How far each row is trusted. A meter that is set aside keeps its power only if no other has one."""
        voltages, powers = self._all.sigma_pu[self.channels], _POWER_SHARE * self._sizes_kva + least_kva
        if doubted := {*(set_aside or ()), *self._far_from_the_rest()}:
            voltages[[name in doubted for name, _ in self.keys]] = np.inf
            if not all(rows := [name in doubted for name in self._power_meters]):
                powers[rows] = np.inf
        return np.concatenate([voltages, powers])

    def modelled(self, solution: Solution) -> Floats:
        return np.concatenate([self._all.modelled_pu(solution)[self.channels], *self._powers(solution)])

    def jacobian(self, slopes: Sensitivities) -> Floats:
        return np.vstack([self._all.jacobian(slopes)[self.channels], *self._powers(slopes)])

    def _far_from_the_rest(self) -> list[str]:
        """A blown fuse or a wrong ratio would wreck the fit before the meter could be found odd."""
        voltages_pu = self.values[: len(self.channels)]
        if voltages_pu.max() - voltages_pu.min() < _FAR_PU:
            return []
        far = abs(voltages_pu - np.median(voltages_pu)) > _FAR_PU
        return [name for (name, _), is_far in zip(self.keys, far, strict=True) if is_far]

    def _powers(self, flows: Solution | Sensitivities) -> list[Floats]:
        found: list[Floats] = []
        for meter, by_phase in self._flows:
            place = meter.place
            assert place.element is not None
            kva = place.sign * flows.terminal_power_kva(place.element, place.terminal)
            kva = kva[: len(meter.highs)] if by_phase else kva.sum(axis=0, keepdims=True)
            found += [kva.real, kva.imag]
        return found
