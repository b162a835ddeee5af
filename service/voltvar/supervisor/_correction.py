"""The model's voltages corrected by the meters, each with its uncertainty, and all that is learnt for that.

A customer's variance is the sum of what the meters cannot see (`_kriging`), of the forecast errors of the
bellwethers that it leans on (`_bellwethers`), and of its own recent changes between two plans.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from voltvar.control.signals import Reading
from voltvar.grid.flow import Solution
from voltvar.grid.model_error import ModelError, places
from voltvar.grid.network import Floats, Indices, Mask
from voltvar.supervisor._bellwethers import STATISTICS, History, LearntDrops
from voltvar.supervisor._kriging import PARTS, PRIOR_FREEDOM, Gains, Kriging, Weights
from voltvar.supervisor._measurements import channels_of
from voltvar.supervisor._odd_meters import MeterScreen, Screening, oddness
from voltvar.supervisor.site_model import SiteModel

LIVE_PU = 0.5

_MEMORY_S = 2 * 86400.0
_LEARNS_EVERY_S = 300.0
_WEIGHS_EVERY_S = 7200.0
_RECENT_S = 3600.0
_RECENT_MOVES_S = 1200.0
_FIRST_MOVE_PU = 0.001
_LEAST_LOAD = 0.05
# A meter's residuals over two days are worth about this many independent ones, as much of them persists.
_SAMPLES_IN_MEMORY = 3.0
# The recent size of the residuals counts for half where this many meters show it.
_METERS_FOR_HALF = 8.0
# A calm hour at the meters says little of the other customers, so it narrows their variance only this far.
_LEAST_RECENT = 0.8
# Real errors have longer tails than a normal distribution, and it is the tails that put a customer outside.
_TAILS = 1.3
_MOST_LIVE_CHANNELS = 240
_KEPT_SETS = 2
_LONGEST_GAP_PERIODS = 4


@dataclass(frozen=True, eq=False)
class CustomerEstimate:
    """Each array has a row for each of `network.customers`."""

    voltage_pu: Floats
    bias_pu: Floats
    """What to add to the model's voltage."""
    sigma_below_pu: Floats
    sigma_above_pu: Floats
    """The standard deviation of the true voltage about the estimate until the next plan, on each side."""
    at_risk_kw: Floats
    """What the row's whole load is likely to be drawing if its voltage turns out low."""
    watched: Mask
    """Whether it is fed."""


@dataclass(frozen=True, eq=False)
class _InUse:
    """All that depends on which channels are in use: the live ones, then the bellwethers'."""

    channels: Indices
    load: float
    gains: Gains
    weights: Weights
    to_bellwethers: Floats
    """From the live channels to every bellwether's."""
    unexplained: Floats
    """The variance that those leave at each."""
    parts: Floats
    precision: Floats
    leaving_out: tuple[Floats, Floats]


class Correction:
    def __init__(self, model: SiteModel) -> None:
        assert model.site.supervisor is not None
        self._model, self._settings = model, model.site.supervisor
        channels = self._channels = channels_of(model)
        rows = model.network.customers
        self._customers = places(model.network, rows.highs, rows.lows)
        self._specs = {spec.id: spec for spec in model.site.bellwethers}
        self._slow = np.arange(channels.live, len(channels.keys))
        self._drops = LearntDrops(np.array([self._specs[channels.keys[c][0]].interval_s for c in self._slow]))
        span_s = max((spec.stale_after_s + spec.interval_s for spec in self._specs.values()), default=0.0)
        self._history = History(span_s, _LONGEST_GAP_PERIODS * self._settings.period_s)
        self._screening = Screening({})
        self._odd_bellwethers: dict[str, str] = {}
        self._sets: dict[bytes, _InUse] = {}
        self._last_s = self._learnt_s = self._weighed_s = -math.inf
        self._anchor: tuple[float, Indices, Floats, Floats] | None = None
        self.used: Indices = np.zeros(0, dtype=np.intp)
        self.residuals_pu: Floats = np.zeros(0)
        """The live channels that passed the last screening, and their readings less the model's."""

        self._means, self._heard_s = np.zeros((2, channels.live))
        self._age_s, self._peak_level = 0.0, 0.0
        self._theta = np.ones(PARTS)
        self._squares, self._freedom = np.zeros((2, PARTS))
        self._recent = np.ones(2)
        """The recent variance of the residuals below and above, over what `theta` gives."""
        self._moves = np.full((2, len(rows.highs)), _FIRST_MOVE_PU**2)
        """The mean square of each customer's own change between two plans: lately, and over days."""

    @property
    def odd_meters(self) -> dict[str, str]:
        return self._screening.odd | self._odd_bellwethers

    def lay_out(self, error: ModelError, estimated: Floats) -> None:
        """`estimated` is nodes by what the fit only estimates, each at one standard deviation."""
        channels = self._channels
        self._kriging = Kriging(error, channels.places, channels.meter, self._customers, estimated)
        self._screen = MeterScreen(channels, self._kriging, self._settings.max_disagreement_pct / 100)
        self._drops.modelled_drop_pu = (channels.places @ error.service_drop_pu)[self._slow]
        self._sets, self._anchor = {}, None

    def screen(self, heard: Indices, measured_pu: Floats, modelled_pu: Floats, level: float) -> Screening:
        """Judge the live meters, and choose the channels that will correct the model."""
        fed = np.flatnonzero(np.maximum(measured_pu, modelled_pu) > LIVE_PU)
        fed = fed[np.argsort(heard[fed])[:_MOST_LIVE_CHANNELS]]
        used, residuals_pu = heard[fed], (measured_pu - modelled_pu)[fed]
        if not len(used):
            self._screening = Screening({}, "no meter shows a voltage")
        else:
            load = self._load(level)
            self._screening = self._screen.judge(used, residuals_pu, self._screening, self._theta, load)
        if odd := self._screening.odd:
            kept = [self._channels.keys[channel][0] not in odd for channel in used]
            used, residuals_pu = used[kept], residuals_pu[kept]
        self.used, self.residuals_pu = used, residuals_pu
        return self._screening

    def correct(
        self,
        now_s: float,
        solution: Solution,
        level: float,
        bellwethers: Sequence[tuple[str, Reading]],
        fitted_pu: tuple[Floats, Floats],
    ) -> tuple[Floats, CustomerEstimate]:
        """Follows `screen`. Returns each node's bias, and the customers.

        `fitted_pu` is the customers' slopes with respect to the fit's unknowns, and those unknowns.
        """
        live, residuals_pu, trusted = self.used, self.residuals_pu, self._screening.disagreement is None
        passed_s = min(now_s - self._last_s, _LONGEST_GAP_PERIODS * self._settings.period_s) * trusted
        self._last_s, self._age_s = now_s, self._age_s + passed_s
        self._peak_level = max(abs(level), self._peak_level * math.exp(-passed_s / _MEMORY_S))
        load = self._load(level)
        self._heard_s[live] = np.minimum(self._heard_s[live] + passed_s, _MEMORY_S)
        self._means[live] += (
            passed_s / np.maximum(self._heard_s[live], 1e-9) * (residuals_pu - self._means[live])
        )

        known = self._drops.known(now_s)
        if self._odd_bellwethers:
            known &= [self._channels.keys[channel][0] not in self._odd_bellwethers for channel in self._slow]
        use = self._in_use(now_s, live, known, load)
        from_live_pu = use.to_bellwethers @ (residuals_pu - self._means[live])
        drops_pu, drop_variance = self._drops.forecast(now_s, level, use.unexplained)
        errors_pu = np.concatenate([residuals_pu, (from_live_pu + drops_pu)[known]]) - use.gains.values
        bias_pu = use.weights.to_nodes @ errors_pu
        own_bias_pu = self._customers @ bias_pu
        if trusted:
            self._follow_moves(now_s, use, np.concatenate([residuals_pu, from_live_pu[known]]), *fitted_pu)
            if now_s - self._learnt_s >= _LEARNS_EVERY_S:
                last_pu = (from_live_pu + self._drops.table["last"])[known]
                self._learn(now_s, use, np.concatenate([residuals_pu, last_pu]) - use.gains.values, load)
            if self._specs:
                expected_pu = self._channels.modelled_pu(solution)[self._slow] + from_live_pu
                self._history.add(now_s, np.concatenate([expected_pu, drops_pu, [level]]))
                self._hear(bellwethers, use)

        weights, voltage_pu = use.weights, solution.customer_pu + own_bias_pu
        variance = weights.fixed_variance + weights.squared[:, len(live) :] @ drop_variance[known]
        variance += (self._moves[0] + self._moves[1]) / 2
        below_pu, above_pu = _TAILS * np.sqrt(
            variance + np.outer(self._recent * load**2, weights.load_variance)
        )
        extra_kw = weights.own_load_kw_per_pu * np.maximum(2 * below_pu - own_bias_pu, 0)
        at_risk_kw = abs(solution.load_kw)[solution.network.customers.owners] + extra_kw
        watched = solution.customer_pu > LIVE_PU
        return bias_pu, CustomerEstimate(voltage_pu, own_bias_pu, below_pu, above_pu, at_risk_kw, watched)

    def save(self) -> dict[str, Any]:
        """Times are kept as ages, since the clock starts anew."""
        names = self._names()
        drops = self._drops.table.copy()
        drops["last_s"] -= self._last_s
        live = np.stack([self._means, self._heard_s], axis=1).tolist()
        return {
            "age_s": self._age_s,
            "peak_level": self._peak_level,
            "variances": [each.tolist() for each in (self._theta, self._squares, self._freedom)],
            "moves": float(self._moves[1].mean()) if self._moves.size else 0.0,
            "meters": dict(zip(names, live, strict=False)),
            "bellwethers": dict(zip(names[len(live) :], drops.tolist(), strict=True)),
        }

    def restore(self, saved: dict[str, Any], saved_s: float) -> None:
        """A meter that is new, or has been moved, starts with nothing."""
        self._age_s, self._peak_level = float(saved["age_s"]), float(saved["peak_level"])
        self._theta, self._squares, self._freedom = np.array(saved["variances"], dtype=float).reshape(
            3, PARTS
        )
        self._moves[:] = float(saved["moves"])
        for channel, name in enumerate(self._names()):
            if channel < self._channels.live:
                self._means[channel], self._heard_s[channel] = saved["meters"].get(name, (0.0, 0.0))
            elif name in saved["bellwethers"]:
                statistics = dict(zip(STATISTICS, saved["bellwethers"][name], strict=True))
                statistics["last_s"] += saved_s
                self._drops.restore(channel - self._channels.live, list(statistics.values()))

    def _names(self) -> list[str]:
        channels, nodes = self._channels, self._model.network.node_names
        return [
            f"{name} {phase} {nodes[node]}"
            for (name, phase), node in zip(channels.keys, channels.highs, strict=True)
        ]

    def _load(self, level: float) -> float:
        """How large the loads are. Unknown PV hides some load, so the recent peak counts for half."""
        return max((abs(level) + max(self._peak_level, abs(level))) / 2, _LEAST_LOAD)

    def _in_use(self, now_s: float, live: Indices, known: Mask, load: float) -> _InUse:
        if now_s - self._weighed_s >= min(max(self._age_s / 2, _LEARNS_EVERY_S), _WEIGHS_EVERY_S):
            self._weighed_s, self._sets = now_s, {}
            samples = min(1 + self._age_s / 43200, _SAMPLES_IN_MEMORY)
            self._theta = (samples * self._squares + PRIOR_FREEDOM) / (
                samples * self._freedom + PRIOR_FREEDOM
            )
            self._screen.forget()
        used = np.concatenate([live, self._slow[known]])
        if (key := used.tobytes()) not in self._sets:
            if len(self._sets) >= _KEPT_SETS:
                self._sets = {}
            self._sets[key] = self._weigh(used, len(live), load)
        return self._sets[key]

    def _weigh(self, used: Indices, live: int, load: float) -> _InUse:
        kriging, theta = self._kriging, self._theta
        means = np.concatenate([self._means, self._drops.table["mean"]])[used]
        gains = kriging.gains(used, means, theta, load)
        joint = kriging.covariance(np.concatenate([used[:live], self._slow]), theta, load)
        to_bellwethers = np.linalg.solve(joint[:live, :live], joint[:live, live:]).T
        unexplained = np.diag(joint)[live:] - (to_bellwethers * joint[live:, :live]).sum(axis=1)
        covariance = kriging.covariance(used, theta, load)
        return _InUse(
            used,
            load,
            gains,
            kriging.weights(used, theta, load, gains, self._model.network.customers.owners),
            np.asarray(to_bellwethers, dtype=float),
            np.maximum(unexplained, 0),
            kriging.parts(used, theta, load),
            np.asarray(np.linalg.inv(covariance), dtype=float),
            kriging.leaving_out(used, covariance),
        )

    def _learn(self, now_s: float, use: _InUse, errors_pu: Floats, load: float) -> None:
        """One step of MacKay's update, in which a gain that is uncertain may as well be the model's error."""
        passed_s = min(now_s - self._learnt_s, 2 * max(_LEARNS_EVERY_S, self._settings.period_s))
        self._learnt_s, ratio = now_s, use.load / load
        pulls = use.precision @ errors_pu * ratio
        doubt = use.precision @ use.gains.covariance @ use.precision
        squares = self._theta * np.tensordot(use.parts, np.outer(pulls, pulls) + doubt)
        rate = min(passed_s / min(self._age_s + 1e-9, _MEMORY_S), 1.0)
        self._squares += rate * (squares - self._squares)
        self._freedom += rate * (np.tensordot(use.parts, use.precision) - self._freedom)

        leaving_out, sigma_pu = use.leaving_out
        if len(errors_pu):
            scores = leaving_out @ errors_pu * ratio / sigma_pu
            sides = 2 * np.array([np.mean(np.minimum(scores, 0) ** 2), np.mean(np.maximum(scores, 0) ** 2)])
            meters = len(set(self._channels.meter[use.channels].tolist())) - 1
            sides = (meters * sides + _METERS_FOR_HALF) / (meters + _METERS_FOR_HALF)
            self._recent += min(passed_s / _RECENT_S, 1.0) * (np.maximum(sides, _LEAST_RECENT) - self._recent)

    def _follow_moves(
        self, now_s: float, use: _InUse, live_pu: Floats, slopes_pu: Floats, unknowns: Floats
    ) -> None:
        """Only what the live meters show counts: a command is no surprise, a late reading no change."""
        period_s = self._settings.period_s
        if self._anchor and np.array_equal(self._anchor[1], use.channels):
            then_s, _, then_pu, then_unknowns = self._anchor
            if (passed_s := now_s - then_s) < 0.9 * period_s:
                return
            if passed_s <= _LONGEST_GAP_PERIODS * period_s:
                moved_pu = slopes_pu @ (unknowns - then_unknowns) + use.weights.to_customers @ (
                    live_pu - then_pu
                )
                spans_s = np.minimum([[_RECENT_MOVES_S], [_MEMORY_S]], self._age_s + _RECENT_MOVES_S / 2)
                self._moves += (
                    passed_s / (passed_s + spans_s) * (moved_pu**2 * period_s / passed_s - self._moves)
                )
        self._anchor = (now_s, use.channels, live_pu, unknowns)

    def _hear(self, readings: Sequence[tuple[str, Reading]], use: _InUse) -> None:
        windows: dict[tuple[float, float], list[tuple[str, Reading]]] = defaultdict(list)
        for name, reading in readings:
            if spec := self._specs.get(name):
                start_s = round(reading.at_s) - spec.interval_s * (spec.stamped == "end")
                windows[start_s, start_s + spec.interval_s].append((name, reading))
        for (start_s, end_s), heard in sorted(windows.items(), key=lambda each: each[0]):
            if (means := self._history.mean(start_s, end_s)) is None:
                continue
            (expected_pu, drops_pu), middle_s = means[:-1].reshape(2, -1), (start_s + end_s) / 2
            taken: dict[int, float] = {}
            for name, reading in heard:
                span, values_pct = self._channels.read(name, reading)
                own = np.array(span) - self._channels.live
                residuals_pu = np.array(values_pct) / 100 - expected_pu[own]
                table = self._drops.table
                if expected_pu[own].min() < LIVE_PU or (
                    table["readings"][own[0]] and table["last_s"][own[0]] >= middle_s
                ):
                    continue
                allowance_pu = self._screen.allowance_pu(self._slow[own], np.sqrt(use.unexplained[own]))
                if (abs(residuals_pu) > allowance_pu).any():
                    self._odd_bellwethers[name] = oddness(residuals_pu[np.argmax(abs(residuals_pu))])
                else:
                    self._odd_bellwethers.pop(name, None)
                    taken.update(zip(own.tolist(), residuals_pu.tolist(), strict=True))
            if taken:
                own, residuals_pu = np.array(list(taken)), np.array(list(taken.values()))
                self._drops.learn(own, middle_s, means[-1], residuals_pu, residuals_pu - drops_pu[own])
