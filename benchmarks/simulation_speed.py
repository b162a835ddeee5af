"""The CPU time of `simulate`, as a ratio to that of OpenDSS alone under the stock controls, and its memory.

python benchmarks/simulation_speed.py ../shared/days/ieee123.dss
python benchmarks/simulation_speed.py truth.dss --days 7 --step 60 --model Master.dss --objective energy

Flags that it does not know go to `simulate`. To see that memory is flat, compare two values of --days.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

BARE = """
import sys
from opendssdirect import dss
circuit, step_s, days = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
dss(f'Redirect "{circuit}"\\nSet maxcontroliter=200 maxiterations=100')
dss("BatchEdit Monitor..* enabled=no\\nBatchEdit EnergyMeter..* enabled=no")
dss(f"Set mode={'yearly' if days else 'daily'} stepsize={step_s}s number=1 controlmode=time")
for _ in range(86400 * (days or 1) // step_s):
    dss.Solution.Solve()
"""
SCORED = """
import sys, pathlib
from voltvar.grid.shapes import DayChoice
from voltvar_sim.score import score_own_controls
score_own_controls(pathlib.Path(sys.argv[1]), int(sys.argv[2]), choice=DayChoice(int(sys.argv[3]) or None))
"""


def cost(*arguments):
    """The CPU seconds and the peak MB of a whole process, start-up included."""
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {arguments}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("circuit", type=Path)
    parser.add_argument("--step", type=int, default=10)
    parser.add_argument("--days", type=int, default=0)
    given, flags = parser.parse_known_args()
    circuit, period = given.circuit.resolve(), ["--days", given.days] if given.days else []
    simulate = ("-m", "voltvar", "simulate", circuit, *flags)
    cost(*simulate, "--step", 1800)  # fills the cache of compiled kernels
    ours_s, ours_mb = cost(*simulate, "--step", given.step, *period)
    print(f"voltvar simulate, its stock run included: {ours_s:.1f} s of CPU, {ours_mb:.0f} MB")
    for name, script in (("solving only", BARE), ("solving and scoring", SCORED)):
        peer_s, _ = cost("-c", script, circuit, given.step, given.days)
        print(
            f"OpenDSS with stock controls, {name}: {peer_s:.1f} s; ours is {ours_s / peer_s:.1f} times that"
        )


if __name__ == "__main__":
    main()
