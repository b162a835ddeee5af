"""`voltvar law` on a real feeder of 730 transformers, judged by a separate re-solve in OpenDSS.

Fails if the re-solve shows no gain, or if `direct` is worse than `centre`. Needs ../shared.
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

REPOSITORY = Path(__file__).parents[1]
sys.path.insert(0, str(REPOSITORY / "tests"))

from support.law import out_of_band_kwh  # noqa: E402

FEEDER = REPOSITORY.parent / "shared" / "circuits" / "bdgd" / "ULAU01"


def main() -> int:
    print("day  before  centre  direct | re-solve: before  after | taps | CPU s  x one OpenDSS day  MB")
    failed = False
    for day in sys.argv[1:] or ["DU"]:
        path, spent_s = FEEDER / f"Master_ULAU01_{day}.dss", _children().ru_utime
        command = [sys.executable, "-m", "voltvar", "law", str(path), "--json"]
        answer = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        spent_s, started_s = _children().ru_utime - spent_s, time.process_time()
        before_kwh = out_of_band_kwh(path, answer["bus"])
        peer_s, energy = time.process_time() - started_s, answer["out_of_band_kwh"]
        after_kwh = out_of_band_kwh(path, answer["bus"], answer)
        print(
            f"{day:3} {energy['before']:7.0f} {energy['centre']:7.0f} {energy['after']:7.0f} | "
            f"{before_kwh:16.0f} {after_kwh:6.0f} | {len(answer['work_list']):4} | "
            f"{spent_s:5.0f} {spent_s / peer_s:18.1f} {_children().ru_maxrss / 1024:4.0f}"
        )
        failed |= after_kwh >= before_kwh or energy["after"] > energy["centre"]
    return failed


def _children() -> resource.struct_rusage:
    return resource.getrusage(resource.RUSAGE_CHILDREN)


if __name__ == "__main__":
    sys.exit(main())
