"""What a simulation shows: the saving in energy and money, its causes, and the conclusion in sentences."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from voltvar.site.schema import Prices, Site

Table = tuple[str, Sequence[str], list[tuple[str, ...]]]

TITLES = {
    "stock": "Stock controls",
    "widened": "Stock, bands doubled",
    "lowered": "Stock, set lower",
    "volt_var": "Stock, local volt-var",
    "relays": "voltvar's relays alone",
    "planned": "voltvar, generators left alone",
    "voltvar": "voltvar",
}
_COLUMNS = (
    "Controls",
    "Energy drawn, kWh",
    "Operations",
    "Out of band, kWh",
    "Losses, kWh",
    "PV, kWh",
    "Peak, kW",
)
_DAYS_A_MONTH = 30.4
_MOST_GENERATORS = 40
_LONGEST_FAIR_STEP_S = 300
# A smaller change in the energy drawn is within what OpenDSS's own tolerance moves.
_SAME_SHARE = 5e-5


@dataclass(frozen=True)
class Comparison:
    """`runs` are scorers by the keys of TITLES. A run of None is one whose controls did not settle."""

    site: Site
    runs: Mapping[str, Any]
    days: int = 1
    first_day: int | None = None
    lowered_pct: float | None = None

    @property
    def prices(self) -> Prices:
        return self.site.supervisor.prices if self.site.supervisor else Prices()

    @property
    def period(self) -> str:
        return "one day" if self.days == 1 else f"{self.days} days"

    def title(self, key: str) -> str:
        return f"Stock, set {self.lowered_pct:g}% lower" if key == "lowered" else TITLES[key]

    def saved(self, measure: str, run: str = "voltvar", against: str = "stock") -> float:
        return float(getattr(self.runs[against].score, measure) - getattr(self.runs[run].score, measure))

    def saved_pct(self, measure: str, run: str = "voltvar") -> float:
        whole = abs(getattr(self.runs["stock"].score, measure))
        return 100 * self.saved(measure, run) / whole if whole else 0.0

    def money(self, run: str = "voltvar", against: str = "stock") -> dict[str, float]:
        """What is saved on each account. PV that is given up must be bought instead."""
        prices = self.prices
        return {
            "energy": prices.kwh * self.saved("energy_kwh", run, against),
            "pv": -prices.kwh * self.saved("pv_kwh", run, against),
            "wear": prices.operation * self.saved("operations", run, against),
            "peak": prices.peak_kw * self.saved("peak_kw", run, against) * self.days / _DAYS_A_MONTH,
        }

    def causes(self) -> list[tuple[str, str, str]]:
        """Each cause, with the run before it was added and the run after."""
        chain = [key for key in ("stock", "relays", "planned", "voltvar") if self.runs.get(key)]
        names = {
            "relays": "The relays, on the circuit's settings",
            "planned": "Planning the taps and banks",
            "voltvar": "Commanding the generators, in kvar and kW"
            if "planned" in chain
            else "Planning the taps and banks",
        }
        return [(names[after], before, after) for before, after in pairwise(chain)] if len(chain) > 2 else []

    def figures(self) -> dict[str, Any]:
        scores = {key: run and run.score.rounded() for key, run in self.runs.items()}
        sides = {key: self.runs[key] for key in ("stock", "voltvar")}
        return scores | {
            "days": self.days,
            "first_day": self.first_day,
            "conclusion": list(self.conclusion()),
            "energy_saved_kwh": round(self.saved("energy_kwh"), 1),
            "energy_saved_pct": round(self.saved_pct("energy_kwh"), 3),
            "money_saved": round(sum(self.money().values()), 2),
            "money": {account: round(amount, 2) + 0.0 for account, amount in self.money().items()},
            "mean_voltage_pct": {key: round(run.mean_voltage_pct, 3) for key, run in sides.items()},
            "generators_kwh": {
                name: {key: round(run.generated_kwh[name], 1) for key, run in sides.items()}
                for name in self.runs["stock"].generated_kwh
            },
            "causes": [
                {"cause": name}
                | {
                    f"{m}_saved_kwh": round(self.saved(f"{m}_kwh", after, before), 1)
                    for m in ("energy", "loss")
                }
                for name, before, after in self.causes()
            ],
            "lowered_pct": self.lowered_pct,
        }

    def conclusion(self) -> Iterator[str]:
        ours, stock = self.runs["voltvar"].score, self.runs["stock"].score
        kwh, pct = self.saved("energy_kwh"), self.saved_pct("energy_kwh")
        if abs(kwh) <= _SAME_SHARE * abs(stock.energy_kwh):
            yield (
                f"Over {self.period}, the feeder draws the same energy under voltvar as under its stock "
                "controls."
            )
        else:
            yield (
                f"Over {self.period}, the feeder draws {abs(pct):.2f}% {_less(kwh)} energy under voltvar "
                f"than under its stock controls, or {_kwh(kwh)}: the customers take "
                f"{_change(self.saved('load_kwh'))}, and the losses are {_change(self.saved('loss_kwh'))} "
                f"({abs(self.saved_pct('loss_kwh')):.1f}%)."
            )
        yield (
            f"It makes {ours.operations:,.0f} tap and capacitor operations against {stock.operations:,.0f}, "
            f"and serves {_kwh(ours.out_of_band_kwh)} outside the voltage limits against "
            f"{_kwh(stock.out_of_band_kwh)}."
        )
        yield self._in_money()
        if self.runs.get("lowered"):
            lowered, pct = self.runs["lowered"].score, self.saved_pct("energy_kwh", "lowered")
            yield (
                f"Merely setting the stock regulators {self.lowered_pct:g}% lower would draw {abs(pct):.2f}% "
                f"{_less(pct)}, with {lowered.operations:,.0f} operations and "
                f"{_kwh(lowered.out_of_band_kwh)} outside the limits."
            )

    def cautions(self) -> Iterator[str]:
        for key, run in self.runs.items():
            if run and (steps := run.score.unconverged_steps):
                yield (
                    f"under '{self.title(key)}', OpenDSS or its controls did not settle in {steps:,.0f} of "
                    "the steps"
                )
        step_s = self.site.plant.step_s if self.site.plant else 0.0
        if step_s > _LONGEST_FAIR_STEP_S and self.saved("out_of_band_kwh") < 0:
            yield (
                f"in steps of {step_s:g} s a plan acts a step or two late, as it would not in the field; "
                f"compare the energy out of band at `--step {_LONGEST_FAIR_STEP_S}` or less"
            )
        settings, stock = self.site.supervisor, self.runs["stock"]
        if settings is None:
            return
        more_kwh, noticeable_kwh = -self.saved("energy_kwh"), _SAME_SHARE * abs(stock.score.energy_kwh)
        if settings.objective == "losses" and min(more_kwh, -self.saved("load_kwh")) > noticeable_kwh:
            yield (
                f"the objective is losses, and the feeder draws {_kwh(more_kwh)} more energy than under its "
                "stock controls, since its loads take more at a higher voltage; `--objective energy` counts "
                "that"
            )
        lower_pct = stock.mean_voltage_pct - self.runs["voltvar"].mean_voltage_pct
        expected_pct = (settings.cvr_factor or 0.0) * lower_pct
        if settings.objective != "losses" and expected_pct > max(0.1, 10 * self.saved_pct("load_kwh")):
            yield (
                f"the simulated loads hardly depend on voltage, so the score lacks the {expected_pct:.1f}% "
                f"that {lower_pct:.1f}% less voltage saves at a CVR factor of {settings.cvr_factor:g}; the "
                "factor only steers the supervisor"
            )

    def tables(self) -> Iterator[Table]:
        step_s = self.site.plant.step_s if self.site.plant else 0
        yield f"{self.site.name}: {self.period} in steps of {step_s:g} s", _COLUMNS, list(self._score_rows())
        if causes := self.causes():
            header = ("Cause", "Energy saved, kWh", "Of that, losses, kWh", "Operations saved", "Money saved")
            rows = [self._cause_row(*cause) for cause in (*causes, ("All together", "stock", "voltvar"))]
            yield "The saving by cause, each added to those above it", header, rows
        if self.runs["stock"].generated_kwh:
            header = ("Generator", "Stock, kWh", "voltvar, kWh", "Change, kWh", "Change, %")
            yield "Each generator's energy", header, self._generator_rows()

    def _in_money(self) -> str:
        money, prices = self.money(), self.prices
        total = sum(money.values())
        names = {"energy": "energy", "pv": "PV output", "wear": "wear", "peak": "the peak"}
        parts = [
            f"{abs(amount):,.2f} {'saved' if amount > 0 else 'lost'} in {names[account]}"
            for account, amount in money.items()
            if abs(amount) >= 0.005
        ]
        at = f"At {prices.kwh:g} a kWh and {prices.operation:g} an operation, in your currency,"
        if not parts:
            return f"{at} that saves no money and costs none."
        return f"{at} that {'saves' if total >= 0 else 'costs'} {abs(total):,.2f} in all: {', '.join(parts)}."

    def _score_rows(self) -> Iterator[tuple[str, ...]]:
        for key, run in self.runs.items():
            if run is None:
                yield self.title(key), "did not settle", *[""] * (len(_COLUMNS) - 2)
                continue
            s = run.score
            figures = (f"{value:z,.1f}" for value in (s.out_of_band_kwh, s.loss_kwh, s.pv_kwh, s.peak_kw))
            yield self.title(key), f"{s.energy_kwh:,.1f}", f"{s.operations:,.0f}", *figures

    def _cause_row(self, name: str, before: str, after: str) -> tuple[str, ...]:
        energies = (f"{self.saved(measure, after, before):z,.1f}" for measure in ("energy_kwh", "loss_kwh"))
        money = sum(self.money(after, before).values())
        return name, *energies, f"{self.saved('operations', after, before):z,.0f}", f"{money:z,.2f}"

    def _generator_rows(self) -> list[tuple[str, ...]]:
        stock, ours = (self.runs[key].generated_kwh for key in ("stock", "voltvar"))
        names = sorted(stock, key=lambda name: (-round(abs(ours[name] - stock[name]), 1), -stock[name]))
        pairs = [(name, stock[name], ours[name]) for name in names[:_MOST_GENERATORS]]
        if rest := names[_MOST_GENERATORS:]:
            pairs.append((f"{len(rest)} others", sum(stock[n] for n in rest), sum(ours[n] for n in rest)))
        return [
            (
                name,
                f"{a:z,.1f}",
                f"{b:z,.1f}",
                f"{b - a:+z,.1f}",
                f"{100 * (b / a - 1):+z.1f}" if a > 0.05 else "",
            )
            for name, a, b in pairs
        ]


def _less(saved: float) -> str:
    return "less" if saved >= 0 else "more"


def _kwh(kwh: float) -> str:
    return f"{abs(kwh):,.{1 if 0.05 <= abs(kwh) < 10 else 0}f} kWh"


def _change(saved_kwh: float) -> str:
    return f"{_kwh(saved_kwh)} {_less(saved_kwh)}"
