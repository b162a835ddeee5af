"""A seeded day of sun and passing clouds."""

import numpy as np
from numpy.typing import NDArray

_SUNRISE_H, _SUNSET_H = 6.0, 19.0
_EDGE_S = 20.0


def cloudy_day(seed: int, step_s: float, cover: float = 0.3, cloud_s: float = 90.0) -> NDArray[np.float64]:
    """PV output over its peak. Clouds last `cloud_s` on average, and shade the share `cover` of the day."""
    random = np.random.default_rng(seed)
    times_s = np.arange(1, round(86400 / step_s) + 1) * step_s
    daylight = np.clip((times_s / 3600 - _SUNRISE_H) / (_SUNSET_H - _SUNRISE_H), 0, 1)
    shade, start_s = np.zeros(len(times_s)), 0.0
    while cover > 0 and start_s < 86400:
        start_s += random.exponential(cloud_s * (1 - cover) / cover)
        end_s = start_s + random.exponential(cloud_s)
        inside = np.clip(np.minimum(times_s - start_s, end_s - times_s) / _EDGE_S + 0.5, 0, 1)
        shade, start_s = np.maximum(shade, inside * random.uniform(0.4, 0.8)), end_s
    return np.asarray(np.sin(np.pi * daylight) ** 1.3 * (1 - shade))
