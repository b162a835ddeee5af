"""Time the planner against SCIP, and show how its time and memory grow. Times are CPU times.

usage: python benchmarks/planning.py [--circuits FOLDER] [--skip-scip] [--skip-growth]

SCIP gets feeder136's peak hour alone, with the switches fixed where the day's plan has them. The planner gets
the whole day, and chooses the switches too.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import time
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from voltvar.optimize.schedule.fast import plan_fast
from voltvar.optimize.schedule.read import read_problem

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests"))

from support.circuits import PUBLIC  # noqa: E402

CASES = ROOT / "config" / "cases"
NO_LIMIT_S = 1e6


def timed(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def load_kernels():
    plan_fast(read_problem(CASES / "feeder14", 50))


def against_scip():
    from voltvar.optimize.schedule.exact import plan_exact

    day, day_s = timed(plan_fast, read_problem(CASES / "feeder136"), NO_LIMIT_S)
    peak = max(day.periods, key=lambda period: period.normal.load_kw.sum())
    problem = read_problem(CASES / "feeder136", 100)
    start = (None,) * problem.stepped + peak.setting[problem.stepped :]
    hour, hour_s = timed(plan_exact, replace(problem, start=start, switching=False), NO_LIMIT_S)
    assert hour.cone_slack_pct is not None, "SCIP found the peak hour infeasible"
    cost = day.loss_cost + 0.05 * day.moves
    print(f"feeder136, the day: {day_s:.1f} s, loss cost + 0.05 x {day.moves} moves = {cost:.2f}")
    print(
        f"SCIP, the peak hour: {hour_s:.1f} s, {hour.loss_kwh:.2f} kW lost "
        f"(the day's plan: {peak.normal.loss_kw:.2f})"
    )
    return verdict(
        f"time ratio {day_s / hour_s:.2f}, at most 0.5", day_s <= hour_s / 2 and not day.violations
    )


def plan_circuit(path):
    load_kernels()
    problem, read_s = timed(read_problem, path)
    plan, plan_s = timed(plan_fast, problem, NO_LIMIT_S)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    hours = len({violation.hour for violation in plan.violations})
    return (
        len(problem.network.node_names),
        problem.stepped,
        len(problem.network.generators),
        read_s,
        plan_s,
        peak_mb,
        hours,
    )


def growth(folder):
    print("circuit      nodes  devices  generators  read_s  plan_s  peak_mb  hours_out_of_limits")
    for name in ("ieee123", "european_lv", "j1", "ieee8500"):
        # A process for each, so that each peak is its own.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            row = pool.apply(plan_circuit, [folder / PUBLIC[name]])
        print("{:12}{:6}{:9}{:12}{:8.1f}{:8.1f}{:9.0f}{:21}".format(name, *row), flush=True)
    return verdict(f"IEEE 8500 in {row[5]:.0f} MB, under 1000", row[5] < 1000)


def verdict(text, met):
    print(f"{text}: {'met' if met else 'missed'}", flush=True)
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--circuits", type=Path, default=ROOT.parent / "shared" / "circuits")
    parser.add_argument("--skip-scip", action="store_true")
    parser.add_argument("--skip-growth", action="store_true")
    arguments = parser.parse_args()
    load_kernels()
    grew = arguments.skip_growth or growth(arguments.circuits)
    return not ((arguments.skip_scip or against_scip()) and grew)


if __name__ == "__main__":
    sys.exit(main())
