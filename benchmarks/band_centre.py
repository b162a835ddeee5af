"""How much of the energy saving is left when the tap changers take only a band centre.

    python benchmarks/band_centre.py MODEL.dss TRUTH.dss [--days 7] [--step 60]

The same days are run with raise and lower, and with band centres alone, when the banks are left alone too.
"""

import argparse
import tempfile
from pathlib import Path

import voltvar
from voltvar.daemon.journal import JournalReader
from voltvar.studies.site_from_circuit import generate_site, on_a_link, site_text

BAND_CENTRE = {"table": "holding", "scale": 0.01}


def by_band_centre(site):
    taps = []
    for number, tap in enumerate(site["tap_changers"]):
        points = {name: point for name, point in tap["points"].items() if name not in ("raise", "lower")}
        unit = {key: value for key, value in points["position"].items() if key in ("link", "unit_id")}
        taps.append(
            tap | {"points": points | {"band_centre": unit | BAND_CENTRE | {"address": 1000 + number}}}
        )
    banks = [bank | {"locked": True} for bank in site.get("capacitors", ())]
    return site | {"tap_changers": taps} | ({"capacitors": banks} if banks else {})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", type=Path)
    parser.add_argument("truth", type=Path)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--step", type=float, default=60)
    given = parser.parse_args()
    generated = on_a_link(generate_site(given.model, "week", str(given.model.absolute())), "modbus")
    stepped = generated.site | {"plant": {"circuit": str(given.truth.absolute())}}
    print(
        "| Commanded by | Energy saved | Operations, ours / stock | Out of band, kWh | Writes a day, each |"
    )
    print("| --- | --- | --- | --- | --- |")
    for name, site in (("Band centre", by_band_centre(stepped)), ("Raise and lower", stepped)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "site.yaml"
            path.write_text(site_text(site), encoding="utf-8")
            result = voltvar.simulate(
                path,
                step_s=given.step,
                days=given.days,
                model=given.model,
                objective="energy",
                cvr_factor=0.7,
                journal=folder,
            )
            with JournalReader.open(Path(folder)) as journal:
                writes = len(
                    journal.log(kind="command", text="set its band", routine_setpoints=True, limit=-1)
                )
        ours, stock = (
            each["tap_operations"] + each["capacitor_operations"] for each in (result.voltvar, result.stock)
        )
        daily_writes = writes / given.days / len(site["tap_changers"])
        print(
            f"| {name} | {result.energy_saved_pct:.2f}% | {ours:.0f} / {stock:.0f} | "
            f"{result.voltvar['out_of_band_kwh']:.1f} | {daily_writes:.0f} |",
            *result.warnings,
            flush=True,
        )


if __name__ == "__main__":
    main()
