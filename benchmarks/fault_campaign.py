"""Strike running daemons with seeded faults over real sockets, and judge them by the simulator's own record.

usage: python benchmarks/fault_campaign.py [--faults N] [--kills N] [--seed N] [--devices N]
                                           [--site bays|feeder|both] [--protocol modbus|dnp3|iec104] [--json]

docs/failures.md gives the method. Exits with 1 if any rule was broken. The seed fixes each device's faults
and their order, not the machine's timing. Ctrl-C ends it early, with the result so far.
"""

import argparse
import asyncio
import json
import logging
import resource
import shutil
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from campaign.judge import RULES
from campaign.rig import Rig
from campaign.run import Run
from campaign.sites import Bays, Feeder


async def run_site(rig, run):
    """Returns the outcomes of its steps, as the journal has them."""
    async with rig:
        await rig.start()
        try:
            await run.run()
        except TimeoutError as error:
            rig.judge.violate("slow_to_resume", None, f"was given up on: {error}")
        await rig.kill_daemon(cold=False)
        outcomes = Counter(rig.judge.close().values())
    if "Traceback" in (rig.folder / "log").read_text(errors="replace"):
        rig.judge.violate("crash", None, "logged a traceback")
    return outcomes


async def keep_telling(rigs):
    while True:
        await asyncio.sleep(60)
        counts = (f"{rig.injected.total()} faults on the {rig.layout.name}" for rig in rigs)
        print(time.strftime("%X"), *counts, sep=", ", file=sys.stderr, flush=True)


async def run_all(options, folder):
    started_s, rigs = time.monotonic(), []
    for name in ("bays", "feeder") if options.site == "both" else (options.site,):
        (own := folder / name).mkdir()
        layout = Bays(own, options.devices, options.protocol) if name == "bays" else Feeder(own)
        rigs.append(Rig(own, layout, options.seed))

    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    def injected():
        return +sum((rig.injected for rig in rigs), Counter())

    def is_enough():
        # One broken rule decides the matter, and its evidence is then at the end of the log.
        broken = any(any(rig.judge.violations.values()) for rig in rigs) and not options.keep_going
        kills = sum(rig.injected["sigkill"] for rig in rigs)
        return (
            broken
            or stop.is_set()
            or (sum(rig.injected.total() for rig in rigs) >= options.faults and kills >= options.kills)
        )

    runs = [Run(rig, options.seed, is_enough, options.others_every) for rig in rigs]
    telling = asyncio.create_task(keep_telling(rigs))
    outcomes = await asyncio.gather(*map(run_site, rigs, runs))
    telling.cancel()
    usage = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    resumed_s = sorted(each for run in runs for each in run.resumed_s) or [0.0]
    return {
        "seed": options.seed,
        "protocol": options.protocol,
        "faults": injected().total(),
        "by_site": {rig.layout.name: rig.injected.total() for rig in rigs},
        "by_kind": dict(sorted(injected().items())),
        "commands_taken": sum(len(rig.judge.taken) for rig in rigs),
        "steps_by_device": {
            rig.layout.name: dict(sorted(Counter(rig.judge.taken.values()).items())) for rig in rigs
        },
        "setpoints_taken": sum(rig.judge.setpoints for rig in rigs),
        "plans_after_a_fault": sum(run.plans for run in runs),
        "journal_outcomes": dict(sum(outcomes, Counter())),
        "resumed_s": {"median": round(statistics.median(resumed_s), 2), "longest": round(resumed_s[-1], 2)},
        "locked_out_by_design": sum(rig.locked_out_by_design for rig in rigs),
        "wall_s": round(time.monotonic() - started_s),
        "withheld_s": round(max(rig.clock.withheld_s for rig in rigs)),
        "cpu_s": round(sum(each.ru_utime + each.ru_stime for each in usage)),
        "violations": {
            rule: [f"{rig.layout.name}: {text}" for rig in rigs for text in rig.judge.violations[rule]]
            for rule in RULES
        },
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--faults", type=int, default=3000, help="at least this many that touch something")
    parser.add_argument("--kills", type=int, default=0, help="at least this many of them SIGKILL")
    parser.add_argument("--others-every", type=int, default=3, help="every Nth fault of the bays is no kill")
    parser.add_argument("--devices", type=int, default=12, help="in the bays; a quarter of them are banks")
    parser.add_argument("--site", choices=("bays", "feeder", "both"), help="both on Modbus, else the bays")
    parser.add_argument(
        "--protocol", choices=("modbus", "dnp3", "iec104"), default="modbus", help="of the bays"
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep-going", action="store_true", help="do not stop at the first violation")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if options.others_every < 2 or options.devices < 4:
        parser.error("--others-every must be at least 2, and --devices at least 4")
    options.site = options.site or ("both" if options.protocol == "modbus" else "bays")
    logging.disable(logging.ERROR)
    folder = Path(tempfile.mkdtemp(prefix="voltvar-campaign-"))
    result = asyncio.run(run_all(options, folder))
    failed = any(result["violations"].values())
    if failed:
        result["kept_in"] = str(folder)
    else:
        shutil.rmtree(folder)
    print(json.dumps(result, indent=None if options.json else 2))
    raise SystemExit(int(failed))


if __name__ == "__main__":
    main()
