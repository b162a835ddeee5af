"""Scoring a run from the circuit's true state, under anyone's controls.

It shares no code with the controller's model: what it knows of the circuit, it has from OpenDSS.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from voltvar.grid.shapes import DayChoice
from voltvar_sim.engine import Engine

_DEAD_PU = 1e-3
_TRACE_EVERY_S = 300
_MOST_MOMENTS = 4096
_MOST_UNSETTLED_STEPS = 20
_GROUND = -1
_NEUTRAL_SHARE = 0.3
_SERVICE_V = 250.0
_GENERATING = ("pvsystem.", "generator.", "storage.")
# The default volt-var curve of IEEE 1547, category B.
_VOLT_VAR = (
    "New XYCurve.voltvar_1547 npts=6 Xarray=[0.5 0.92 0.98 1.02 1.08 1.5] Yarray=[0.44 0.44 0 0 -0.44 -0.44]",
    "New InvControl.voltvar mode=voltvar vvc_curve1=voltvar_1547 RefReactivePower=varmax deltaQ_factor=0.3",
)


@dataclass
class Score:
    """A load's energy in a step is out of band, whole, if any of its phases is outside the limits."""

    unconverged_steps: float = 0
    tap_operations: float = 0
    capacitor_operations: float = 0
    loss_kwh: float = 0.0
    load_kwh: float = 0.0
    out_of_band_kwh: float = 0.0
    pv_kwh: float = 0.0
    energy_kwh: float = 0.0
    """What the loads and the network take together."""
    peak_kw: float = 0.0
    """The highest hourly mean of that, less the PV."""

    @property
    def operations(self) -> float:
        return self.tap_operations + self.capacitor_operations

    def rounded(self) -> dict[str, float]:
        return {key: round(float(value), 1) for key, value in asdict(self).items()}


@dataclass(frozen=True)
class Moment:
    """The score so far, and the extreme load voltages since the moment before."""

    hour: float
    lowest_pct: float
    highest_pct: float
    operations: float
    loss_kwh: float
    out_of_band_kwh: float
    energy_kwh: float = 0.0


class Scorer:
    """Make it once the engine has started, and call `add` after every step.

    It counts the moves of every winding that a RegControl names, and of those in `windings` too.
    """

    def __init__(
        self,
        engine: Engine,
        limits_pct: tuple[float, float] = (95.0, 105.0),
        windings: Iterable[tuple[str, int]] = (),
    ) -> None:
        self.score = Score()
        self.trace: list[Moment] = []
        """One moment every five minutes, or fewer in a long run, so that its length is bounded."""
        self._engine = engine
        self._limits_pu = (limits_pct[0] / 100, limits_pct[1] / 100)
        dss = engine.dss
        names = [name.lower() for name in dss.Circuit.AllElementNames()]
        place = {name: index for index, name in enumerate(names)}
        rows = np.array(list(_load_phases(engine, place)), dtype=float).reshape(-1, 4)
        self._highs, self._lows, self._owners = rows[:, :3].T.astype(int)
        self._nominal_v = rows[:, 3].copy()
        self._shares = 1 / np.bincount(self._owners, minlength=1)[self._owners]
        self._kinds = np.zeros((3, len(names)))
        self._kinds[0, [place[name] for name in _series_elements(dss)]] = 1
        self._kinds[1] = [name.startswith("load.") for name in names]
        self._kinds[2] = [-float(name.startswith("pvsystem.")) for name in names]
        self._generators = [name for name in names if name.startswith(_GENERATING)]
        self._generator_places = np.array([place[name] for name in self._generators], dtype=int)
        self._generated_kwh = np.zeros(len(self._generators))
        self._windings = list(dict.fromkeys([*engine.regulated_windings(), *windings]))
        self._positions = self._read_positions()
        self._extremes_pu = (math.inf, -math.inf)
        self._trace_every_s = _TRACE_EVERY_S
        self._hour, self._hour_kwh, self._earlier_peak_kw = 0, 0.0, -math.inf
        self._served_pu_kwh = 0.0

    @property
    def generated_kwh(self) -> dict[str, float]:
        """By element. That of a battery is what it gave less what it took."""
        return dict(zip(self._generators, self._generated_kwh.tolist(), strict=True))

    @property
    def mean_voltage_pct(self) -> float:
        """The customers' voltage, weighted by their energy."""
        return 100 * self._served_pu_kwh / (self.score.load_kwh or 1.0)

    def load_voltages_pu(self) -> np.ndarray:
        volts = self._engine.volts()
        return np.asarray(abs(volts[self._highs] - volts[self._lows]) / self._nominal_v)

    def add(self, converged: bool, *, anything_moved: bool = True) -> None:
        engine, score = self._engine, self.score
        hours = engine.step_s / 3600
        # What OpenDSS calls an element's losses is all the power that it takes, a load's too.
        taken_kwh = engine.arrays.AllElementLosses[::2] * hours
        # A load on an island of the model has a voltage of 0, or of NaN, and takes nothing.
        taken_kwh[np.isnan(taken_kwh)] = 0.0
        loss_kwh, load_kwh, pv_kwh = (self._kinds @ taken_kwh).tolist()
        score.unconverged_steps += not converged
        score.loss_kwh += loss_kwh
        score.load_kwh += load_kwh
        score.pv_kwh += pv_kwh
        score.energy_kwh += load_kwh + loss_kwh
        self._generated_kwh -= taken_kwh[self._generator_places]
        self._add_to_peak(load_kwh + loss_kwh - pv_kwh)
        self._judge_voltages(taken_kwh)
        if anything_moved:
            (taps, banks), self._positions = self._positions, self._read_positions()
            score.tap_operations += np.rint(abs(self._positions[0] - taps)).sum()
            score.capacitor_operations += abs(self._positions[1] - banks).sum()
        if engine.elapsed_s >= (len(self.trace) + 1) * self._trace_every_s:
            self._add_moment()

    def _judge_voltages(self, taken_kwh: np.ndarray) -> None:
        voltages_pu = self.load_voltages_pu()
        voltages_pu[np.isnan(voltages_pu)] = 0.0
        lowest, highest = voltages_pu.min(initial=math.inf), voltages_pu.max(initial=0.0)
        if lowest <= _DEAD_PU:
            lowest = voltages_pu[voltages_pu > _DEAD_PU].min(initial=math.inf)
        low, high = self._limits_pu
        if lowest < low or highest > high:
            outside = np.unique(self._owners[(voltages_pu < low) | (voltages_pu > high)])
            self.score.out_of_band_kwh += float(taken_kwh[outside].sum())
        self._served_pu_kwh += float((voltages_pu * self._shares) @ taken_kwh[self._owners])
        self._extremes_pu = (min(self._extremes_pu[0], lowest), max(self._extremes_pu[1], highest))

    def _add_to_peak(self, kwh: float) -> None:
        if (hour := math.ceil(self._engine.elapsed_s / 3600)) != self._hour:
            self._earlier_peak_kw = self.score.peak_kw if self._hour else -math.inf
            self._hour, self._hour_kwh = hour, 0.0
        self._hour_kwh += kwh
        self.score.peak_kw = max(self._earlier_peak_kw, self._hour_kwh)

    def _add_moment(self) -> None:
        score = self.score
        low_pct, high_pct = (100 * float(each) for each in self._extremes_pu)
        totals = (float(score.operations), score.loss_kwh, score.out_of_band_kwh, score.energy_kwh)
        self.trace.append(Moment(self._engine.elapsed_s / 3600, low_pct, high_pct, *totals))
        self._extremes_pu = (math.inf, -math.inf)
        if len(self.trace) == _MOST_MOMENTS:
            self._trace_every_s *= 2
            self.trace = [
                replace(
                    b,
                    lowest_pct=min(a.lowest_pct, b.lowest_pct),
                    highest_pct=max(a.highest_pct, b.highest_pct),
                )
                for a, b in zip(self.trace[::2], self.trace[1::2], strict=True)
            ]

    def _read_positions(self) -> tuple[np.ndarray, np.ndarray]:
        dss, taps = self._engine.dss, []
        unit = dss.Transformers
        for name, winding in self._windings:
            unit.Name(name)
            unit.Wdg(winding)
            taps.append(unit.Tap() * unit.NumTaps() / ((unit.MaxTap() - unit.MinTap()) or 1.0))
        return np.array(taps), np.array([sum(dss.Capacitors.States()) for _ in dss.Capacitors])


def _series_elements(dss: Any) -> Iterator[str]:
    more = dss.PDElements.First()
    while more:
        if not dss.PDElements.IsShunt():
            yield dss.CktElement.Name().lower()
        more = dss.PDElements.Next()


def _load_phases(engine: Engine, place: dict[str, int]) -> Iterator[tuple[int, int, int, float]]:
    """For each phase of each load: the two nodes across which it is judged, the load, and the nominal volts.

    That is its own terminals. A low-voltage service on two legs is judged on each leg, to neutral.
    """
    dss = engine.dss
    index = {name: number for number, name in enumerate(dss.Circuit.AllNodeNames())}
    volts = np.nan_to_num(abs(engine.volts())).tolist()
    for _ in dss.Loads:
        owner, bus = (
            place[dss.CktElement.Name().lower()],
            dss.CktElement.BusNames()[0].partition(".")[0].lower(),
        )
        order, count, delta = dss.CktElement.NodeOrder(), dss.Loads.Phases(), dss.Loads.IsDelta()
        dss.Circuit.SetActiveBus(bus)
        base_v, node = (
            1e3 * dss.Bus.kVBase(),
            {0: _GROUND} | {n: index[f"{bus}.{n}"] for n in dss.Bus.Nodes()},
        )
        level = {number: volts[row] for number, row in node.items()}
        neutrals = [n for n in node if n > 3 and level[n] < _NEUTRAL_SHARE * max(level.values())]
        for phase in range(count):
            ends = order[phase], order[(phase + 1) % len(order) if delta else -1]
            low, high = sorted(ends, key=lambda n: (level[n], bool(n)))
            if high in (0, low) or high in neutrals:
                continue
            if delta and count > 1:
                yield node[high], node[low], owner, math.sqrt(3) * base_v
            elif low in (0, *neutrals) or (level[low] < _NEUTRAL_SHARE * level[high] < 0.4 * base_v):
                yield node[high], node[low], owner, base_v
            elif base_v <= _SERVICE_V and level[low] > 0.85 * level[high]:
                neutral = node[neutrals[0] if neutrals else 0]
                yield from ((node[leg], neutral, owner, base_v) for leg in ends)
            else:
                yield node[high], node[low], owner, math.sqrt(3) * base_v


def score_own_controls(
    circuit: Path,
    step_s: float,
    *,
    limits_pct: tuple[float, float] = (95.0, 105.0),
    widen: float = 1.0,
    volt_var: bool = False,
    progress: Callable[[float], None] = lambda _: None,
    lower_pct: float = 0.0,
    choice: DayChoice | None = None,
) -> Scorer | None:
    """A run under the circuit's own controls, or None if with local volt-var they do not settle."""
    engine = Engine(circuit, step_s, choice=choice)
    dss = engine.dss
    for _ in dss.RegControls:
        dss.RegControls.ForwardBand(dss.RegControls.ForwardBand() * widen)
        dss.RegControls.ForwardVreg(dss.RegControls.ForwardVreg() * (1 - lower_pct / 100))
    if volt_var and dss.PVsystems.Count():
        for command in ("BatchEdit InvControl..* enabled=no", *_VOLT_VAR):
            engine.run(command)
    engine.start(own_controls=True)
    scorer = Scorer(engine, limits_pct)
    for done in range(1, engine.steps + 1):
        scorer.add(engine.step(), anything_moved=engine.controls_acted)
        if volt_var and engine.unsettled_steps > _MOST_UNSETTLED_STEPS:
            engine.close()
            return None
        if done % 20 == 0:
            progress(done / engine.steps)
    engine.close()
    return scorer
