"""The tuner's rate beside OpenDSS's, its memory, and its cost as the history grows.

usage: python benchmarks/tuning_speed.py
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from voltvar.control.settings import relay_settings
from voltvar.optimize.tuning.draws import Draws
from voltvar.optimize.tuning.experiment import Bounds, SettingsSpace, design
from voltvar.optimize.tuning.history import at_transformer, read_history
from voltvar.optimize.tuning.judge import judge
from voltvar.optimize.tuning.search import QUICK, tune
from voltvar.site.load import load_site

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests"))

from support.tuning import write_history  # noqa: E402

CANDIDATES, DAYS, STEPS = 1000, 200, 8640
# OpenDSS at its quickest: two buses, and the whole day solved inside the engine.
CIRCUIT = """
new circuit.north basekv=138 mvasc3=1e6 mvasc1=1e6
new transformer.t1 buses=[sourcebus bus] kvs=[138 13.8] kvas=[25000 25000] xhl=10 numtaps=16
new regcontrol.t1 transformer=t1 winding=2 vreg=120 band=1.92 ptratio=66.4 r=4.8 ctprim=1000 delay=30
new loadshape.day npts={steps} sinterval=10 mult=[{shape}]
new load.feeders bus1=bus kv=13.8 kw=1 pf=0.95 daily=day
set voltagebases=[138 13.8]
calcvoltagebases
set mode=daily stepsize=10 number={steps} controlmode=time
"""


def seconds(work, repeats=1):
    """The least CPU time and the least wall time."""
    spent = []
    for _ in range(repeats):
        started = np.array([time.process_time(), time.perf_counter()])
        work()
        spent.append([time.process_time(), time.perf_counter()] - started)
    return np.min(spent, axis=0)


def opendss_rate(p_kw):
    import opendssdirect as dss

    shape = " ".join(map(str, np.interp(np.arange(STEPS) / 6, np.arange(len(p_kw)), p_kw)))
    dss.Text.Commands(CIRCUIT.format(steps=STEPS, shape=shape))
    return STEPS / seconds(dss.Solution.Solve, 20)[0]


def main():
    site = load_site(ROOT / "config" / "sites" / "north.yaml")
    unit = site.tap_changers[0]
    present = relay_settings(site, unit)
    example = read_history(ROOT / "config" / "examples" / "synthetic_history.csv")
    readings, drive, _ = at_transformer(example, unit)
    draws = Draws(readings, drive)
    space = SettingsSpace(present, drive.step_pct, draws.step_s, Bounds())
    candidates = space.settings(design(np.random.default_rng(0), CANDIDATES))
    judge(draws, candidates, 2)

    # The readings that lead into each day are simulated too, but not counted as steps.
    rate = CANDIDATES * DAYS * STEPS / seconds(lambda: judge(draws, candidates, DAYS, threads=1), 3)[0]
    rate_on_all = CANDIDATES * DAYS * STEPS / seconds(lambda: judge(draws, candidates, DAYS), 3)[1]
    memory_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    peer = opendss_rate(example.values[:1440, 1])
    print(f"OpenDSS: {peer:.2e} steps a CPU second")
    print(f"tuner, draws included: {rate:.2e} steps a CPU second, {rate / peer:,.0f} times (target 5,000)")
    print(f"tuner on all cores: {rate_on_all:.2e} steps a second, {rate_on_all / peer:,.0f} times")
    print(f"{CANDIDATES:,} candidates x {DAYS} days: {memory_mb:.0f} MB for the whole process (target 500)")
    quick_s = seconds(lambda: tune(draws, present, 30, QUICK, threads=1), 3)[0]
    print(f"a quick search on two days: {quick_s:.2f} CPU s")

    cost_s = {}
    with tempfile.TemporaryDirectory() as folder:
        for days in (7, 30, 365):
            path = write_history(Path(folder) / "history.csv", np.resize(example.values, (1440 * days, 3)))

            def read_and_tune(path=path):
                tune(Draws(*at_transformer(read_history(path), unit)[:2]), present, 30, threads=1)

            cost_s[days] = seconds(read_and_tune)[0]
            print(f"reading and tuning {days} days: {cost_s[days]:.1f} CPU s")
    growth = cost_s[365] / cost_s[30]
    print(f"a year costs {growth:.1f} times a month (target {365 / 30:.1f} at most)")
    return 0 if max(rate, rate_on_all) / peer >= 5000 and memory_mb < 500 and growth <= 365 / 30 else 1


if __name__ == "__main__":
    sys.exit(main())
