"""Tune on the minute readings of a 10 s day, then run the daemon's relay on the 10 s day itself.

usage: python benchmarks/tuning_accuracy.py [--days FOLDER] [--every-offset] [--means]
"""

import argparse
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from voltvar.control.settings import relay_settings
from voltvar.optimize.tuning.draws import Draws, Sampling
from voltvar.optimize.tuning.history import at_transformer, read_history
from voltvar.optimize.tuning.judge import judge
from voltvar.optimize.tuning.search import tune
from voltvar.site.load import load_site

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests"))

from support.tuning import cloudy_day, true_operations, write_history  # noqa: E402

PV_MW = (0, 4, 8, 12, 16)
BUDGETS = (15, 20, 30, 50)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=Path, default=ROOT.parent / "shared" / "days")
    parser.add_argument(
        "--every-offset", action="store_true", help="thin from each of a minute's six readings"
    )
    parser.add_argument("--means", action="store_true", help="tune on each minute's mean, not a spot value")
    arguments = parser.parse_args()
    site = load_site(ROOT / "config" / "sites" / "north.yaml")
    unit = site.tap_changers[0]
    results = []
    print("offset_s  PV_MW  budget  predicted  p95  true  published  close  in_budget")
    for offset, pv_mw in product(range(6 if arguments.every_offset else 1), PV_MW):
        day = cloudy_day(arguments.days, 1000 * pv_mw)
        minutes = (
            np.roll(day, -offset, axis=0).reshape(-1, 6, 3).mean(axis=1)
            if arguments.means
            else day[offset::6]
        )
        with tempfile.TemporaryDirectory() as folder:
            history = read_history(
                write_history(Path(folder) / "history.csv", minutes), means=arguments.means
            )
        readings, drive, _ = at_transformer(history, unit)
        draws, published = Draws(readings, drive), Draws(readings, drive, Sampling("published"))
        for budget in BUDGETS:
            chosen = tune(draws, relay_settings(site, unit), budget).chosen
            true = true_operations(unit, chosen.settings, day)
            close, within = abs(chosen.mean_operations - true) <= max(3, 0.25 * true), true <= budget
            other = judge(published, [chosen.settings], 100)[0].mean_operations
            results.append((close, within, abs(other - true) <= max(3, 0.25 * true)))
            print(
                f"{10 * offset:8}{pv_mw:7}{budget:8}{chosen.mean_operations:11.1f}{chosen.p95_operations:5}"
                f"{true:6}{other:11.1f}{close!s:>7}{within!s:>11}",
                flush=True,
            )
    close, within, other = map(sum, zip(*results, strict=True))
    print(f"of {len(results)}: {close} close (within 25% or 3), {within} in budget; published: {other} close")


if __name__ == "__main__":
    main()
