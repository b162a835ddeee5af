"""Time 48 load levels against OpenDSS, from 123 to 8500 nodes. Times are CPU times, the best of 7.

usage: python benchmarks/power_flow.py [--circuits FOLDER]

Both hold the devices where the snapshot leaves them, and both start with the matrix factorised. OpenDSS
starts each level from the one before, and is not charged for handing over its voltages.
"""

import argparse
import os
import sys
import time
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from voltvar.grid.day import at_load_levels
from voltvar.grid.flow import PowerFlow
from voltvar.grid.read import read_network

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests"))

from support.circuits import PUBLIC, opendss_snapshot  # noqa: E402

LEVELS = np.linspace(0.3, 1.0, 48)
TARGET = 3


def best_ms(*runs):
    """The runs take turns, so that other work on the machine weighs on each alike."""
    times = []
    for run in runs * 7:
        began = time.process_time()
        run()
        times.append(time.process_time() - began)
    return np.reshape(times, (7, len(runs))).min(axis=0) * 1e3


def measure(name, path):
    network, dss = read_network(path), opendss_snapshot(path)
    flow, batch = PowerFlow(network), at_load_levels(network, LEVELS)
    true, now = flow.solve(batch, tolerance_pu=1e-9).magnitudes_pu, flow.solve(network.start)

    def in_opendss(keep=None):
        for level in LEVELS:
            dss.Solution.LoadMult(level)
            dss.Solution.Solve()
            if keep is not None:
                keep.append(dss.Circuit.AllBusMagPu())

    nearby = replace(network.start, load_scale=network.start.load_scale * 0.98)
    warm, slopes = best_ms(lambda: flow.solve(nearby, now), lambda: flow.linearize(now).loss_curvature)
    ratios = []
    for tolerance in (1e-4, 1e-6):
        dss.Solution.Convergence(tolerance)
        in_opendss(voltages := [])
        errors = [
            np.abs(each - true).max()
            for each in (flow.solve(batch, None, tolerance).magnitudes_pu, np.transpose(voltages))
        ]
        ours, theirs = best_ms(lambda tolerance=tolerance: flow.solve(batch, None, tolerance), in_opendss)
        ratios.append(theirs / ours)
        print(
            f"{name:12}{len(network.node_names):6}{tolerance:10.0e}{ours:9.1f}{theirs:11.1f}"
            f"{theirs / ours:7.1f}{errors[0]:10.0e}{errors[1]:12.0e}{warm:9.2f}{slopes:13.1f}"
        )
    return min(ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--circuits", type=Path, default=ROOT.parent / "shared" / "circuits")
    folder = parser.parse_args().circuits
    print(
        "circuit      nodes tolerance  ours_ms opendss_ms  ratio our_error their_error  warm_ms linearize_ms"
    )
    ratios = {
        name: measure(name, folder / PUBLIC[name]) for name in ("ieee123", "european_lv", "j1", "ieee8500")
    }
    met = ratios["ieee8500"] >= TARGET
    print(
        f"IEEE 8500: {ratios['ieee8500']:.1f} times as fast, at least {TARGET}: {'met' if met else 'missed'}"
    )
    return not met


if __name__ == "__main__":
    sys.exit(main())
