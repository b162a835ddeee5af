"""`voltvar.tune`: a relay's bands and delays from a history, under a daily budget of operations."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, get_args

from voltvar._api.result import Progress, Result, Table, unwatched
from voltvar.control.relay import RelaySettings
from voltvar.control.settings import relay_settings
from voltvar.errors import InputError
from voltvar.optimize.tuning.draws import GeneratorName, Sampling
from voltvar.optimize.tuning.experiment import Bounds
from voltvar.optimize.tuning.history import read_history
from voltvar.optimize.tuning.search import EFFORTS
from voltvar.optimize.tuning.study import TuningPlan, TuningStudy, study
from voltvar.site.devices import TapChanger
from voltvar.site.load import load_site
from voltvar.site.schema import Site
from voltvar.tables.read import ReadOptions


@dataclass(frozen=True)
class TuneResult(Result):
    settings: dict[str, RelaySettings]
    """By tap changer: the chosen settings, or the present ones if they were only validated."""
    meets_budget: bool
    """False also where the history is too coarse to tell."""
    shortfalls: tuple[str, ...]
    """A sentence for each tap changer that is not shown to meet its budget."""
    _site_name: str = field(repr=False)
    _history: Path = field(repr=False)
    _studies: tuple[TuningStudy, ...] = field(repr=False)

    def describe(self) -> Iterator[str | Table]:
        for each in self._studies:
            yield f"{each.id}, on {each.verdict.draws} fresh random days (95% intervals)", *each.table()
            if each.tuning is not None:
                yield f"Searched {len(each.tuning.searched)} settings."
            yield each.summary()
            if each.recommends:
                yield f"For the site file:\n{each.fragment()}"

    def write_report(self, path: str | Path) -> None:
        from voltvar.reports.tuning import write_report

        write_report(Path(path), self._site_name, self._studies, self.warnings, self._history.name)


def tune(
    source: str | Path,
    history: str | Path,
    *,
    budget: int | None = None,
    readings: Literal["spot", "means"] | None = None,
    tap_changers: Sequence[str] = (),
    validate: bool = False,
    effort: Literal["quick", "normal", "thorough"] = "normal",
    max_inner_pct: float | None = None,
    max_outer_pct: float | None = None,
    max_delay_s: float | None = None,
    generator: GeneratorName = "autocorrelated",
    window_min: int = 20,
    step_s: float = 10,
    seed: int = 0,
    threads: int | None = None,
    options: ReadOptions | None = None,
    progress: Progress = unwatched,
) -> TuneResult:
    """Choose the relay settings with the least voltage error that stay within a budget of operations.

    Args:
        source: The site file.
        history: A table of `time`, `primary_kv`, `p_kw` and `q_kvar`.
        budget: Tap steps a day. By default, each tap changer's `budget_per_day`.
        readings: Spot values, or each interval's mean. By default, as the headers say, or else spot values.
        tap_changers: Whose history it is. By default, each one that has a `transformer`.
        validate: Only judge the present settings.
        effort: How hard to search.
        max_inner_pct, max_outer_pct, max_delay_s: The widest bands and the longest delay to propose.
        generator, window_min, step_s: How the time between two readings is filled, and how finely.
        seed, threads: The same seed gives the same answer on any number of threads.
        options: How to read the table, where it does not say so itself.
        progress: Called with the fraction done of each tap changer.

    Returns:
        Each tap changer's settings. A budget that is not met is no error: see `meets_budget`.

    Raises:
        InputError: A file or an argument is wrong.
    """
    for name, value, choices in (
        ("effort", effort, tuple(EFFORTS)),
        ("generator", generator, get_args(GeneratorName)),
        ("readings", readings or "spot", ("spot", "means")),
    ):
        if value not in choices:
            raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    if not 1 <= step_s <= 60 or min(budget or 0, seed) < 0:
        raise InputError("step_s must be from 1 to 60, and the budget and the seed must not be negative")
    bounds = _bounds(max_inner_pct, max_outer_pct, max_delay_s, validate)
    sampling = Sampling(generator, step_s, window_min, seed)
    plan = TuningPlan(sampling, EFFORTS[effort], bounds, not validate, budget, threads)
    site = load_site(Path(source))
    units = _chosen_units(site, Path(source), tap_changers)
    means = None if readings is None else readings == "means"
    read = read_history(Path(history), options, finest_s=step_s, means=means, of=units[0])
    studies = tuple(study(read, unit, relay_settings(site, unit), plan, progress) for unit in units)
    remarks = [*read.remarks, *(remark for each in studies for remark in each.remarks)]
    if len(units) > 1 and not tap_changers:
        remarks.append("the same history is used for every tap changer; choose one with --tap-changer")
    return TuneResult(
        warnings=tuple(dict.fromkeys(remarks)),
        _figures={
            "tap_changers": {each.id: each.as_json() for each in studies},
            "generator": generator,
            "seed": seed,
        },
        settings={each.id: each.verdict.settings for each in studies},
        meets_budget=all(each.meets_budget for each in studies),
        shortfalls=tuple(each.summary() for each in studies if not each.meets_budget),
        _site_name=site.name,
        _history=Path(history),
        _studies=studies,
    )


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
