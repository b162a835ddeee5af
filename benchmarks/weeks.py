"""Energy saved over a week on feeders that differ from their models, scored by OpenDSS alone.

    python benchmarks/weeks.py SHARED [WEEK ...] [--days 7] [--seed 1] [--earlier 0] [--cvr 0.75] [--speed]

SHARED holds `circuits`, `tools/make_weeks.py`, which makes each feeder as it really is, and `tools/score.py`,
which replays our actions. The defaults give the weeks that the manual reports. Choose constants on others:
another --seed, and --earlier by some days. `--cvr 0` makes the assumed CVR factor wrong.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from simulation_speed import BARE


class Week(NamedTuple):
    model: str
    first_day: int = 189
    rooftop: float = 0.0
    step_s: int = 60


WEEKS = {
    "iowa-summer": Week("iowa240/Master.dss"),
    "iowa-spring": Week("iowa240/Master.dss", 105, 0.3),
    "ieee123": Week("ieee/123Bus/IEEE123Master.dss", rooftop=0.3),
    "ieee34": Week("ieee/34Bus/ieee34Mod1.dss", rooftop=0.3),
    "ckt24": Week("epri/ckt24/master_ckt24.dss", step_s=300),
}
NEGLIGIBLE_SHARE = 0.0002


def run(*arguments, cwd):
    """What a Python process prints, and its CPU time. As on a user's machine, BLAS may start its threads."""
    environment = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=cwd, env=environment)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return done.stdout, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def make_truth(shared, week, folder, *, days, seed=1, earlier=0, cvr=0.75):
    """Returns the feeder as it really is, and its model."""
    model = shared / "circuits" / week.model
    flags = ("--days", days, "--seed", seed, "--first-day", week.first_day - earlier, "--cvr", cvr)
    run(shared / "tools/make_weeks.py", model, folder, "--rooftop", week.rooftop, *flags, cwd=folder)
    return folder / "truth.dss", model


def measure(name, options, folder):
    week, shared = WEEKS[name], options.shared.resolve()
    truth, model = make_truth(
        shared, week, folder, days=options.days, seed=options.seed, earlier=options.earlier, cvr=options.cvr
    )
    span = ("--days", options.days, "--step", week.step_s)
    actions = () if options.no_replay else ("--actions", folder / "actions.csv")
    steering = ("--model", model, "--objective", "energy", "--cvr-factor", 0.7)
    printed, ours_s = run(
        "-m", "voltvar", "simulate", truth, *span, *steering, *actions, "--json", cwd=folder
    )
    result = json.loads(printed)
    ours, stock = result["voltvar"], result["stock"]
    if actions:
        ours = json.loads(run(shared / "tools/score.py", truth, *span, *actions, cwd=folder)[0])
    operations, theirs = (each["tap_operations"] + each["capacitor_operations"] for each in (ours, stock))
    saved = 1 - ours["energy_kwh"] / stock["energy_kwh"]
    allowed_kwh = max(stock["out_of_band_kwh"], NEGLIGIBLE_SHARE * stock["load_kwh"])
    print(
        f"| {name} | {saved:.2%} | {operations:,.0f} / {theirs:,.0f} "
        f"| {ours['out_of_band_kwh']:,.0f} / {allowed_kwh:,.0f} | {result['plan_pct']:.1f}% |",
        flush=True,
    )
    if options.speed:
        peer_s = run("-c", BARE, truth, week.step_s, options.days, cwd=folder)[1]
        print(
            f"{ours_s:.1f} s of CPU, {ours_s / peer_s:.1f} times OpenDSS alone ({peer_s:.1f} s)", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("shared", type=Path)
    parser.add_argument("weeks", nargs="*", choices=[[], *WEEKS], metavar="WEEK", help=", ".join(WEEKS))
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--earlier", type=int, default=0, help="days by which each week starts earlier")
    parser.add_argument("--cvr", type=float, default=0.75, help="the loads' true factor")
    parser.add_argument("--speed", action="store_true", help="also time OpenDSS alone")
    parser.add_argument("--no-replay", action="store_true", help="take the simulator's own score")
    options = parser.parse_args()
    print(
        "| Week | Energy saved | Operations / stock's | Out of band / allowed, kWh | With a plan |",
        flush=True,
    )
    for name in options.weeks or WEEKS:
        with tempfile.TemporaryDirectory() as folder:
            measure(name, options, Path(folder))


if __name__ == "__main__":
    main()
