"""How often the interval of `savings` holds a saving that was put into a real feeder's load.

python benchmarks/savings_coverage.py [--stretches 200] [--block-hours 4]
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

import voltvar

REPOSITORY = Path(__file__).parents[1]
sys.path.insert(0, str(REPOSITORY / "tests"))

from support import trials  # noqa: E402


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stretches", type=int, default=200)
    parser.add_argument("--block-hours", type=int, default=4)
    parser.add_argument("--seed", type=int, default=100)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:

        def measure(columns):
            return voltvar.savings(trials.write(Path(folder, "trial.csv"), columns))

        load_kw, random = trials.real_load_kw(REPOSITORY.parent / "shared"), np.random.default_rng(given.seed)
        held, widths_pct = trials.coverage(random, load_kw, measure, given.stretches, given.block_hours)
    print(f"The interval held the truth in {held} of {given.stretches} stretches of 60 days.")
    print(f"It reached {np.mean(widths_pct):.2f} points to each side, and at most {max(widths_pct):.2f}.")


if __name__ == "__main__":
    main()
