"""One site under faults: a loop for each device, and one for the site as a whole, all at once."""

import asyncio
import contextlib
import itertools
import math
import random

import httpx
from prometheus_client.parser import text_string_to_metric_families

from campaign import faults
from campaign.misbehaviours import spells_for
from campaign.rig import GIVE_UP_S

RESUMES_WITHIN_S = 10.0
_KILLED_AGAIN = 0.5
_SPELLS = {"bays": 0.2, "feeder": 0.25}
# The supervisor may have to compile its kernels.
_PLANS_WITHIN_S = 400.0


class Run:
    def __init__(self, rig, seed, is_enough, others_every):
        self.rig, self.judge, self.clock = rig, rig.judge, rig.clock
        self.resumed_s = []
        self.plans = 0
        self._seed, self._is_enough, self._others_every = seed, is_enough, others_every
        self._resuming = set()

    async def run(self):
        rig, stepped = self.rig, self.rig.plant.drives
        await self.clock.until(
            lambda: (
                self._is_enough() or all(self.judge.state(n).get("position") is not None for n in stepped)
            ),
            120,
        )
        await self.clock.sleep(2)
        # An order moves both switches, so one loop serves the two.
        loops = [self._keep_striking(name) for name in rig.layout.names if name != "s1"]
        if rig.layout.supervised:
            await self._see_it_plan()
            loops.append(self._keep_changing_the_weather())
        loops.append(self.clock.until(self._is_enough, math.inf))
        striking = [asyncio.create_task(loop) for loop in (*loops, self._keep_striking_the_site())]
        try:
            done, _ = await asyncio.wait([*striking, *rig.tasks], return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        finally:
            # A daemon that is being started must be known, or it would not be ended.
            await self.clock.until(lambda: rig.daemon_runs or striking[-1].done(), GIVE_UP_S)
            for task in striking:
                task.cancel()
            await asyncio.wait(striking)

    def _shuffled(self, kinds, purpose):
        """Every kind, in a new order each time round."""
        order = random.Random(f"{self._seed} order {purpose}")
        return itertools.chain.from_iterable(
            order.sample(sorted(kinds), len(kinds)) for _ in itertools.count()
        )

    async def _keep_striking(self, name):
        rig, track = self.rig, self.judge.tracks[name]
        chance = random.Random(f"{self._seed} {rig.layout.name} {name}")
        wire, spells = faults.on_a_device(rig.layout), spells_for(rig.layout, name)
        wire_kinds, spell_kinds = self._shuffled(wire, name), self._shuffled(spells, name)
        while not self._is_enough():
            if name.startswith("s") or chance.random() < _SPELLS[rig.layout.name]:
                track.fault = next(spell_kinds)
                await spells[track.fault](rig, name, chance)
                rig.injected[track.fault] += 1
            else:
                track.fault = next(wire_kinds)
                fault = asyncio.create_task(wire[track.fault](rig, name, random.Random(chance.random())))
                await asyncio.sleep(chance.uniform(0, 0.4))
                rig.push(name)
                touched = await fault
                rig.injected[track.fault] += touched
                if not rig.layout.supervised:
                    await self._see_it_resume(name)
            await self._settle(name)
            track.excused = set()

    async def _settle(self, name):
        rig = self.rig
        if rig.layout.supervised:
            await self.clock.sleep(1.5)
        for _ in range(5):
            await rig.calmly(lambda: rig.at_rest(name) or self.judge.state(name).get("lockout"), GIVE_UP_S)
            if not await rig.recover(name):
                break
        if not rig.at_rest(name):
            raise TimeoutError(
                f"{name} did not come back into its band after {self.judge.tracks[name].fault}"
            )

    async def _see_it_resume(self, name):
        rig, track, ended_s = self.rig, self.judge.tracks[name], self.clock.now_s()
        self._resuming.add(token := object())
        try:
            while track.rightly_commanded_s <= ended_s:
                if rig.at_rest(name):
                    rig.push(name)
                await rig.next_step()
                if await rig.recover(name):
                    return
                if self.clock.now_s() - max(ended_s, rig.site_fault_ended_s) > GIVE_UP_S:
                    raise TimeoutError(f"{name} never resumed after {track.fault}")
        finally:
            self._resuming.remove(token)
        took_s = track.rightly_commanded_s - max(ended_s, rig.site_fault_ended_s)
        self.resumed_s.append(max(took_s, 0.0))
        if took_s > RESUMES_WITHIN_S:
            self.judge.violate("slow_to_resume", name, f"took {took_s:.1f} s")

    async def _keep_striking_the_site(self):
        rig, chance = self.rig, random.Random(f"{self._seed} {self.rig.layout.name}")
        others = faults.on_the_site(rig.layout)
        other_kinds = self._shuffled(others, "site")
        for turn in itertools.count(1):
            if self._is_enough():
                return
            # A kill costs the feeder its supervisor for some seconds, so there it is the rarer fault.
            kills = bool(turn % self._others_every) != rig.layout.supervised
            for _ in range(1 + (kills and chance.random() < _KILLED_AGAIN)):
                rig.begin_site_fault(kind := "sigkill" if kills else next(other_kinds))
                touched = await (faults.sigkill if kills else others[kind])(rig, chance)
                rig.injected[kind] += touched
                rig.end_site_fault()
            await self._let_it_recover(chance)

    async def _let_it_recover(self, chance):
        """Now and then the calm is long, since some rules can be judged only in one."""
        rig, waiting = self.rig, set(self._resuming)
        await self.clock.until(lambda: not waiting & self._resuming or rig.daemon_ended, GIVE_UP_S)
        if rig.layout.supervised:
            await self._see_it_plan()
        long = rig.layout.supervised or chance.random() < 0.15
        await self.clock.until(self._is_enough, chance.uniform(15, 25) if long else chance.uniform(2, 4))
        if rig.daemon_ended:
            await rig.kill_daemon(cold=False)
            await rig.start_daemon()

    async def _see_it_plan(self):
        """The supervisor must answer again, if only to say that the meters contradict its model."""
        deadline_s, first = self.clock.now_s() + _PLANS_WITHIN_S, None
        async with httpx.AsyncClient(trust_env=False) as http:
            while self.clock.now_s() < deadline_s and not self.rig.daemon_ended:
                if self._is_enough():
                    return
                self.rig.hasten_the_supervisor()
                with contextlib.suppress(httpx.TransportError):
                    text = (await http.get(f"http://127.0.0.1:{self.rig.http_port}/metrics")).text
                    runs = _supervisors_runs(text)
                    first = first or runs
                    if any(runs[outcome] > first[outcome] for outcome in ("planned", "disagreed", "late")):
                        self.plans += runs["planned"] > first["planned"]
                        return
                await asyncio.sleep(1)
        self.judge.violate("slow_to_resume", None, "got no answer from its supervisor")

    async def _keep_changing_the_weather(self):
        rig, chance = self.rig, random.Random(f"{self._seed} weather")
        while not self._is_enough():
            kind, low, high = chance.choice((("load", 0.3, 1.4), ("cloud", 0.2, 1.0), ("supply", 0.97, 1.03)))
            if not rig.steady:
                rig.disturb(kind, None, value=chance.uniform(low, high))
            await self.clock.sleep(chance.uniform(2, 6))


def _supervisors_runs(text):
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    return {s.labels["outcome"]: s.value for s in samples if s.name == "voltvar_solver_runs_total"}
