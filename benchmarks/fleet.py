"""How much faster two workers simulate a fleet than one. It needs two idle processors.

python benchmarks/fleet.py [--feeders 8] [--days 7]
"""

import argparse
import tempfile
import time
from pathlib import Path

import voltvar
from voltvar_sim.example import write_example


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeders", type=int, default=8)
    parser.add_argument("--days", type=int, default=7)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        write_example(folder := Path(name, "example"))
        circuits = [folder / f"feeder{number}.dss" for number in range(given.feeders)]
        for number, circuit in enumerate(circuits):
            circuit.write_text(f"Redirect truth.dss\nSet loadmult={1 - number / 100}\n")
        settings = {"models": ["feeder.dss"], "objective": "energy", "cvr_factor": 0.7, "step_s": 300}
        # The first run compiles the kernels.
        voltvar.fleet(circuits[:1], days=1, **settings)
        seconds, results = {}, {}
        for workers in (1, 2):
            started_s = time.perf_counter()
            results[workers] = voltvar.fleet(circuits, workers=workers, days=given.days, **settings).feeders
            seconds[workers] = time.perf_counter() - started_s
            print(f"{workers} worker(s): {seconds[workers]:.1f} s")
    assert results[1] == results[2] and not any("error" in row for row in results[1])
    print(f"Two workers are {seconds[1] / seconds[2]:.2f} times as fast as one, with the same figures.")


if __name__ == "__main__":
    main()
