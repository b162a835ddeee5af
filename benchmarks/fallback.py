"""How much of the saving the relays keep on their retuned settings, once the supervisor is down.

    python benchmarks/fallback.py SHARED WEEK [--days 3] [--seed 1]

The supervisor plans for some days. The day after is scored three times: with it, without it, and under the
stock controls. With --memory the supervised run instead prints its resident size, as for `--days 90`.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import psutil
from weeks import WEEKS, make_truth

from voltvar.daemon.lockstep import Lockstep
from voltvar.grid.shapes import DayChoice
from voltvar.site.load import with_settings
from voltvar.studies.site_from_circuit import generate_site
from voltvar.supervisor.messages import Advice
from voltvar.supervisor.supervisor import Supervisor
from voltvar_sim.day import Day
from voltvar_sim.score import score_own_controls

DAY_S = 86400


def site_of(truth, model, step_s):
    site = generate_site(model, "week", str(model)).validated()
    site = with_settings(site, "plant", circuit=truth, step_s=step_s, gain_error_pct=0.2)
    return with_settings(site, "supervisor", objective="energy", cvr_factor=0.7, period_s=max(step_s, 60))


def scores_by_day(site, days, supervised_days):
    """The running score at the end of each day."""
    day, supervisor, done = Day(site, choice=DayChoice(days)), Supervisor(site), 0

    def advise(request):
        return supervisor.advise(request) if done < supervised_days else Advice(disagreement="it is down")

    loop = Lockstep(site, day.plant, advise)
    for done in range(days):  # noqa: B007
        loop.run(round(DAY_S / site.plant.step_s))
        yield replace(day.plant.scorer.score)


def last_day(scores):
    before, after = (score.rounded() for score in list(scores)[-2:])
    return {key: after[key] - before[key] for key in after}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("shared", type=Path)
    parser.add_argument("week", choices=WEEKS)
    parser.add_argument("--days", type=int, default=3, help="with the supervisor")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--earlier", type=int, default=0, help="days by which the week starts earlier")
    parser.add_argument("--step", type=int, help="seconds")
    parser.add_argument("--memory", action="store_true")
    options = parser.parse_args()
    week, days = WEEKS[options.week], options.days
    step_s = options.step or week.step_s
    with tempfile.TemporaryDirectory() as folder:
        truth, model = make_truth(
            options.shared.resolve(),
            week,
            Path(folder),
            days=days + 1,
            seed=options.seed,
            earlier=options.earlier,
        )
        site = site_of(truth, model, step_s)
        if options.memory:
            for number, _ in enumerate(scores_by_day(site, days, days), start=1):
                if number % 10 == 0 or number in (1, days):
                    print(f"day {number}: {psutil.Process().memory_info().rss / 1e6:.1f} MB", flush=True)
            return
        stock = last_day(
            score_own_controls(truth, step_s, choice=DayChoice(n)).score for n in (days, days + 1)
        )
        for name, supervised_days in (("with the supervisor", days + 1), ("relays alone", days)):
            ours = last_day(scores_by_day(site, days + 1, supervised_days))
            print(
                f"{name}: {1 - ours['energy_kwh'] / stock['energy_kwh']:.2%} saved, "
                f"{ours['tap_operations']:.0f} tap steps (stock {stock['tap_operations']:.0f}), "
                f"{ours['out_of_band_kwh']:.0f} kWh out of band (stock {stock['out_of_band_kwh']:.0f})",
                flush=True,
            )


if __name__ == "__main__":
    main()
