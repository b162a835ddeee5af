"""An OpenDSS circuit as a law study. OpenDSS itself solves the day before and the day after."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from voltvar.errors import InputError, NoSolutionError
from voltvar.grid.network import Branch, Complexes
from voltvar.grid.read import read_network
from voltvar.grid.shapes import DayChoice
from voltvar.grid.substation import is_low_voltage
from voltvar.optimize.law._engine import HOURS, LawDays, SolvedDay
from voltvar.optimize.law._levels import day_at_levels
from voltvar.optimize.law._substation import Meter, Substation, Voltmeters
from voltvar.optimize.law.secondary import secondary_model
from voltvar.optimize.law.settings import LawSettings
from voltvar.optimize.law.study import (
    MAX_CONSUMER_PERIODS,
    DayOutcome,
    DistributionTransformer,
    Floats,
    LawProposal,
    LawStudy,
    Response,
    spread_over,
)

_LEVEL_STEP_PCT = 2.5
_DEAD_PCT = 50.0


class CircuitStudy:
    """Reads a circuit into `study`, and solves any proposal again with `confirm`.

    `day` holds a load level for each hour, in place of the loads' own shapes. `first_day` is a day of the
    yearly ones.
    """

    def __init__(
        self,
        path: Path,
        settings: LawSettings,
        *,
        bus: str | None = None,
        day: Floats | None = None,
        load_scale: float = 1.0,
        first_day: int | None = None,
    ) -> None:
        choice = DayChoice(first_day=first_day, levels=None if day is None else tuple(day))
        self._settings, self._network = settings, read_network(path, choice).with_locked_taps_fixed()
        self._substation = substation = Substation(self._network, bus)
        self.bus, self._notes = substation.bus, list(self._network.warnings)
        if not substation.meters():
            raise InputError(f"the bus {self.bus} feeds no load", file=path)
        self._engine = LawDays(substation, load_scale, choice)
        self._own = own = self._engine.own_day()
        self._meters = self._live_meters()
        self._voltmeters = Voltmeters(self._network, self._meters)
        self._units: dict[int, str] = {}  # a real transformer's place in the study, and its secondary bus
        transformers, owners = self._transformers()
        self._fan_out(transformers, owners)
        if self._imagined.any() and "bus_limits_pu" not in settings.model_fields_set:
            # The transformers are only assumed, so the primary itself had better suit a customer.
            self._settings = settings = settings.model_copy(
                update={"bus_limits_pu": settings.voltage_limits_pu}
            )
        total_kva = own.bus_kva.sum()
        self.study = LawStudy(
            nominal_kv=round(math.sqrt(3) * float(self._network.base_v[substation.bus_nodes[0]]) / 1e3, 6),
            limits_pct=settings.limits_pct,
            bus_limits_pct=settings.bus_limits_pct,
            periods=tuple(str(hour + 1) for hour in range(HOURS)),
            bus_pct=own.bus_pct,
            current_a=own.current_a,
            load_angle_rad=math.atan2(total_kva.imag, abs(total_kva.real)),
            transformers=tuple(transformers),
            owners=np.array(owners)[self._meter_of],
            energy_kwh=self._energy_kwh(own),
            response=self._response(load_scale),
            taps_scale=True,
        )
        # The response is at today's taps, and the study wants it at tap 0.
        response, taps_pct = self.study.response, self.study.taps_pct
        lowest, highest = (
            self.study.unboosted(v, taps_pct) for v in (response.lowest_pct, response.highest_pct)
        )
        at_zero = replace(self.study, response=Response(response.levels_pct, lowest, highest))
        self.study = at_zero.corrected(taps_pct, self._outcome(own, taps_pct))

    @property
    def warnings(self) -> list[str]:
        return (
            self._notes
            + ["in some hours OpenDSS or the circuit's controls do not settle"] * self._engine.unsettled
        )

    def confirm(self, proposal: LawProposal) -> DayOutcome:
        """Solve the day in OpenDSS with these taps and with the bus on this law."""
        ratios = {}
        for place, secondary in self._units.items():
            for branch, primary, other_ratio in self._windings(secondary):
                ratios[branch.element, primary] = float(1 - proposal.taps_pct[place] / 100) * other_ratio
        low, high = self.study.bus_limits_pct
        day = self._engine.law_day(
            self._own, ratios, lambda amperes: min(max(proposal.line.at(amperes), low), high)
        )
        return self._outcome(day, proposal.taps_pct)

    def _live_meters(self) -> list[Meter]:
        meters = self._substation.meters()
        lowest = Voltmeters(self._network, meters).read(self._own.voltages)[0].min(axis=1)
        live = [meter for meter, pct in zip(meters, lowest, strict=True) if pct > _DEAD_PCT]
        if not live:
            raise InputError(
                f"every load is under {_DEAD_PCT:g}% of its bus's base voltage", file=self._network.path
            )
        if left_out := len(self._network.loads) - sum(len(meter.loads) for meter in live):
            self._notes.append(
                f"{left_out} loads are left out: they are dead, on a wrong base, or not fed from {self.bus}"
            )
        return live

    def _windings(self, secondary: str) -> list[tuple[Branch, int, float]]:
        """Return each unit of a bank, with its primary winding and the ratio of its secondary one."""
        feed = self._substation.tree[secondary]
        units = [self._network.branches[place] for place in feed.branches]
        return [
            (u, u.buses.index(feed.parent), u.windings[u.buses.index(secondary)].ratio)
            for u in units
            if u.windings
        ]

    def _assumes_transformers(self) -> bool:
        if self._settings.primary_loads != "auto":
            return self._settings.primary_loads == "transformers"
        secondary_of, buses = self._substation.secondary_of, {meter.bus for meter in self._meters}
        on_primary = [bus for bus in buses - secondary_of.keys() if not is_low_voltage(self._network, bus)]
        return len(on_primary) > len({secondary_of[bus] for bus in buses & secondary_of.keys()})

    def _transformers(self) -> tuple[list[DistributionTransformer], list[int]]:
        substation, positions = self._substation, self._settings.positions_pct
        assumed, regulated = self._assumes_transformers(), {each.element for each in self._network.regulators}
        places: dict[DistributionTransformer, int] = {}
        owners = []
        for meter in self._meters:
            feeder, secondary = substation.feeder_of[meter.bus], substation.secondary_of.get(meter.bus)
            if secondary is not None:
                branch, primary, other_ratio = self._windings(secondary)[0]
                tap_pct = round(100 * (1 - branch.windings[primary].ratio / other_ratio), 6) + 0.0
                unit = DistributionTransformer(
                    branch.name, feeder, tap_pct, (tap_pct,) if branch.element in regulated else positions
                )
                if branch.element not in regulated:
                    self._units[places.get(unit, len(places))] = secondary
            elif assumed:
                unit = DistributionTransformer(f"at {meter.bus}", feeder, 0.0, positions)
            else:
                unit = DistributionTransformer(
                    f"primary of {feeder}", feeder, 0.0, (0.0,), primary_customers=True
                )
            owners.append(places.setdefault(unit, len(places)))
        return list(places), owners

    def _fan_out(self, transformers: list[DistributionTransformer], owners: list[int]) -> None:
        """Put the model secondary, and a transformer too, behind each meter that lacks a real one."""
        settings, secondary_of = self._settings, self._substation.secondary_of
        mapped = {secondary_of[m.bus] for m in self._meters if secondary_of.get(m.bus, m.bus) != m.bus}
        on_primary = np.array([meter.bus not in secondary_of for meter in self._meters])
        self._imagined = on_primary & ~np.array([transformers[owner].primary_customers for owner in owners])
        modelled = self._imagined | ~(
            on_primary | np.array([secondary_of.get(m.bus) in mapped for m in self._meters])
        )
        model, itself = settings.secondary.build(), secondary_model(0, 1, lumped_at="bus")
        if (modelled.sum() * len(model.shares) + len(owners)) * HOURS > MAX_CONSUMER_PERIODS:
            cause = (
                f"more than the limit of {MAX_CONSUMER_PERIODS:,} consumers x hours; model fewer consumers"
            )
            raise InputError(cause, file=self._network.path)
        kw = self._meter_kw(self._own)
        loading = kw / np.maximum(kw.max(axis=1, keepdims=True), 1e-12)
        self._meter_of, self._offset_pct, self._shares = spread_over(
            [model if each else itself for each in modelled],
            -settings.full_load_drop_pct * loading * self._imagined[:, None],
            settings.secondary.end_drop_pct * loading,
            np.ones((len(owners), 1)),
        )
        if count := len(set(np.array(owners)[self._imagined])):
            self._notes.append(f"{count} loaded buses have no transformer, so one is assumed, named 'at BUS'")
        if count := len(set(np.array(owners)[modelled])):
            self._notes.append(
                f"{count} transformers have no secondary lines, so the secondary model stands in"
            )

    def _meter_kw(self, day: SolvedDay) -> Floats:
        return np.maximum([day.load_kw[list(meter.loads)].sum(axis=0) for meter in self._meters], 0.0)

    def _energy_kwh(self, day: SolvedDay) -> Floats:
        return np.asarray(self._meter_kw(day)[self._meter_of] * self._shares)

    def _consumers(self, voltages: Complexes) -> Floats:
        """Return [lowest and highest phase, consumer, hour]."""
        return np.asarray(np.array(self._voltmeters.read(voltages))[:, self._meter_of] + self._offset_pct)

    def _response(self, load_scale: float) -> Response:
        low, high = self._settings.bus_limits_pct
        wanted = np.linspace(low, high, math.ceil((high - low) / _LEVEL_STEP_PCT) + 1)
        days = day_at_levels(self._substation, self._own, load_scale, wanted)
        solved = {level: self._consumers(voltages) for level, voltages in days}
        if len(solved) < 2:
            raise NoSolutionError(
                f"{self._network.path}: the power flow fails with the bus within its limits"
            )
        # A voltage that a regulator holds may wobble in its last digits, and the methods need it to rise.
        rising = np.maximum.accumulate(np.array(list(solved.values())), axis=0)
        return Response(np.array(list(solved)), rising[:, 0], rising[:, 1])

    def _outcome(self, day: SolvedDay, taps_pct: Floats) -> DayOutcome:
        measured = self._consumers(day.voltages)
        imagined = self._imagined[self._meter_of, None]
        lowest, highest = (np.where(imagined, self.study.boosted(each, taps_pct), each) for each in measured)
        return DayOutcome(day.bus_pct, day.current_a, lowest, highest, self._energy_kwh(day))
