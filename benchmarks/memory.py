"""The daemon's memory over a simulated month of the demo site, over the wire and with its supervisor.

usage: python benchmarks/memory.py [--days N] [--step S]
"""

import argparse
import statistics
import sys
import tempfile
import time
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from support import sites
from support.wire import Bench
from voltvar_sim.demo import lay_out

DAY_S = 86400


def measure(bench, days, step_s):
    """Return (simulated day, resident MB) pairs. The metrics are scraped throughout."""
    data = sites.read(lay_out(bench.folder, 0))
    data["plant"] |= {"step_s": step_s, "speed": 1e6}
    # The supervisor's slowest work is made rare, since the plant waits for it.
    data["supervisor"] |= {"period_s": 3600, "switching": "off", "retune_every_s": 3 * DAY_S}
    for key in ("tap_changers", "capacitors", "generators", "switches"):
        for device in (each for each in data[key] if "modbus" in each):
            device["modbus"]["timeout_s"] = 10
            if key == "generators":
                device["modbus"]["reversion_s"] = 3600
    bench.write_site(data)
    bench.mosquitto()
    daemon = psutil.Process(bench.daemon().pid)
    plant = bench.plant("--wait", "--duration", days * DAY_S)
    samples, first_s = [], None
    while plant.poll() is None:
        time.sleep(1)
        bench.get("/metrics")
        if latest_s := bench.journal("SELECT max(time_s) FROM commands")[0][0]:
            first_s = first_s or time.time() // DAY_S * DAY_S
            samples.append(((latest_s - first_s) / DAY_S, daemon.memory_info().rss / 1e6))
    assert plant.returncode == 0, bench.log("plant")
    return samples


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--step", type=float, default=300, help="simulated seconds between readings")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Bench(Path(folder)) as bench:
        samples = measure(bench, options.days, options.step)
        for day in sorted({1, *range(5, options.days, 5), options.days}):
            print(f"day {day:2}: {min(samples, key=lambda sample: abs(sample[0] - day))[1]:.1f} MB")
        late = [sample for sample in samples if sample[0] >= options.days / 2]
        slope = statistics.linear_regression(*zip(*late, strict=True)).slope
        print(f"most: {max(mb for _, mb in samples):.1f} MB; over the second half: {slope:+.3f} MB a day")
        commands = bench.journal("SELECT count(*) FROM commands")[0][0]
        size = sum(path.stat().st_size for path in (bench.folder / "state").iterdir())
        print(f"{bench.metric('voltvar_readings_accepted_total'):.0f} readings, {commands} commands")
        print(f"journal: {size / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
