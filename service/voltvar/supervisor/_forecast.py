"""What may come next, from the supervisor's own history alone. With none, things stay as they are.

    change after t = trend * T * (1 - exp(-t / T))

The trend is the slope of the last half hour, and fades with `T`. Once there is a yesterday, the change is the
mean of that and of what happened at the same time then.
"""

from bisect import bisect
from dataclasses import dataclass

import numpy as np

from voltvar.grid.network import Floats

_DAY_S = 86400.0
_KEPT_EVERY_S = 20.0
_YESTERDAY_EVERY_S = 300.0
_TREND_SPAN_S = 1800.0
_LEAST_TREND_SPAN_S = 600.0
# A trend fades with this time constant, so that a ramp is never carried far.
_TREND_FADES_S = 3600.0
_WEATHER_SPAN_S = 2400.0
# Even under a clear sky the first cloud is allowed for: how deep, and how likely.
_CLOUD_SUN = 0.3
_LEAST_CLOUD_CHANCE = 0.005
_AHEAD_S = 1800.0
_AHEAD_CHANCE = 0.25


@dataclass(frozen=True, eq=False)
class Scenario:
    chance: float
    load_ratio: float
    """To the present load."""
    source_pu: float
    sun_kw: Floats
    """What each PV unit could give."""
    ahead_s: float = 0.0


@dataclass(frozen=True, eq=False)
class Forecast:
    """The scenarios begin with the present, the darkest sky and the brightest."""

    scenarios: tuple[Scenario, ...]
    variability: float
    """The mean square of the sun's recent changes, as a share of the square of its range: 0 to 1."""


class Forecaster:
    def __init__(self) -> None:
        self._day: list[tuple[float, float, float]] = []
        """The time, the load and the supply voltage."""
        self._now: Floats = np.array([0.0, 0.0, 1.0, 0.0])
        """The same, then the sun in all, then each unit's."""
        self._weather: Floats = np.zeros((0, 4))

    def remember(self, now_s: float, load_kw: float, source_pu: float, sun_kw: Floats) -> None:
        self._now = np.concatenate([[now_s, load_kw, source_pu, sun_kw.sum()], sun_kw])
        weather = self._weather[self._weather[:, 0] >= now_s - _WEATHER_SPAN_S]
        if not len(weather):
            weather = self._now[None]
        elif now_s - weather[-1, 0] >= _KEPT_EVERY_S:
            weather = np.concatenate([weather, self._now[None]])
        self._weather = weather
        if not self._day or now_s - self._day[-1][0] >= _YESTERDAY_EVERY_S:
            self._day.append((now_s, load_kw, source_pu))
            del self._day[: bisect(self._day, (now_s - _DAY_S - _TREND_SPAN_S,))]

    def save(self) -> list[list[float]]:
        """The last day, with times as ages. The last minutes would be stale after a restart."""
        now_s = float(self._now[0])
        return [[round(at_s - now_s), round(kw, 2), round(pu, 5)] for at_s, kw, pu in self._day]

    def restore(self, saved: list[list[float]], saved_s: float) -> None:
        self._day = sorted((saved_s + at_s, float(kw), float(pu)) for at_s, kw, pu in saved)

    def forecast(self, with_ahead: bool = True) -> Forecast:
        sun_kw, source_pu = self._now[4:], float(self._now[2])
        ahead = (self.ahead(_AHEAD_S, _AHEAD_CHANCE),) if with_ahead else ()
        near = 1 - _AHEAD_CHANCE * with_ahead
        if not len(sun_kw):
            chances = near * np.array([1 - 2 * _LEAST_CLOUD_CHANCE, _LEAST_CLOUD_CHANCE, _LEAST_CLOUD_CHANCE])
            return Forecast(
                (*(Scenario(each, 1.0, source_pu, sun_kw) for each in chances.tolist()), *ahead), 0.0
            )
        suns = np.concatenate([self._weather[:, 4:], sun_kw[None]])
        totals = suns.sum(axis=1)
        # The sun's steady climb or fall is no weather: only what departs from a straight line is.
        rough = np.diff(totals, n=2) / 2 if len(totals) > 2 else np.zeros(1)
        bright = suns[np.argmax(totals)]
        dark = np.minimum(suns[np.argmin(totals)], _CLOUD_SUN * bright)
        depth_kw = float(bright.sum() - dark.sum()) + 1e-9
        variability = min(float(np.mean(rough**2)) / depth_kw**2, 1.0)
        unsettled = min(np.sqrt(variability) * 4, 1.0)
        share_dark = float(np.mean((bright.sum() - totals) / depth_kw))
        dark_chance = _LEAST_CLOUD_CHANCE + 0.8 * unsettled * share_dark
        bright_chance = _LEAST_CLOUD_CHANCE + 0.8 * unsettled * (1 - share_dark)
        scenarios = (
            Scenario(near * (1 - dark_chance - bright_chance), 1.0, source_pu, sun_kw),
            Scenario(near * dark_chance, 1.0, source_pu, dark),
            Scenario(near * bright_chance, 1.0, source_pu, bright),
            *ahead,
        )
        return Forecast(scenarios, variability)

    def ahead(self, ahead_s: float, chance: float = 1.0) -> Scenario:
        now_s, load_kw, source_pu = self._now[:3].tolist()
        weather, change = self._weather, np.zeros(3)
        recent = weather[weather[:, 0] >= now_s - _TREND_SPAN_S, :4]
        if len(recent) and now_s - recent[0, 0] >= _LEAST_TREND_SPAN_S:
            times_s = recent[:, 0] - recent[:, 0].mean()
            rates = times_s @ recent[:, 1:] / max(times_s @ times_s, 1.0)
            change = rates * _TREND_FADES_S * (1 - np.exp(-ahead_s / _TREND_FADES_S))
            # The sun's trend counts only as far as a straight line explains it, and starts from that line.
            explained = rates[2] ** 2 * (times_s @ times_s) / (len(recent) * recent[:, 3].var() + 1e-9)
            change[2] = explained**2 * (change[2] + rates[2] * (now_s - weather[0, 0]) / 2)
        if self._day[0][0] <= now_s - _DAY_S:
            change[:2] = (change[:2] + self._at(now_s - _DAY_S + ahead_s) - self._at(now_s - _DAY_S)) / 2
        mean_kw = weather[:, 4:].mean(axis=0)
        sun_kw = mean_kw * max(1 + change[2] / max(mean_kw.sum(), 1e-9), 0.0)
        ratio = float(np.clip(1 + change[0] / max(abs(load_kw), 1e-9), 0.5, 1.5))
        return Scenario(chance, ratio, source_pu + float(change[1]), sun_kw, ahead_s)

    def _at(self, time_s: float) -> Floats:
        after = min(max(bisect(self._day, (time_s,)), 1), len(self._day) - 1)
        first, second = np.array(self._day[after - 1 : after + 1])
        share = min((time_s - first[0]) / max(second[0] - first[0], 1.0), 1.0)
        return np.asarray((first + share * (second - first))[1:])
