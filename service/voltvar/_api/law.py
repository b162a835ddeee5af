"""The control law and the off-load taps."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass, field
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from voltvar._api.result import Progress, Result, Table, unwatched
from voltvar.errors import InputError
from voltvar.grid.read import case_folder
from voltvar.optimize.law import summary
from voltvar.optimize.law.case import read_case
from voltvar.optimize.law.derive import Derivation, Method, derive
from voltvar.optimize.law.settings import LawSettings, read_settings
from voltvar.optimize.law.study import Floats
from voltvar.tables.read import find_file
from voltvar.tables.write import write_csv

WORK_COLUMNS = ("season", "transformer", "feeder", "from_pct", "to_pct", "saves_kwh")
_MOST_SHOWN = 20


@dataclass(frozen=True)
class LawResult(Result):
    taps_pct: dict[str, float] = field(repr=False)
    """The off-load tap of each distribution transformer."""
    bus_kv: dict[str, float | None] = field(repr=False)
    """The bus voltage wanted in each hour."""
    out_of_band_kwh: dict[str, float]
    """`before` and `after`."""
    _name: str
    _seasons: dict[str, Derivation] = field(repr=False)

    def describe(self) -> Iterator[str | Table]:
        if bus := self._figures["bus"]:
            yield f"The regulated bus is {bus}."
        for name, season in self._seasons.items():
            yield from _describe(season, name if len(self._seasons) > 1 else None)

    def write_csv(self, path: str | Path) -> None:
        """Write the crew's work list."""
        rows = [
            (name, *astuple(change)[:-1], round(change.saves_kwh, 3))
            for name, season in self._seasons.items()
            for change in season.work_list
        ]
        write_csv(Path(path), WORK_COLUMNS, rows)

    def write_report(self, path: str | Path) -> None:
        from voltvar.reports.law import write_law_report

        write_law_report(Path(path), self._name, self._seasons, list(self.warnings))


def law(
    source: str | Path,
    *,
    method: Method = "direct",
    season: str | Path | None = None,
    limits_pu: tuple[float, float] | None = None,
    bus_limits_pu: tuple[float, float] | None = None,
    taps_pct: Sequence[float | str] | None = None,
    rated_a: float | None = None,
    band_pct: float | None = None,
    visit_kwh: float | None = None,
    settings: str | Path | None = None,
    bus: str | None = None,
    day: str | Path | None = None,
    first_day: int | None = None,
    progress: Progress = unwatched,
) -> LawResult:
    """Derive the control law and the off-load taps that keep most energy within the voltage limits.

    Args:
        source: A circuit's master file or a case folder.
        method: `direct`, `centre` or `extremes`.
        season: The other half of the year: a case, a circuit, or a load such as `"70%"`.
        limits_pu, bus_limits_pu: The customers' band, and the bus's own range.
        taps_pct: The positions of the off-load taps.
        rated_a: The tap changer's rated current.
        band_pct: The relay's inner width, for `direct` to allow for.
        visit_kwh: The least that moving a tap must save a day, in `direct`.
        settings: A YAML file of settings, in place of case.yaml.
        bus: A circuit's regulated bus, if not the substation's.
        day: A circuit's load levels, as a table with the columns `hour` and `percent_of_peak`.
        first_day: The day of a circuit's yearly shapes to study; 0 is the first.
        progress: Called with the fraction done.

    Returns:
        The taps, the voltage for each hour, and the energy out of band before and after.

    Raises:
        InputError: A file or an argument is wrong.
        NoSolutionError: The power flow does not converge.
    """
    source = Path(source)
    other = None if season is None else other_season(str(season), source)
    options = {
        "voltage_limits_pu": limits_pu,
        "bus_limits_pu": bus_limits_pu,
        "taps_pct": taps_pct,
        "rated_a": rated_a,
        "band_pct": band_pct,
        "visit_kwh": visit_kwh,
    }
    given: dict[str, object] = {key: value for key, value in options.items() if value is not None}
    run = _Run(
        method, Path(settings) if settings else None, given, bus, Path(day) if day else None, first_day
    )
    seasons = {"first": run.season(source, 1.0, None, lambda done: progress(done / (2 if other else 1)))}
    if other:
        seasons["second"] = run.season(*other, seasons["first"], lambda done: progress((1 + done) / 2))
    first, *second = (summary.as_json(each, run.secondary_v) for each in seasons.values())
    figures = {**first, "bus": run.found_bus, "second_season": second[0] if second else None}
    headline = first["taps_pct"], first["bus_kv"], first["out_of_band_kwh"]
    return LawResult(tuple(dict.fromkeys(run.warnings)), figures, *headline, source.resolve().name, seasons)


def other_season(text: str, source: Path) -> tuple[Path, float]:
    if not (percent := re.fullmatch(r"(\d+\.?\d*)\s*%", text.strip())):
        return Path(text), 1.0
    if not 1 <= float(percent[1]) <= 500:
        raise InputError("--season takes a load from 1% to 500%")
    return source, float(percent[1]) / 100


@dataclass
class _Run:
    method: Method
    settings_file: Path | None
    overrides: dict[str, object]
    bus: str | None
    day: Path | None
    first_day: int | None
    secondary_v: float | None = None
    found_bus: str | None = None
    warnings: list[str] = field(default_factory=list)

    def season(
        self, source: Path, load_scale: float, earlier: Derivation | None, progress: Callable[[float], None]
    ) -> Derivation:
        folder, circuit = case_folder(source), None
        settings = self._settings(folder)
        if folder is None:
            from voltvar.optimize.law.circuit import CircuitStudy

            circuit = CircuitStudy(
                source,
                settings,
                bus=self.bus,
                day=self._levels(),
                load_scale=load_scale,
                first_day=self.first_day,
            )
            study, self.found_bus = circuit.study, circuit.bus
        elif self.bus or self.day or self.first_day is not None:
            raise InputError("--first-day, --bus and --day apply only to a circuit")
        else:
            study, self.secondary_v = read_case(folder, settings, load_scale), settings.secondary_v
        present_pct = None
        if earlier is not None:
            taps = dict(
                zip((t.name for t in earlier.study.transformers), earlier.proposal.taps_pct, strict=True)
            )
            present_pct = np.array([taps.get(unit.name, unit.tap_pct) for unit in study.transformers])
        result = derive(
            study,
            self.method,
            settings.model_copy(update={"rated_a": earlier.rated_a}) if earlier else settings,
            confirm=circuit.confirm if circuit else None,
            present_taps_pct=present_pct,
            progress=progress,
        )
        self.warnings += circuit.warnings if circuit else []
        self.warnings += [("second season: " if earlier else "") + text for text in summary.cautions(result)]
        return result

    def _settings(self, folder: Path | None) -> LawSettings:
        path = self.settings_file or (folder and find_file(folder, "case.yaml", "case.yml"))
        settings = read_settings(path, for_circuit=folder is None)
        try:
            settings = LawSettings.model_validate(settings.model_dump(exclude_unset=True) | self.overrides)
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"the option for {first['loc'][0]} is wrong: {first['msg']}") from None
        if folder and settings.rated_a and not settings.nominal_kv:
            raise InputError("a rated current needs nominal_kv in case.yaml", file=folder)
        return settings

    def _levels(self) -> Floats | None:
        if self.day is None:
            return None
        from voltvar.grid.case import read_day

        levels = read_day(self.day)[1]
        return np.asarray(np.repeat(levels, 24).reshape(24, -1).mean(axis=1))


def _describe(result: Derivation, season: str | None) -> Iterator[str | Table]:
    if season:
        yield f"== The {season} season =="
    yield f"{summary.headline(result)}\n\nFor the tap changer in the site file:\n\n{result.site_fragment}\n"
    yield f"{summary.compensation(result)}\n"
    yield "Feeders", *summary.feeder_table(result)
    header, rows = summary.work_table(result)
    if not rows:
        yield "No tap needs to move."
        return
    yield f"Work list: {len(rows)} taps to move", header, rows[:_MOST_SHOWN]
    if len(rows) > _MOST_SHOWN:
        yield f"--work-list writes these and the other {len(rows) - _MOST_SHOWN}."
    if season == "second":
        yield "Undo these moves when the first season returns."
