"""The state estimate against the truth, in closed loop on a feeder that differs from its model.

    python benchmarks/state_estimation.py TRUTH.dss MODEL.dss [--days 7] [--step 60] [--seed 1] [--advisory]

Each estimate is compared with every customer's true voltage one step later, unless a device moved between.
With --advisory the days are run again under the circuit's own controls, with voltvar only watching, and the
journal's estimates of the saving are set beside the true one.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from voltvar.daemon.lockstep import Lockstep
from voltvar.grid.shapes import DayChoice
from voltvar.site.schema import Site
from voltvar.studies.site_from_circuit import generate_site
from voltvar.supervisor.supervisor import Supervisor
from voltvar_sim.day import Day

SIGMAS = np.array([1, 2, 3])


class Judge:
    """Stands between the supervisor and its estimator."""

    def __init__(self, supervisor, plant):
        self._estimate, supervisor._estimator.estimate = supervisor._estimator.estimate, self.estimate
        self._network, self._engine = supervisor._model.network, plant.engine
        place = {name: number for number, name in enumerate(plant.engine.dss.Circuit.AllNodeNames())}
        self._order = [place[name] for name in self._network.node_names]
        self._last = None
        self.estimates, self.cpu_s, self.set_aside = 0, 0.0, set()
        self.rows, self.squares, self.sigma = 0, np.zeros(2), 0.0
        self.below, self.above = np.zeros((2, len(SIGMAS)))

    def estimate(self, request):
        started_s = time.process_time()
        state = self._estimate(request)
        self.estimates, self.cpu_s = self.estimates + 1, self.cpu_s + time.process_time() - started_s
        self.set_aside |= state.odd_meters.keys()
        positions = [each.position for each in request.standings.values()]
        if self._last and self._last[0] == positions:
            self._compare(self._last[1])
        self._last = (positions, state.customers)
        return state

    def _compare(self, customers):
        volts = self._engine.arrays.AllBusVolts.view(complex)[self._order]
        fed = customers.watched
        errors = (abs(self._network.customers.across(volts)) - customers.voltage_pu)[fed]
        self.rows += len(errors)
        self.squares += [errors @ errors, np.sum((errors + customers.bias_pu[fed]) ** 2)]
        self.sigma += customers.sigma_below_pu[fed].sum()
        self.below += (errors < -np.outer(SIGMAS, customers.sigma_below_pu[fed])).sum(axis=1)
        self.above += (errors > np.outer(SIGMAS, customers.sigma_above_pu[fed])).sum(axis=1)


def run(args, mode):
    data = generate_site(args.model, "estimation", str(args.model.absolute())).site
    data["mode"] = mode
    data["plant"] |= {"circuit": args.truth, "step_s": args.step, "seed": args.seed}
    data["plant"]["gain_error_pct"] = args.gain_error
    data["supervisor"] |= {"objective": "energy", "cvr_factor": 0.7, "period_s": max(args.step, 60)}
    data["bellwethers"] = data.get("bellwethers", [])[: args.bellwethers]
    site = Site.model_validate(data)
    day, supervisor = Day(site, choice=DayChoice(args.days), record=False), Supervisor(site)
    if mode == "advisory":
        # One heartbeat and no more, so that each tap changer falls back on its own control.
        for spec in site.tap_changers:
            day.plant.heartbeat(spec.id)
    judge, loop = Judge(supervisor, day.plant), Lockstep(site, day.plant, supervisor.advise)
    loop.run(day.steps)
    loop.station.flush()
    return judge, loop.station, day.plant.scorer.score


def describe(title, totals):
    return "{}: {:,.0f} kWh, {:,.0f} lost, {:.0f} operations, {:,.1f} out of band".format(title, *totals)


def totals_of(score):
    operations = score.tap_operations + score.capacitor_operations
    return score.load_kwh + score.loss_kwh, score.loss_kwh, operations, score.out_of_band_kwh


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("truth", type=Path)
    parser.add_argument("model", type=Path)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--step", type=float, default=60)
    parser.add_argument("--seed", type=int, default=1, help="of the meters' errors")
    parser.add_argument("--gain-error", type=float, default=0.2, help="percent")
    parser.add_argument("--bellwethers", type=int, default=20, help="use only the first so many")
    parser.add_argument("--advisory", action="store_true")
    args = parser.parse_args()

    judge, station, score = run(args, "auto")
    corrected_pct, alone_pct = 100 * np.sqrt(judge.squares / judge.rows)
    shares = [" / ".join(f"{100 * n / judge.rows:.2f}" for n in side) for side in (judge.below, judge.above)]
    outcomes = station.supervision.outcomes
    print(f"rms error {corrected_pct:.2f}%, uncorrected {alone_pct:.2f}%")
    print(f"mean sigma {judge.sigma / judge.rows:.2%}")
    print(f"% past 1 / 2 / 3 sigma: below {shares[0]}, above {shares[1]}; normal 15.87 / 2.28 / 0.13")
    print(f"planned {outcomes['planned'] / outcomes.total():.2%}, set aside {sorted(judge.set_aside)}")
    print(f"{1000 * judge.cpu_s / judge.estimates:.2f} ms of CPU for each estimate")
    print(describe("true, auto", totals_of(score)))
    savings = station.journal.reader.estimated_savings()
    if args.advisory:
        _, watching, alone = run(args, "advisory")
        savings += watching.journal.reader.estimated_savings()
        print(describe("true, own controls", totals_of(alone)))
        print(f"true saving {1 - totals_of(score)[0] / totals_of(alone)[0]:.2%}")
    for each in savings:
        print(f"estimated in {each.mode}: {each.energy_saved_pct:.2f}%")
        print(describe("  with plans", each.optimised), describe("  without", each.baseline), sep="\n")


if __name__ == "__main__":
    main()
