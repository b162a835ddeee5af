"""`voltvar simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_json, print_table, progress_bar, warn
from voltvar.daemon.lockstep import Lockstep
from voltvar.reports.comparison import COLUMNS, TITLES, comparison_rows, write_comparison
from voltvar.site.load import load_site, with_plant_settings
from voltvar.site.schema import Site
from voltvar.studies.site_from_circuit import generate_site
from voltvar.supervisor.supervisor import Supervisor
from voltvar_sim.day import Day
from voltvar_sim.score import Scorer, score_own_controls


def command(
    source: Annotated[Path, typer.Argument(metavar="CIRCUIT.dss|SITE", help="A circuit, or a site file.")],
    step: Annotated[float, typer.Option(help="Seconds between steps.")] = 10.0,
    actions: Annotated[Path | None, typer.Option(help="Write every action to this CSV file.")] = None,
    report: Annotated[
        Path | None, typer.Option(help="Compare five kinds of control in an HTML file.")
    ] = None,
    relays_only: Annotated[bool, typer.Option("--relays-only", help="Leave the supervisor out.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Run a whole day in closed loop, in auto, and print the result beside the circuit's own controls."""
    check_destination(actions, "time_s,element", [source])
    check_destination(report, HTML_START, [source])
    site = _site(source, step)
    day = _our_day(site, supervised=not relays_only, replayable=actions is not None)
    for warning in day.warnings:
        warn(warning)
    if actions:
        day.write_actions(actions)
    runs = {"stock": _own_controls(day, "stock")}
    if report:
        runs["widened"] = _own_controls(day, "widened", widen=2.0)
        runs["volt_var"] = _own_controls(day, "volt_var", volt_var=True)
        if site.supervisor and not relays_only:
            runs["relays"] = _our_day(site, supervised=False, replayable=actions is not None).plant.scorer
    runs["voltvar"] = day.plant.scorer
    if report:
        write_comparison(report, site, runs, day.warnings)
    if as_json:
        print_json(
            {key: run and run.score.rounded() for key, run in runs.items()} | {"warnings": day.warnings}
        )
    else:
        print_table(f"{site.name}: one day in steps of {step:g} s", COLUMNS, comparison_rows(runs))


def _site(source: Path, step_s: float) -> Site:
    if source.suffix.lower() in (".yaml", ".yml", ".json"):
        site = load_site(source)
    else:
        site = generate_site(source, source.stem.strip()[:80], str(source.absolute())).validated()
    site = with_plant_settings(site, step_s=step_s, start_hour=0.0)
    # A plan lasts a few periods, and must outlive a step.
    supervisor = site.supervisor and site.supervisor.model_copy(
        update={"period_s": max(site.supervisor.period_s, step_s)}
    )
    return site.model_copy(update={"mode": "auto", "supervisor": supervisor})


def _our_day(site: Site, *, supervised: bool, replayable: bool) -> Day:
    with progress_bar(TITLES["voltvar" if supervised else "relays"]) as progress:
        day = Day(site, replayable=replayable)
        site = site if supervised else site.model_copy(update={"supervisor": None})
        advise = Supervisor(site).advise if site.supervisor else None
        loop = Lockstep(site, day.plant, advise)
        loop.run(day.steps, progress)
    day.warnings += loop.troubles()
    return day


def _own_controls(day: Day, key: str, *, widen: float = 1.0, volt_var: bool = False) -> Scorer | None:
    engine, limits_pct = day.plant.engine, day.plant.site.voltage_limits_pct
    with progress_bar(TITLES[key]) as progress:
        return score_own_controls(
            engine.path,
            engine.step_s,
            limits_pct=limits_pct,
            widen=widen,
            volt_var=volt_var,
            progress=progress,
        )
