"""voltvar against the stock controls, on given days and on others made from them.

    python benchmarks/days.py ../shared/days/ieee123.dss [--step 10] [--variants] [--seed 0] [--referee FILE]

With --referee, both days are scored again by that program from the actions file, with OpenDSS alone.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from variant_days import moved_pv, other_weather, wrong_model

from voltvar.studies.site_from_circuit import generate_site, site_text


def run_json(*command):
    done = subprocess.run([sys.executable, *map(str, command)], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def cases(day, folder, variants, seed):
    """Each case's name, the plant's circuit and the supervisor's."""
    yield "as given", day, day
    if variants:
        moved = moved_pv(day, folder / "moved.dss", seed + 1)
        yield "PV moved", moved, moved
        cloudy = other_weather(day, folder / "cloudy.dss", seed + 2, cover=0.4)
        yield "other clouds", cloudy, cloudy
        clear = other_weather(
            moved_pv(day, folder / "elsewhere.dss", seed + 3), folder / "clear.dss", seed + 3, cover=0
        )
        yield "PV moved, clear sky", clear, clear
        yield "model +10% Z, 20% loads", day, wrong_model(day, folder / "high.dss", seed + 4, impedance=1.1)
        yield "model -10% Z, 20% loads", day, wrong_model(day, folder / "low.dss", seed + 5, impedance=0.9)


def compare(name, ours, stock):
    operations, theirs = (each["tap_operations"] + each["capacitor_operations"] for each in (ours, stock))
    cells = [f"{operations:.0f} / {theirs:.0f}"]
    cells += [f"{ours[key]:,.1f} / {stock[key]:,.1f}" for key in ("out_of_band_kwh", "loss_kwh")]
    cells += [f"{ours['loss_kwh'] / stock['loss_kwh'] - 1:+.1%}", f"{ours['pv_kwh'] / stock['pv_kwh']:.1%}"]
    return f"| {name} | {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("day", type=Path)
    parser.add_argument("--step", type=int, default=10)
    parser.add_argument("--variants", action="store_true")
    parser.add_argument("--seed", type=int, default=0, help="draws other variants")
    parser.add_argument("--referee", type=Path)
    options = parser.parse_args()
    print("| Day (voltvar / stock) | Operations | Out of band, kWh | Losses, kWh | | PV kept |", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        site_file, actions = Path(scratch) / "site.yaml", Path(scratch) / "actions.csv"
        for name, circuit, model in cases(
            options.day.resolve(), Path(scratch), options.variants, options.seed
        ):
            site = generate_site(model, options.day.stem, str(model)).site
            site["plant"]["circuit"] = str(circuit)
            site_file.write_text(site_text(site), encoding="utf-8")
            step = ("--step", options.step)
            result = run_json("-m", "voltvar", "simulate", site_file, *step, "--actions", actions, "--json")
            print(compare(name, result["voltvar"], result["stock"]), flush=True)
            if options.referee and name == "as given":
                ours = run_json(options.referee, circuit, *step, "--actions", actions)
                print(
                    compare("as given, replayed", ours, run_json(options.referee, circuit, *step)), flush=True
                )


if __name__ == "__main__":
    main()
