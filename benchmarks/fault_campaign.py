"""Strike a running daemon with seeded faults over real sockets, and judge it by the simulator's own record.

usage: python benchmarks/fault_campaign.py [--faults N] [--kills N] [--seed N] [--devices N] [--json]

Each round pushes every bus out of its band and strikes each device with a fault of its own, while one more
strikes the whole site. When a device's faults have ended it must get a right command within 10 s.
Exits with 1 if any rule was broken. The seed fixes the faults and their timing, not the machine's.
"""

import argparse
import asyncio
import itertools
import json
import logging
import random
import resource
import shutil
import statistics
import tempfile
import time
from collections import Counter
from pathlib import Path

from campaign import faults, holds
from campaign.holds import until
from campaign.rig import STEP_PCT, STEP_S, Rig

RESUMES_WITHIN_S = 10.0
GIVE_UP_S = 40.0
KILLED_AGAIN = 0.6
ROUNDS_PER_HOLD = 10


class Campaign:
    def __init__(self, rig, seed):
        self.rig = rig
        self.judge = rig.judge
        self.injected = Counter()
        self.held = Counter()
        self.resumed_s = []
        self.locked_out_by_design = 0
        self.rounds = 0
        self._seed = seed
        self._device_faults = self._shuffled(faults.ON_A_DEVICE)
        self._site_faults = self._shuffled(sorted(faults.ON_THE_SITE.keys() - {"sigkill"}))
        self._holds = self._shuffled(holds.KINDS)

    async def run(self, least_faults, least_kills, others_every):
        rig = self.rig
        for name in rig.names:
            await until(lambda name=name: rig.history[name], GIVE_UP_S)
            rig.put_voltage(name, 0.0)
        await until(lambda: self.judge.has_journal, 120)
        await until(
            lambda: all(self.judge.state(n).get("position") is not None for n in rig.names), GIVE_UP_S
        )
        while self.injected.total() < least_faults or self.injected["sigkill"] < least_kills:
            await self._settle()
            if self.rounds % ROUNDS_PER_HOLD == 0:
                await self._change_holds()
            kills = self.injected["sigkill"] < least_kills and (self.rounds + 1) % others_every
            await self._round("sigkill" if kills else next(self._site_faults))
            self.rounds += 1
        await self._settle()

    def _random(self, *purpose):
        return random.Random(f"{self._seed} {self.rounds} {purpose}")

    def _shuffled(self, kinds):
        """Every kind, in a new order each time round."""
        order = random.Random(self._seed)
        return itertools.chain.from_iterable(order.sample(list(kinds), len(kinds)) for _ in itertools.count())

    def _free(self):
        return [name for name in self.rig.names if not self.judge.tracks[name].hold]

    def _at_rest(self, name):
        return self.judge.in_band(name) and not self.rig.plant.drives[name].busy

    async def _settle(self):
        if not await until(lambda: all(map(self._at_rest, self._free())), GIVE_UP_S, 0.05):
            restless = [name for name in self._free() if not self._at_rest(name)]
            raise TimeoutError(f"{', '.join(restless)} did not come back into the band")
        for task in self.rig.tasks:
            if task.done():
                task.result()

    async def _change_holds(self):
        self.judge.context = f"before round {self.rounds}"
        free = self._free()
        new = {
            name: next(self._holds) for name in self._random("holds").sample(free, len(self.rig.names) // 4)
        }
        self.held.update(new.values())
        # The daemon must have seen the last step end, or a turn of the handle passes for a wrong move.
        await until(lambda: not any(self.judge.state(name)["flight"] for name in new), GIVE_UP_S)
        await asyncio.gather(
            *(holds.end(self.rig, name) for name in self.rig.names if name not in free),
            *(holds.begin(self.rig, name, kind) for name, kind in new.items()),
        )

    async def _round(self, site_fault):
        rig = self.rig
        kinds = {name: next(self._device_faults) for name in rig.names}
        self.judge.context = f"round {self.rounds}: {site_fault}"
        rig.mend = rig.starting = None
        on_site = asyncio.create_task(self._strike_site(site_fault))
        try:
            await asyncio.gather(*(self._strike_device(name, kind, on_site) for name, kind in kinds.items()))
        finally:
            if rig.mend:
                rig.mend()
        if rig.starting:
            await rig.starting
        if rig.daemon_ended:
            await rig.kill_daemon(cold=False)
            await rig.start_daemon()

    async def _strike_site(self, kind):
        chance = self._random("site")
        touched = await faults.ON_THE_SITE[kind](self.rig, chance)
        self.injected[kind] += touched
        if kind == "sigkill" and chance.random() < KILLED_AGAIN:
            self.injected[kind] += await faults.sigkill_again(self.rig, chance)

    async def _strike_device(self, name, kind, on_site):
        rig, track, chance = self.rig, self.judge.tracks[name], self._random(name)
        track.fault = kind
        fault = asyncio.create_task(faults.ON_A_DEVICE[kind](rig, name, self._random(name, kind)))
        await asyncio.sleep(chance.uniform(0, 0.4))
        if not track.hold:
            self._push(name, chance)
        touched = await fault
        self.injected[kind] += touched
        await on_site
        if not track.hold:
            await self._see_it_resume(name, chance)

    def _push(self, name, chance):
        """Make one step wanted, and no more, so that a second is a wrong one. The tap keeps off its ends."""
        position = self.rig.plant.drives[name].position
        way = chance.choice((-1, 1)) if abs(position) < 4 else (1 if position > 0 else -1)
        self.rig.put_voltage(name, way * STEP_PCT)

    async def _see_it_resume(self, name, chance):
        track, ended_s = self.judge.tracks[name], time.monotonic()
        while track.rightly_commanded_s <= ended_s:
            if self._at_rest(name):
                self._push(name, chance)
                await asyncio.sleep(STEP_S)
            await asyncio.sleep(0.1)
            waited_s = time.monotonic() - ended_s
            if waited_s > 2 and (lockout := self.judge.state(name).get("lockout")):
                await self._reset(name, lockout)
                return
            if waited_s > GIVE_UP_S or self.rig.daemon_ended:
                self.judge.violate("slow_to_resume", f"{name} never resumed after {track.fault}")
                return
        self.resumed_s.append(took_s := track.rightly_commanded_s - ended_s)
        if took_s > RESUMES_WITHIN_S:
            self.judge.violate("slow_to_resume", f"{name} took {took_s:.1f} s after {track.fault}")

    async def _reset(self, name, lockout):
        if lockout[0] == "move_timeout" and self.judge.lost_twice(name):
            self.locked_out_by_design += 1
        else:
            self.judge.violate("wrong_lockout", f"{name} after {self.judge.tracks[name].fault}: {lockout}")
        self.rig.order(action="reset", device=name)
        await until(lambda: not self.judge.state(name)["lockout"], GIVE_UP_S)


async def run(options, folder):
    started_s = time.monotonic()
    async with Rig(folder, options.devices, options.seed) as rig:
        await rig.start()
        campaign = Campaign(rig, options.seed)
        try:
            await campaign.run(options.faults, options.kills, options.others_every)
        except TimeoutError as error:
            rig.judge.violate("slow_to_resume", str(error))
        await rig.kill_daemon(cold=False)
        outcomes = Counter(rig.judge.close().values())
    if "Traceback" in (folder / "log").read_text(errors="replace"):
        rig.judge.violate("crash", "the daemon logged a traceback")
    usage = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    resumed_s = sorted(campaign.resumed_s) or [float("nan")]
    return {
        "seed": options.seed,
        "faults": campaign.injected.total(),
        "by_kind": dict(sorted(campaign.injected.items())),
        "interlock_spells": dict(sorted(campaign.held.items())),
        "commands_taken": len(rig.judge.taken),
        "journal_outcomes": dict(outcomes),
        "resumed_s": {"median": round(statistics.median(resumed_s), 2), "longest": round(resumed_s[-1], 2)},
        "locked_out_by_design": campaign.locked_out_by_design,
        "wall_s": round(time.monotonic() - started_s),
        "cpu_s": round(sum(each.ru_utime + each.ru_stime for each in usage)),
        "violations": rig.judge.violations,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--faults", type=int, default=1000, help="at least this many that touch something")
    parser.add_argument("--kills", type=int, default=100, help="at least this many of them SIGKILL")
    parser.add_argument(
        "--others-every", type=int, default=4, help="every Nth round has no kill, but another"
    )
    parser.add_argument("--devices", type=int, default=16)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if options.others_every < 2 or options.devices < 4:
        parser.error("--others-every must be at least 2, and --devices at least 4")
    logging.disable(logging.ERROR)
    folder = Path(tempfile.mkdtemp(prefix="voltvar-campaign-"))
    result = asyncio.run(run(options, folder))
    failed = any(result["violations"].values())
    if failed:
        result["kept_in"] = str(folder)
    else:
        shutil.rmtree(folder)
    print(json.dumps(result, indent=None if options.json else 2))
    raise SystemExit(int(failed))


if __name__ == "__main__":
    main()
