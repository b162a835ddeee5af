"""The protection search beside the published colony and a greedy search that get the same processor time,
and its memory on the primary network of IEEE 8500 (which needs ../shared).

Fails if a rival finds a cheaper layout, or if the large feeder takes 1 GB.
"""

import json
import math
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from voltvar.errors import NoSolutionError
from voltvar.studies.protection.case import read_feeder
from voltvar.studies.protection.evaluate import Evaluation, Evaluator
from voltvar.studies.protection.search import SearchEffort, colony, greedy, published_colony
from voltvar.studies.protection.settings import ProtectionSettings
from voltvar.tables.yaml_file import load_yaml

REPOSITORY = Path(__file__).parents[1]
EXAMPLE = REPOSITORY / "config" / "examples" / "protect134"
LARGE = REPOSITORY.parent / "shared" / "circuits" / "ieee" / "8500-Node" / "Master.dss"
SEEDS = range(3)
# The published colony does not say what an empty branch costs, so it gets a full run with each of these.
BARE_SHARES = (0.003, 0.03)


def cost(search: Callable[..., list[Evaluation]], evaluator: Evaluator, effort: SearchEffort) -> float:
    try:
        return search(evaluator, effort)[0].total_cost
    except NoSolutionError:
        return math.inf


def compare(name: str, evaluator: Evaluator) -> bool:
    never_worse = True
    for seed in SEEDS:
        started_s = time.process_time()
        ours = cost(colony, evaluator, SearchEffort(seed=seed))
        same = SearchEffort(seconds=time.process_time() - started_s, seed=seed)
        plain = min(
            cost(partial(published_colony, bare_share=share), evaluator, same) for share in BARE_SHARES
        )
        rival = cost(greedy, evaluator, same)
        print(f"{name:12} {seed:4} {same.seconds:6.1f} {ours:9,.0f} {plain:10,.0f} {rival:9,.0f}")
        never_worse &= ours <= min(plain, rival) * (1 + 1e-12)
    return never_worse


def large_feeder_mb() -> float:
    command = [sys.executable, "-m", "voltvar", "protect", str(LARGE), "--json"]
    answer = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    before, after = answer["present"]["cost"]["total"], answer["cost"]["total"]
    print(
        f"IEEE 8500: {before:,.0f} to {after:,.0f} in {usage.ru_utime:.0f} s, {usage.ru_maxrss / 1024:.0f} MB"
    )
    return usage.ru_maxrss / 1024


def main() -> int:
    feeder, settings = read_feeder(EXAMPLE), load_yaml(EXAMPLE / "case.yaml", ProtectionSettings)
    free = Evaluator(feeder, settings)
    colony(free, SearchEffort(iterations=1))  # compiles
    now = free.evaluate(feeder.layout)
    ceilings = {
        "max_saifi": 0.8 * now.saifi,
        "max_saidi_h": 0.65 * now.saidi_h,
        "max_maifi": 0.75 * now.maifi,
    }
    strict = settings.model_copy(update={"constraints": settings.constraints.model_copy(update=ceilings)})
    print(f"The example costs {now.total_cost:,.0f} as it stands. A cost of inf: found nothing lawful.")
    print("constraints  seed  CPU s    colony  published    greedy")
    never_worse = compare("no ceilings", free) & compare("ceilings", Evaluator(feeder, strict))
    return int(large_feeder_mb() >= 1000 or not never_worse)


if __name__ == "__main__":
    sys.exit(main())
