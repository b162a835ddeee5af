"""Judge large made-up AMI exports, beside the time that Python's csv module takes only to split their rows.

usage: python benchmarks/conformity_scale.py [CASE ...]
"""

import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

# Meters, days and layout. Every meter is read each 15 minutes.
CASES = {
    "year": (100, 365, "long"),
    "year-tags": (100, 365, "tags"),
    "year-wide": (100, 365, "wide"),
    "thousand": (1000, 30, "long"),
    "thousand-wide": (1000, 30, "wide"),
}
BAD_METER = 61


def write(path, meters, days, layout):
    """Long files have three phases, and each meter's stamps fall on seconds of their own."""
    random = np.random.default_rng(0)
    names = [f"M{number:04}" for number in range(meters)]
    headers = {"long": "meter,time,va,vb,vc", "tags": "tag,time,value", "wide": ",".join(["time", *names])}
    with path.open("w") as file:
        print(headers[layout], file=file)
        for slot in range(96 * days):
            volts = random.normal(220, 2, (meters, 3))
            volts[BAD_METER, 0] += 16
            start = np.datetime64("2025-01-01T00:00:00") + 900 * slot
            rows = zip(
                names, (start + np.arange(meters) % 120).astype(str), volts.round(2).tolist(), strict=True
            )
            if layout == "wide":
                print(start, *volts[:, 0].round(2).tolist(), sep=",", file=file)
            elif layout == "long":
                file.writelines(f"{name},{at},{a},{b},{c}\n" for name, at, (a, b, c) in rows)
            else:
                file.writelines(
                    f"{name}.V{phase},{at},{v}\n"
                    for name, at, phases in rows
                    for phase, v in zip("ABC", phases, strict=True)
                )


def main():
    print("case           meters  days       rows    MB  CPU_s  times_csv  peak_MB")
    for name in sys.argv[1:] or CASES:
        meters, days, layout = CASES[name]
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / "readings.csv", meters, days, layout)
            started_s = time.process_time()
            with path.open() as file:
                rows = sum(1 for _ in csv.reader(file)) - 1
            csv_s, size_mb = time.process_time() - started_s, path.stat().st_size / 1e6
            command = [sys.executable, "-m", "voltvar", "conformity", path, "--nominal-v", "220", "--json"]
            with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
                result = json.load(child.stdout)
                usage = os.wait4(child.pid, 0)[2]
        failing = [each["meter"] for each in result["meters"] if not each["conforms"]]
        if (len(result["meters"]), failing) != (meters, [f"M{BAD_METER:04}"]):
            raise SystemExit(f"{name}: wrong verdicts: {failing}")
        cpu_s = usage.ru_utime + usage.ru_stime
        print(
            f"{name:14}{meters:7}{days:6}{rows:11,}{size_mb:6.0f}{cpu_s:7.1f}{cpu_s / csv_s:11.1f}"
            f"{usage.ru_maxrss / 1000:9.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
