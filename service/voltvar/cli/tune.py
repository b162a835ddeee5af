"""`voltvar tune`: a relay's bands and delays from a history, under a daily budget of operations."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import typer

from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_json, print_table, progress_bar, warn
from voltvar.cli.reading import ColumnFlag, DayFirstFlag, DecimalFlag, ReportFlag, TimezoneFlag, read_options
from voltvar.control.settings import relay_settings
from voltvar.errors import InputError
from voltvar.optimize.tuning import search
from voltvar.optimize.tuning.draws import GeneratorName, Sampling
from voltvar.optimize.tuning.experiment import Bounds
from voltvar.optimize.tuning.history import read_history
from voltvar.optimize.tuning.study import Plan, Study, study
from voltvar.site.devices import TapChanger
from voltvar.site.load import load_site
from voltvar.site.schema import Site

_EFFORTS = {"quick": search.QUICK, "normal": search.NORMAL, "thorough": search.THOROUGH}


def command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    history: Annotated[Path, typer.Option(help="A table of time, primary_kv, p_kw and q_kvar, each minute.")],
    budget: Annotated[
        int | None,
        typer.Option(min=0, max=100_000, help="Operations a day. Default: the site's budget_per_day."),
    ] = None,
    tap_changer: Annotated[
        list[str] | None, typer.Option(help="Whose history it is. Default: each one that has a transformer.")
    ] = None,
    validate: Annotated[bool, typer.Option("--validate", help="Only judge the present settings.")] = False,
    generator: Annotated[GeneratorName, typer.Option(help="How to fill each minute.")] = "autocorrelated",
    window: Annotated[
        int, typer.Option(min=10, max=30, help="Minutes in the published generator's window.")
    ] = 20,
    step: Annotated[int, typer.Option(min=1, max=60, help="Seconds between pseudo-readings.")] = 10,
    effort: Annotated[
        Literal["quick", "normal", "thorough"], typer.Option(help="How hard to search.")
    ] = "normal",
    max_inner: Annotated[float | None, typer.Option(help="The widest inner band to propose, %.")] = None,
    max_outer: Annotated[float | None, typer.Option(help="The widest outer band to propose, %.")] = None,
    max_delay: Annotated[float | None, typer.Option(help="The longest delay to propose, s.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same answer.")] = 0,
    threads: Annotated[int | None, typer.Option(min=1, max=256, help="Default: all cores.")] = None,
    report: ReportFlag = None,
    column: ColumnFlag = None,
    day_first: DayFirstFlag = None,
    decimal: DecimalFlag = None,
    timezone: TimezoneFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Tune a relay's bands and delays by Monte Carlo. Exits with 1 if the budget is not met."""
    bounds = _bounds(max_inner, max_outer, max_delay, validate)
    check_destination(report, HTML_START, [site_file, history])
    site = load_site(site_file)
    units = _chosen_units(site, site_file, tap_changer or [])
    readings = read_history(history, read_options(column, day_first, decimal, timezone), finest_s=step)
    plan = Plan(
        Sampling(generator, step, window, seed), _EFFORTS[effort], bounds, not validate, budget, threads
    )
    studies = []
    for unit in units:
        with progress_bar("Simulating") as progress:
            studies.append(study(readings, unit, relay_settings(site, unit), plan, progress))

    remarks = list(
        dict.fromkeys([*readings.remarks, *(remark for each in studies for remark in each.remarks)])
    )
    if len(units) > 1 and not tap_changer:
        remarks.append("the same history is used for every tap changer; choose one with --tap-changer")
    for remark in remarks:
        warn(f"{history}: {remark}")
    if report is not None:
        from voltvar.reports.tuning import write_report

        write_report(report, site.name, studies, remarks)
    if as_json:
        by_id = {each.id: each.as_json() for each in studies}
        print_json({"tap_changers": by_id, "generator": generator, "seed": seed, "warnings": remarks})
    for each in studies:
        if not as_json:
            _show(each)
        elif not each.meets_budget:
            warn(each.summary())
    if not all(each.meets_budget for each in studies):
        raise typer.Exit(1)


def _bounds(
    inner_pct: float | None, outer_pct: float | None, delay_s: float | None, validate: bool
) -> Bounds:
    for flag, value, most in (
        ("--max-inner", inner_pct, 30),
        ("--max-outer", outer_pct, 30),
        ("--max-delay", delay_s, 3600),
    ):
        if value is not None and validate:
            raise InputError(f"{flag} bounds the search, and --validate makes none")
        if value is not None and (math.isnan(value) or not 0 < value <= most):
            raise InputError(f"{flag} must be more than 0 and at most {most}")
    return Bounds(inner_pct, outer_pct, delay_s or Bounds.delay_s)


def _chosen_units(site: Site, site_file: Path, ids: Sequence[str]) -> list[TapChanger]:
    known = [unit.id for unit in site.tap_changers]
    if not known:
        raise InputError("the site has no tap changer to tune", file=site_file)
    if unknown := [name for name in ids if name not in known]:
        raise InputError(
            f"no tap changer is named {unknown[0]}; there are: {', '.join(known)}", file=site_file
        )
    units = [unit for unit in site.tap_changers if (unit.id in ids if ids else unit.transformer)]
    for unit in units or site.tap_changers:
        if unit.transformer is None:
            cause = "tuning needs `transformer: {primary_kv: ..., mva: ..., r_pct: ..., x_pct: ...}`"
            raise InputError(cause, file=site_file, place=f"tap changer {unit.id}")
    return units


def _show(result: Study) -> None:
    print_table(f"{result.id}, on {result.verdict.draws} fresh random days (95% intervals)", *result.table())
    if result.tuning is not None:
        tuning = result.tuning
        miss_pct = tuning.surface.held_out_median_error_pct
        print(
            f"Searched {len(tuning.searched)} settings. "
            f"The response surface's median miss on unseen ones: {miss_pct:.0f}%."
        )
    print(result.summary())
    if result.tuning is not None and result.meets_budget:
        print(f"For the site file:\n{result.fragment()}")
