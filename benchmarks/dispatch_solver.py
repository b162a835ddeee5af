"""What a plan takes when its search prices each move with our Newton kernel, and when it uses OSQP.

python benchmarks/dispatch_solver.py DAY.dss [--plans 60]
"""

import argparse
import functools
import time
from pathlib import Path

from voltvar.daemon.lockstep import Lockstep
from voltvar.optimize.dispatch import search
from voltvar.optimize.setpoints import SetpointSolver
from voltvar.site.load import with_settings
from voltvar.studies.site_from_circuit import generate_site
from voltvar.supervisor import _search
from voltvar.supervisor.supervisor import Supervisor
from voltvar_sim.day import Day

WARM_UP_PLANS = 3


def plan_s(site, plans):
    """The mean CPU time of a request, from the estimate to the verified plan."""
    supervisor, times_s = Supervisor(site), []

    def advise(request):
        start_s = time.process_time()
        advice = supervisor.advise(request)
        times_s.append(time.process_time() - start_s)
        return advice

    Lockstep(site, Day(site).plant, advise).run(WARM_UP_PLANS + plans)
    return sum(times_s[WARM_UP_PLANS:]) / len(times_s[WARM_UP_PLANS:])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("day", type=Path)
    parser.add_argument("--plans", type=int, default=60)
    options = parser.parse_args()
    site = generate_site(options.day, "day", str(options.day.resolve())).validated()
    site = with_settings(site, "plant", step_s=60, start_hour=11.0)
    kernel_s = plan_s(site, options.plans)
    _search.search = functools.partial(search, solve=SetpointSolver())
    osqp_s = plan_s(site, options.plans)
    print(f"kernel {1e3 * kernel_s:.1f} ms, OSQP {1e3 * osqp_s:.1f} ms: {osqp_s / kernel_s:.1f} times")


if __name__ == "__main__":
    main()
