"""The time of a simulated day under voltvar, as a ratio to that of OpenDSS under the stock controls.

python benchmarks/simulation_speed.py ../shared/days/ieee123.dss
"""

import resource
import subprocess
import sys
from pathlib import Path

BARE = """
import sys
from opendssdirect import dss
dss(f'Redirect "{sys.argv[1]}"\\nSet maxcontroliter=200 maxiterations=100')
dss("Set mode=daily stepsize=10s number=1 controlmode=time")
for _ in range(8640):
    dss.Solution.Solve()
"""
SCORED = """
import sys, pathlib
from voltvar_sim.score import score_own_controls
score_own_controls(pathlib.Path(sys.argv[1]), 10)
"""


def cpu_s(*arguments):
    """Of a whole process, start-up included."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main():
    circuit = Path(sys.argv[1]).resolve()
    cpu_s("-m", "voltvar", "simulate", circuit, "--step", 300)  # fills the cache of compiled kernels
    ours_s = cpu_s("-m", "voltvar", "simulate", circuit)
    print(f"voltvar simulate, its stock run included: {ours_s:.1f} s of CPU")
    for name, script in (("solving only", BARE), ("solving and scoring", SCORED)):
        peer_s = cpu_s("-c", script, circuit)
        print(
            f"OpenDSS with stock controls, {name}: {peer_s:.1f} s; ours is {ours_s / peer_s:.1f} times that"
        )


if __name__ == "__main__":
    main()
