"""The measured saving, from the on and off periods of a trial."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from voltvar._api.result import Result, Table
from voltvar.daemon.journal import JournalReader
from voltvar.errors import InputError, NoSolutionError
from voltvar.reports import _savings
from voltvar.site.load import load_site
from voltvar.site.schema import Prices
from voltvar.studies._savings.analysis import Interval, MeasuredSaving, analyse
from voltvar.studies._savings.records import HOUR_S, TEMPERATURE, TrialRecords, read_trial
from voltvar.tables._timeline import Zone
from voltvar.tables.read import ReadOptions
from voltvar.tables.series import read_series

_STATES = {"on": 1.0, "off": 0.0}
_LONGEST_WEATHER_GAP_S = 6 * HOUR_S
_LEAST_WEATHER_SHARE = 0.9


@dataclass(frozen=True)
class SavingsResult(Result):
    energy_saved_pct: float
    interval_pct: tuple[float, float]
    """The low and the high end, with 95% confidence."""
    cvr_factor: float | None
    """None if the voltage was not lower while on."""
    more_days: int
    """About how many it needs to tell the saving from zero; 0 once it can."""
    conclusion: tuple[str, ...]
    _name: str
    _saving: MeasuredSaving = field(repr=False)
    _price_per_kwh: float = field(repr=False)

    def describe(self) -> Iterator[str | Table]:
        yield from self.conclusion
        yield _savings.span(self._saving), *_savings.effects_table(self._saving)
        yield "On and off", *_savings.arms_table(self._saving)
        yield "Left out", *_savings.left_out_table(self._saving)
        yield _savings.rebound(self._saving)

    def write_report(self, path: str | Path) -> None:
        from voltvar.reports._savings_page import write_savings_report

        write_savings_report(Path(path), self._name, self._saving, self._price_per_kwh, self.warnings)


def savings(
    source: str | Path,
    *,
    weather: str | Path | None = None,
    settle_min: float | None = None,
    last_days: float | None = None,
    price_per_kwh: float | None = None,
    nominal_v: float | None = None,
    options: ReadOptions | None = None,
) -> SavingsResult:
    """Estimate the energy that an on and off trial saved, with its 95% confidence interval.

    Args:
        source: A site file, a journal or its folder; or a table with the columns `time`, `p_kw`, `v_pct` and
            `on`, and optionally `temperature_c` and `operations`.
        weather: A table with the columns `time` and `temperature_c`.
        settle_min: How long to leave out after each switch between on and off. By default, as long as the
            voltage takes to settle, and at least 10 minutes.
        last_days: Use only so many days, counted back from the last record.
        price_per_kwh: By default the site file's.
        nominal_v: The nominal voltage, if a table's voltages are not in percent.
        options: How to read the tables. Its time zone is also the journal's local clock.

    Returns:
        The saving, the CVR factor, and what was seen while on and while off.

    Raises:
        InputError: A file or an argument is wrong.
        NoSolutionError: There are too few records for any estimate, or the trial follows the clock.
    """
    for flag, value in (("--last-days", last_days), ("--price", price_per_kwh), ("--nominal-v", nominal_v)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"must be above 0, not {value:g}", place=flag)
    if settle_min is not None and not 0 <= settle_min <= 120:
        raise InputError(f"must be from 0 to 120, not {settle_min:g}", place="--settle-min")
    path, options = Path(source), options or ReadOptions()
    site = load_site(path) if path.suffix.lower() in (".yaml", ".yml") else None
    if site or path.is_dir() or path.suffix.lower() == ".sqlite":
        if nominal_v:
            raise InputError("applies only to a table; a journal is in percent", place="--nominal-v")
        records = _from_journal(site.state_dir if site else path, options)
    else:
        records = read_trial(path, options, nominal_v)
    if last_days:
        records = records.since(records.time_s[-1] - last_days * 24 * HOUR_S)
    if weather:
        records = _with_weather(records, Path(weather), replace(options, headers={}, tags={}, meter=None))
    saving = analyse(
        records, settle_min and 60 * settle_min, site.voltage_limits_pct if site else (95.0, 105.0)
    )
    price_per_kwh = price_per_kwh or (site.supervisor.prices if site and site.supervisor else Prices()).kwh
    saved, factor = saving.saved_pct, saving.cvr_factor
    conclusion = tuple(_savings.conclusion(saving, price_per_kwh))
    figures = {
        "energy_saved_pct": saved.value,
        "interval_pct": _ends(saved),
        "distinct_from_zero": saved.excludes_zero,
        "more_days": saving.more_days,
        "cvr_factor": factor and factor.value,
        "cvr_factor_interval": _ends(factor),
        "voltage_reduction_pct": saving.voltage_reduction_pct.value,
        "peak_saved_pct": saving.peak_saved_pct and saving.peak_saved_pct.value,
        "peak_interval_pct": _ends(saving.peak_saved_pct),
        "baseline_kw": saving.baseline_kw,
        "on": asdict(saving.on),
        "off": asdict(saving.off),
        "switches": saving.switches,
        "left_out_h": saving.left_out_h,
        "conclusion": conclusion,
        "assumptions": _savings.assumptions(saving),
    }
    headline = saved.value, (saved.low, saved.high), factor.value if factor else None, saving.more_days
    name = site.name if site else path.resolve().name
    return SavingsResult(records.remarks, figures, *headline, conclusion, name, saving, price_per_kwh)


def _ends(interval: Interval | None) -> tuple[float, float] | None:
    return (interval.low, interval.high) if interval else None


def _from_journal(path: Path, options: ReadOptions) -> TrialRecords:
    if not path.exists():
        raise InputError("there is no journal here yet; `voltvar run` keeps one", file=path)
    with JournalReader.open(path) as journal:
        rows = journal.trial_intervals()
    if not rows:
        raise NoSolutionError(f"{path}: the journal holds no trial; add `trials` to the site file and run it")
    time_s = np.array([row.time_s for row in rows])
    if options.timezone:
        zone = Zone(options.timezone)
        time_s += zone.offsets_s(time_s + zone.offsets_s(time_s)[0])[0]
    columns = [
        (_STATES.get(row.state), row.p_kw, row.v_pct, row.operations, row.out_of_limits_pct) for row in rows
    ]
    return TrialRecords(time_s, *np.array(columns, dtype=float).T).since(-math.inf)


def _with_weather(records: TrialRecords, path: Path, options: ReadOptions) -> TrialRecords:
    series = read_series(path, [replace(TEMPERATURE, required=True)], options)
    known = ~np.isnan(series.values["temperature_c"])
    time_s = np.sort((series.time_s + series.utc_offset_s)[known])
    after = np.searchsorted(time_s, records.time_s - _LONGEST_WEATHER_GAP_S)
    covered = after < np.searchsorted(time_s, records.time_s + _LONGEST_WEATHER_GAP_S)
    if covered.mean() < _LEAST_WEATHER_SHARE:
        raise InputError(f"has temperatures for only {covered.mean():.0%} of the trial's time", file=path)
    temperature_c = np.interp(records.time_s, time_s, series.values["temperature_c"][known])
    remarks = (*records.remarks, *(f"{path.name}: {remark}" for remark in series.remarks))
    return replace(records, temperature_c=temperature_c, remarks=remarks)
