"""Scoring a day from the circuit's true state, under anyone's controls."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from voltvar_sim.engine import DAY_S, Engine

_DEAD_PU = 1e-3
_TRACE_EVERY_S = 300
_MOST_UNSETTLED_STEPS = 20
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


class Scorer:
    """Make it once the engine has started, and call `add` after every step."""

    def __init__(self, engine: Engine, limits_pct: tuple[float, float] = (95.0, 105.0)) -> None:
        self.score = Score()
        self.trace: list[Moment] = []
        self._engine = engine
        self._limits_pu = (limits_pct[0] / 100, limits_pct[1] / 100)
        dss = engine.dss
        place = {name.lower(): index for index, name in enumerate(dss.Circuit.AllElementNames())}
        node = {name: index for index, name in enumerate(dss.Circuit.AllNodeNames())}
        phases = []
        for _ in dss.Loads:
            bus, owner = dss.CktElement.BusNames()[0].partition(".")[0].lower(), dss.CktElement.Name().lower()
            phases += [
                (node[f"{bus}.{n}"], place[owner]) for n in set(dss.CktElement.NodeOrder()) if 1 <= n <= 3
            ]
        self._nodes, self._owners = np.array(phases, dtype=int).reshape(-1, 2).T
        self._loads = np.unique(self._owners)
        self._pv = np.array([place[dss.CktElement.Name().lower()] for _ in dss.PVsystems], dtype=int)
        self._windings = {
            dss.RegControls.Transformer(): dss.RegControls.TapWinding() for _ in dss.RegControls
        }
        self._positions = self._read_positions()
        self._extremes_pu = (np.inf, -np.inf)

    def load_voltages_pu(self) -> np.ndarray:
        return np.asarray(self._engine.arrays.AllBusVmagPu[self._nodes])

    def add(self, converged: bool, *, anything_moved: bool = True) -> None:
        engine, score = self._engine, self.score
        hours = engine.step_s / 3600
        # What OpenDSS calls an element's losses is all the power that it takes, a load's too.
        taken_kw = engine.arrays.AllElementLosses[::2]
        # A load on an island of the model has a voltage of 0, or of NaN, and takes nothing.
        taken_kw[np.isnan(taken_kw)] = 0.0
        voltages_pu = self.load_voltages_pu()
        live_pu = voltages_pu[voltages_pu > _DEAD_PU]
        lowest, highest = live_pu.min(initial=np.inf), live_pu.max(initial=-np.inf)
        low, high = self._limits_pu
        if lowest < low or highest > high:
            outside = np.unique(self._owners[(voltages_pu < low) | (voltages_pu > high)])
            score.out_of_band_kwh += taken_kw[outside].sum() * hours
        score.unconverged_steps += not converged
        score.loss_kwh += engine.dss.Circuit.Losses()[0] / 1e3 * hours
        score.load_kwh += taken_kw[self._loads].sum() * hours
        score.pv_kwh -= taken_kw[self._pv].sum() * hours
        if anything_moved:
            (taps, banks), self._positions = self._positions, self._read_positions()
            score.tap_operations += sum(
                round(abs(a - b)) for a, b in zip(taps, self._positions[0], strict=True)
            )
            score.capacitor_operations += sum(
                abs(a - b) for a, b in zip(banks, self._positions[1], strict=True)
            )
        self._extremes_pu = (min(self._extremes_pu[0], lowest), max(self._extremes_pu[1], highest))
        if engine.elapsed_s >= (len(self.trace) + 1) * _TRACE_EVERY_S:
            low_pct, high_pct = (100 * float(each) for each in self._extremes_pu)
            totals = (score.operations, float(score.loss_kwh), float(score.out_of_band_kwh))
            self.trace.append(Moment(engine.elapsed_s / 3600, low_pct, high_pct, *totals))
            self._extremes_pu = (np.inf, -np.inf)

    def _read_positions(self) -> tuple[list[float], list[int]]:
        dss, taps = self._engine.dss, []
        unit = dss.Transformers
        for name, winding in self._windings.items():
            unit.Name(name)
            unit.Wdg(winding)
            taps.append(unit.Tap() * unit.NumTaps() / ((unit.MaxTap() - unit.MinTap()) or 1.0))
        return taps, [sum(dss.Capacitors.States()) for _ in dss.Capacitors]


def score_own_controls(
    circuit: Path,
    step_s: float,
    *,
    limits_pct: tuple[float, float] = (95.0, 105.0),
    widen: float = 1.0,
    volt_var: bool = False,
    progress: Callable[[float], None] = lambda _: None,
) -> Scorer | None:
    """A day under the circuit's own controls, or None if with local volt-var they do not settle."""
    engine = Engine(circuit, step_s)
    dss = engine.dss
    for _ in dss.RegControls:
        dss.RegControls.ForwardBand(dss.RegControls.ForwardBand() * widen)
    if volt_var and dss.PVsystems.Count():
        for command in _VOLT_VAR:
            engine.run(command)
    engine.start(own_controls=True)
    scorer = Scorer(engine, limits_pct)
    while engine.elapsed_s + step_s <= DAY_S + 1e-6:
        unsettled = engine.unsettled_steps
        scorer.add(engine.step() and engine.unsettled_steps == unsettled)
        if volt_var and engine.unsettled_steps > _MOST_UNSETTLED_STEPS:
            return None
        progress(engine.elapsed_s / DAY_S)
    return scorer
