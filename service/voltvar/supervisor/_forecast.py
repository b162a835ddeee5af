"""What may come next, from the supervisor's own history alone. With none, things stay as they are."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from voltvar.grid.network import Floats

_DAY_S = 86400.0
_KEPT_EVERY_S = 20.0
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
        self._day: deque[tuple[float, float, float, float]] = deque()
        self._weather: deque[tuple[float, Floats]] = deque()
        self._now = (0.0, 0.0, 1.0, 0.0)
        self._sun_kw: Floats = np.zeros(0)
        self._recent: Floats = np.zeros((0, 4))

    def remember(self, now_s: float, load_kw: float, source_pu: float, sun_kw: Floats) -> None:
        self._now, self._sun_kw = (now_s, load_kw, source_pu, float(sun_kw.sum())), sun_kw
        if not self._day or now_s - self._day[-1][0] >= _KEPT_EVERY_S:
            self._day.append(self._now)
            self._weather.append((now_s, sun_kw))
        while self._day[0][0] < now_s - _DAY_S - _TREND_SPAN_S:
            self._day.popleft()
        while self._weather[0][0] < now_s - _WEATHER_SPAN_S:
            self._weather.popleft()
        recent = np.array([self._day[-back] for back in range(len(self._weather), 0, -1)])
        self._recent = recent[recent[:, 0] >= now_s - _TREND_SPAN_S]

    def forecast(self) -> Forecast:
        suns = np.array([sun for _, sun in self._weather] + [self._sun_kw])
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
        near, source_pu = 1 - _AHEAD_CHANCE, self._now[2]
        ahead = self.ahead(_AHEAD_S, _AHEAD_CHANCE)
        scenarios = (
            Scenario(near * (1 - dark_chance - bright_chance), 1.0, source_pu, self._sun_kw),
            Scenario(near * dark_chance, 1.0, source_pu, dark),
            Scenario(near * bright_chance, 1.0, source_pu, bright),
            ahead,
        )
        return Forecast(scenarios, variability)

    def ahead(self, ahead_s: float, chance: float = 1.0) -> Scenario:
        """The recent trend, fading; and once there is a yesterday, half of that and half of what it did."""
        now_s, load_kw, source_pu, _ = self._now
        recent, change = self._recent, np.zeros(3)
        suns = np.array([sun for _, sun in self._weather])
        if len(recent) and now_s - recent[0, 0] >= _LEAST_TREND_SPAN_S:
            times_s = recent[:, 0] - recent[:, 0].mean()
            rates = times_s @ recent[:, 1:] / max(times_s @ times_s, 1.0)
            change = rates * _TREND_FADES_S * (1 - np.exp(-ahead_s / _TREND_FADES_S))
            # The sun's trend counts only as far as a straight line explains it, and starts from that line.
            explained = rates[2] ** 2 * (times_s @ times_s) / (len(recent) * recent[:, 3].var() + 1e-9)
            change[2] = explained**2 * (change[2] + rates[2] * (now_s - self._weather[0][0]) / 2)
        if self._day[0][0] <= now_s - _DAY_S:
            day = np.array(self._day)
            for column in (1, 2):
                then, later = np.interp([now_s - _DAY_S, now_s - _DAY_S + ahead_s], day[:, 0], day[:, column])
                change[column - 1] = (change[column - 1] + later - then) / 2
        mean_kw = suns.mean(axis=0)
        sun_kw = mean_kw * max(1 + change[2] / max(mean_kw.sum(), 1e-9), 0.0)
        ratio = float(np.clip(1 + change[0] / max(abs(load_kw), 1e-9), 0.5, 1.5))
        return Scenario(chance, ratio, source_pu + float(change[1]), sun_kw, ahead_s)
