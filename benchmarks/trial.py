"""A whole trial, end to end: does `savings` on its journal hold what always on saves against always off?

python benchmarks/trial.py [--days 60] [--step 300] [--cvr 0.75]
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import voltvar
from voltvar.studies.site_from_circuit import generate_site, site_text

SHARED = Path(__file__).parents[2] / "shared"
MODEL = SHARED / "circuits" / "iowa240" / "Master.dss"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=60)
    parser.add_argument("--first-day", type=int, default=140)
    parser.add_argument("--step", type=float, default=300)
    parser.add_argument("--cvr", type=float, default=0.75, help="the loads' true response to voltage")
    parser.add_argument("--keep", type=Path, help="work in this folder, and leave the journal there")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = (given.keep or Path(name)).absolute()
        flags = f"--days {given.days} --first-day {given.first_day} --cvr {given.cvr}".split()
        subprocess.run(
            [sys.executable, SHARED / "tools" / "make_weeks.py", MODEL, folder, *flags], check=True
        )
        site = generate_site(MODEL, "iowa", str(MODEL)).site
        site["supervisor"] |= {"objective": "energy", "cvr_factor": 0.7}
        site["plant"]["circuit"] = "truth.dss"
        (folder / "always.yaml").write_text(site_text(site))
        (folder / "trial.yaml").write_text(site_text(site | {"trials": {"seed": 1}}))
        run = {"model": MODEL, "days": given.days, "step_s": given.step}

        voltvar.simulate(folder / "trial.yaml", journal=folder / "state", **run)
        measured = voltvar.savings(folder / "trial.yaml")
        print(*measured.conclusion, measured.to_dict()["left_out_h"], sep="\n", flush=True)
        on, off = (
            voltvar.simulate(folder / "always.yaml", relays_only=only, **run) for only in (False, True)
        )
    truth_pct = 100 * (1 - on.voltvar["energy_kwh"] / off.voltvar["energy_kwh"])
    held = measured.interval_pct[0] <= truth_pct <= measured.interval_pct[1]
    print(f"Always on saves {truth_pct:.2f}% against always off: {'held' if held else 'missed'}.")


if __name__ == "__main__":
    main()
