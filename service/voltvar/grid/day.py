"""The operating points of a day, from a network's own shapes or from a list of load levels."""

from dataclasses import replace
from functools import cache

import numpy as np

from voltvar.grid.network import Floats, Network, OperatingPoint, Shape


def period_means(shape: Shape, periods: int, first_day: int = 0, days: int = 1) -> tuple[Floats, Floats]:
    """Return the means of a shape's P and Q over each of `periods` equal parts of some days."""
    knots = np.concatenate([[0.0], shape.hours])
    repeats, within = np.divmod(24 * np.linspace(first_day, first_day + days, periods + 1), knots[-1])

    def means(values: Floats) -> Floats:
        area = np.concatenate([[0.0], np.cumsum(values * np.diff(knots))])
        return np.asarray(
            np.diff(repeats * area[-1] + np.interp(within, knots, area)) * periods / (24 * days)
        )

    return means(shape.p), means(shape.q)


def at_load_levels(network: Network, levels: Floats) -> OperatingPoint:
    """Return `network.start` as a batch, with every load but the fixed ones at each level (1 is nominal)."""
    fixed = np.array([load.fixed for load in network.loads], dtype=bool)
    return replace(network.start, load_scale=np.where(fixed[:, None], 1.0, np.asarray(levels, dtype=float)))


def daily_points(network: Network, periods: int = 24) -> OperatingPoint:
    """Return a batch with a column for each period, from the daily shapes. What has no shape is constant.

    `generator_kw` is the available power, and the devices stand as in `network.start`.
    """
    means = cache(lambda shape: period_means(shape, periods))
    p_scale, q_scale = np.ones((2, len(network.loads), periods))
    for index, load in enumerate(network.loads):
        if load.daily is None or load.fixed:
            continue
        p, q = means(load.daily)
        if load.daily.actual:
            p = p / load.kw if load.kw else np.zeros(periods)
            q = q / load.kvar if load.kvar and q.any() else p
        p_scale[index], q_scale[index] = p, q
    available = [
        means(generator.daily)[0] if generator.daily else np.full(periods, generator.available_kw)
        for generator in network.generators
    ]
    grid = network.sources[0].daily
    return replace(
        network.start,
        load_scale=p_scale,
        load_kvar_scale=None if np.array_equal(p_scale, q_scale) else q_scale,
        generator_kw=np.reshape(available, (-1, periods)),
        source_pu=network.start.source_pu * (means(grid)[0] if grid else np.ones(periods)),
    )
