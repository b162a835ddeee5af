"""Trials with a known saving, on a made-up load or on a real feeder's."""

import gzip

import numpy as np

START = np.datetime64("2017-01-01T00:00")


def real_load_kw(shared):
    """The hourly sum of a real feeder's smart meters."""
    with gzip.open(shared / "weeks" / "p_kw.csv.gz", "rt") as file:
        return np.loadtxt(file, delimiter=",", skiprows=1).sum(axis=1)


def made_up_load_kw(random, days):
    wander = np.zeros(24 * days)
    for hour in range(1, len(wander)):
        wander[hour] = 0.95 * wander[hour - 1] + random.normal(0, 0.015)
    return 2000 * (1 + 0.3 * np.sin(2 * np.pi * (np.arange(24 * days) - 12) / 24)) * np.exp(wander)


def trial(random, load_kw, saving_pct, *, block_h=4, first_hour=0, rows_per_hour=1, reduction_pct=3.0):
    """Columns by name. Half of the blocks are on, in random order."""
    rows = len(load_kw) * rows_per_hour
    on = random.permutation(np.arange(-(-len(load_kw) // block_h)) % 2).repeat(block_h * rows_per_hour)[:rows]
    hours = np.arange(rows) / rows_per_hour
    return {
        "time": START + (60 * (first_hour + hours)).round().astype("m8[m]"),
        "p_kw": np.interp(hours, np.arange(len(load_kw)), load_kw) * (1 - on * saving_pct / 100),
        "v_pct": 103 * (1 - on * reduction_pct / 100) + random.normal(0, 0.2, rows),
        "on": on,
    }


def write(path, columns):
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    path.write_text("\n".join([",".join(columns), *rows]) + "\n")
    return path


def coverage(random, load_kw, measure, stretches, block_h=4):
    """Over stretches of 60 days, a quarter with no saving: how many intervals held it, and their reach."""
    held, widths_pct = 0, []
    for stretch in range(stretches):
        first = 24 * random.integers(len(load_kw) // 24 - 59)
        truth_pct = random.uniform(0.5, 4) if stretch % 4 else 0.0
        columns = trial(random, load_kw[first : first + 1440], truth_pct, block_h=block_h, first_hour=first)
        result = measure(columns)
        held += result.interval_pct[0] <= truth_pct <= result.interval_pct[1]
        widths_pct.append(np.abs(np.array(result.interval_pct) - result.energy_saved_pct).max())
    return held, widths_pct
