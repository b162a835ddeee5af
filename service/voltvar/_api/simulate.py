"""Days in closed loop, beside the circuit's own controls."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from voltvar._api.result import Progress, Result, Table, unwatched
from voltvar.daemon.lockstep import Lockstep
from voltvar.errors import InputError
from voltvar.grid.read import read_network
from voltvar.grid.shapes import DayChoice
from voltvar.reports.verdict import Comparison
from voltvar.site.load import load_site, with_settings
from voltvar.site.schema import Site
from voltvar.site.wiring import measured_by_messages
from voltvar.studies.site_from_circuit import generate_site
from voltvar.supervisor.supervisor import Supervisor
from voltvar_sim.day import Day
from voltvar_sim.score import Scorer, score_own_controls

GAIN_ERROR_WITH_MODEL_PCT = 0.2
_MOST_LOWER_PCT = 5
# Stock controls set lower may put this much more out of band than they did, or this share of the load.
_AS_GOOD = 1.01
_NEGLIGIBLE_SHARE = 0.0002


@dataclass(frozen=True)
class SimulateResult(Result):
    voltvar: dict[str, float]
    """Operations, energies and the peak under voltvar."""
    stock: dict[str, float]
    """The same under the circuit's own controls."""
    energy_saved_kwh: float
    """Of the loads and the losses together. It is negative where voltvar draws more."""
    energy_saved_pct: float
    money_saved: float
    """The energy and the peak, less curtailed PV and the wear of extra operations, at the site's prices."""
    conclusion: tuple[str, ...]
    _comparison: Comparison = field(repr=False)
    _day: Day | None = field(repr=False)

    def describe(self) -> Iterator[str | Table]:
        yield from self.conclusion
        yield from self._comparison.tables()

    def write_actions(self, path: str | Path) -> None:
        """Write every action, for OpenDSS alone to replay. The run must have had `keep_actions`."""
        if self._day is None:
            raise InputError("no action was kept: simulate with keep_actions=True")
        self._day.write_actions(Path(path))

    def write_report(self, path: str | Path) -> None:
        """Write an HTML report. It has more to compare if the run had `baselines`."""
        from voltvar.reports.comparison import write_report

        write_report(Path(path), self._comparison, self.warnings)


def simulate(
    source: str | Path,
    *,
    step_s: float = 10.0,
    days: int | None = None,
    first_day: int | None = None,
    day: str | Path | None = None,
    model: str | Path | None = None,
    objective: Literal["losses", "energy", "peak"] | None = None,
    cvr_factor: float | None = None,
    price_per_kwh: float | None = None,
    price_per_operation: float | None = None,
    price_per_peak_kw: float | None = None,
    gain_error_pct: float | None = None,
    report_every_s: float | None = None,
    meter_delay_s: float | None = None,
    seed: int | None = None,
    relays_only: bool = False,
    baselines: bool = False,
    keep_actions: bool = False,
    progress: Progress = unwatched,
    journal: str | Path | None = None,
) -> SimulateResult:
    """Run a circuit under voltvar, in auto, and then under its own controls.

    Args:
        source: A circuit's master file, or a site file. A site file gives the defaults for the settings.
        step_s: Seconds between steps.
        days, first_day: With either, follow the yearly shapes, whose first day is day 0.
        day: A table of load levels, with the columns `hour` and `percent_of_peak`, for all loads to follow.
        model: The circuit that the site and the supervisor know, where it is not the one that is simulated.
        objective: `losses` (the default), `energy` drawn, or `peak`.
        cvr_factor: The percent of energy that 1% less voltage saves, where the model's loads do not say.
        price_per_kwh, price_per_operation, price_per_peak_kw: In one currency. That of the peak is monthly.
        gain_error_pct: The bound on each meter's fixed error: 0.2 with `model`, and otherwise 0.
        report_every_s, meter_delay_s: How often the meters report, and how late a report arrives.
        seed: Of the meters' errors.
        relays_only: Leave the supervisor out.
        baselines: Also run the stock controls widened, set lower and with volt-var, and split the saving
            by cause. It takes several times as long.
        keep_actions: Keep every action, for `write_actions`.
        progress: Called with the fraction done.
        journal: A folder in which to keep the run's journal, as `savings` reads it. It must hold none yet.

    Returns:
        Both scores, the saving, and the conclusion in plain sentences.

    Raises:
        InputError: A file or an argument is wrong.
        NoSolutionError: The model's power flow does not converge.
    """
    choice = DayChoice(days, first_day, None if day is None else Path(day))
    site, notes = _site(Path(source), None if model is None else Path(model))
    if (
        site.plant
        and site.plant.circuit
        and site.plant.circuit != (site.supervisor and site.supervisor.circuit)
    ):
        notes += read_network(site.plant.circuit).warnings
    if gain_error_pct is None and model and "gain_error_pct" not in _given_for_plant(site):
        gain_error_pct = GAIN_ERROR_WITH_MODEL_PCT
    site = with_settings(
        site,
        "plant",
        step_s=step_s,
        start_hour=0.0,
        gain_error_pct=gain_error_pct,
        report_every_s=report_every_s,
        meter_delay_s=meter_delay_s,
        seed=seed,
    )
    prices = {"kwh": price_per_kwh, "operation": price_per_operation, "peak_kw": price_per_peak_kw}
    site = _steered(site, objective, cvr_factor, prices, step_s)
    if not _is_site_file(Path(source)):
        site = _patient(site)

    runner = _Runner(site, choice, progress, 8 if baselines else 2)
    ours = runner.ours(
        site, supervised=not relays_only, record=keep_actions, journal=Path(journal) if journal else None
    )
    runs: dict[str, Scorer | None] = {"stock": (stock := runner.own_controls(ours))}
    assert stock is not None
    lowered_pct = None
    if baselines:
        runs["widened"] = runner.own_controls(ours, widen=2.0)
        if ours.plant.engine.has_regulators:
            lowered_pct, runs["lowered"] = runner.set_lower(ours, stock)
        runs["volt_var"] = runner.own_controls(ours, volt_var=True)
        if site.supervisor and not relays_only:
            runs["relays"] = runner.ours(site, supervised=False).plant.scorer
            if any(unit.commandable for unit in site.generators):
                runs["planned"] = runner.ours(_with_generators_watched(site), supervised=True).plant.scorer
    runs["voltvar"] = ours.plant.scorer
    chosen = ours.plant.engine.days
    comparison = Comparison(site, runs, chosen.days, chosen.first_day if chosen.yearly else None, lowered_pct)
    warnings = tuple(dict.fromkeys([*notes, *ours.warnings, *comparison.cautions()]))
    figures = comparison.figures()
    figures["plan_pct"] = runner.plan_pct
    return SimulateResult(
        warnings,
        figures,
        figures["voltvar"],
        figures["stock"],
        figures["energy_saved_kwh"],
        figures["energy_saved_pct"],
        figures["money_saved"],
        tuple(figures["conclusion"]),
        comparison,
        ours if keep_actions else None,
    )


def _is_site_file(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml") or (path.suffix.lower() == ".json" and _is_ours(path))


def _is_ours(path: Path) -> bool:
    """pandapower saves its networks as JSON too."""
    if not path.is_file():
        return True
    with path.open("rb") as file:
        return b"pandapower" not in file.read(400)


def _given_for_plant(site: Site) -> set[str]:
    return site.plant.model_fields_set if site.plant else set()


def _site(source: Path, model: Path | None) -> tuple[Site, tuple[str, ...]]:
    if not _is_site_file(source):
        known = (model or source).absolute()
        generated = generate_site(model or source, source.stem.strip()[:80], str(known))
        return with_settings(generated.validated(), "plant", circuit=source.absolute()), generated.notes
    site = load_site(source)
    if model:
        if site.supervisor is None:
            raise InputError("has no supervisor, which alone would use --model", file=source)
        truth = (site.plant and site.plant.circuit) or site.supervisor.circuit
        site = with_settings(
            with_settings(site, "plant", circuit=truth), "supervisor", circuit=model.absolute()
        )
    return site, read_network(site.supervisor.circuit).warnings if site.supervisor else ()


def _steered(
    site: Site,
    objective: str | None,
    cvr_factor: float | None,
    prices: dict[str, float | None],
    step_s: float,
) -> Site:
    site = site.model_copy(update={"mode": "auto"})
    given = {key: price for key, price in prices.items() if price is not None}
    if (settings := site.supervisor) is None:
        if objective or cvr_factor is not None or given:
            raise InputError("the site has no supervisor, so it takes no objective, CVR factor or price")
        return site
    return with_settings(
        site,
        "supervisor",
        # A plan lasts a few periods, and must outlive a step.
        period_s=max(settings.period_s, step_s),
        objective=objective,
        cvr_factor=cvr_factor,
        prices=dict(settings.prices) | given,
    )


def _patient(site: Site) -> Site:
    """Let a made-up site wait for its slow meters, as an engineer would set a real one to."""
    assert site.plant is not None
    if not (late_s := 2 * site.plant.report_every_s + site.plant.meter_delay_s):
        return site
    wait = {"stale_after_s": max(10.0, late_s + site.plant.step_s)}
    keys = ("tap_changers", "capacitors", "generators", "switches", "meters")
    return site.model_copy(
        update={key: tuple(spec.model_copy(update=wait) for spec in getattr(site, key)) for key in keys}
    )


def _with_generators_watched(site: Site) -> Site:
    watched = (
        unit.model_copy(update={"measurements": measured_by_messages(unit), "modbus": None, "points": {}})
        for unit in site.generators
    )
    return site.model_copy(update={"generators": tuple(watched)})


class _Runner:
    """Makes one run after another over the same days, and reports their progress as one."""

    def __init__(self, site: Site, choice: DayChoice, progress: Progress, runs: int) -> None:
        self.plan_pct: float | None = None
        self._limits_pct = site.voltage_limits_pct
        self._choice = choice
        self._progress = progress
        self._runs, self._done = runs, 0

    def ours(self, site: Site, *, supervised: bool, record: bool = False, journal: Path | None = None) -> Day:
        is_first = not self._done
        day = Day(site, replayable=record, choice=self._choice, record=record)
        site = site if supervised else site.model_copy(update={"supervisor": None, "trials": None})
        supervisor = Supervisor(site, saves=journal is not None) if site.supervisor else None
        loop = Lockstep(site, day.plant, supervisor.advise if supervisor else None, journal)
        loop.run(day.steps, self._next_share())
        day.warnings += [*(supervisor.warnings if supervisor else ()), *loop.troubles()]
        if is_first and (outcomes := loop.station.supervision.outcomes).total():
            self.plan_pct = round(100 * outcomes["planned"] / outcomes.total(), 2)
        loop.close()
        day.plant.engine.close()
        return day

    def own_controls(
        self, like: Day, *, widen: float = 1.0, volt_var: bool = False, lower_pct: float = 0.0
    ) -> Scorer | None:
        return score_own_controls(
            like.plant.engine.path,
            like.plant.engine.step_s,
            limits_pct=self._limits_pct,
            widen=widen,
            volt_var=volt_var,
            progress=self._next_share(),
            lower_pct=lower_pct,
            choice=self._choice,
        )

    def set_lower(self, like: Day, stock: Scorer) -> tuple[float, Scorer]:
        """The stock controls lowered as far as harms no customer, or else by the least amount tried."""
        allowed_kwh = max(_AS_GOOD * stock.score.out_of_band_kwh, _NEGLIGIBLE_SHARE * stock.score.load_kwh)
        runs: dict[float, Scorer] = {}

        def holds(pct: float) -> bool:
            run = self.own_controls(like, lower_pct=pct)
            assert run is not None
            runs[pct] = run
            return run.score.out_of_band_kwh <= allowed_kwh

        if too_low := next((pct for pct in range(1, _MOST_LOWER_PCT + 1) if not holds(pct)), None):
            holds(too_low - 0.5)
        good = [pct for pct, run in runs.items() if run.score.out_of_band_kwh <= allowed_kwh]
        best = min(good, key=lambda pct: runs[pct].score.energy_kwh, default=min(runs))
        return best, runs[best]

    def _next_share(self) -> Callable[[float], None]:
        before, self._done = self._done, self._done + 1
        return lambda fraction: self._progress(min((before + fraction) / self._runs, 1.0))
