"""`voltvar law`: the control law and the off-load taps."""

import re
from collections.abc import Callable
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from pydantic import ValidationError

from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_json, print_table, progress_bar, warn
from voltvar.errors import InputError
from voltvar.grid.read import case_folder
from voltvar.optimize.law import summary
from voltvar.optimize.law.case import read_case
from voltvar.optimize.law.derive import Derivation, Method, derive
from voltvar.optimize.law.settings import LawSettings, read_settings
from voltvar.optimize.law.study import Floats
from voltvar.tables.read import find_file
from voltvar.tables.write import write_csv

_WORK_COLUMNS = ("season", "transformer", "feeder", "from_pct", "to_pct", "saves_kwh")
_MOST_SHOWN = 20
_Limits = tuple[float, float] | None


def command(
    source: Annotated[Path, typer.Argument(metavar="CASE|CIRCUIT.dss", help="A case folder or a circuit.")],
    method: Annotated[Method, typer.Option(help="How to derive the law.")] = "direct",
    season: Annotated[
        str | None, typer.Option(help="The other half of the year: a case, a circuit, or a load such as 70%.")
    ] = None,
    limits: Annotated[_Limits, typer.Option(metavar="LOW HIGH", help="The consumers' band, in pu.")] = None,
    bus_limits: Annotated[
        _Limits, typer.Option(metavar="LOW HIGH", help="The bus's own range, in pu.")
    ] = None,
    taps: Annotated[str | None, typer.Option(help="The off-load taps in percent, such as 0,5,10.")] = None,
    rated_a: Annotated[float | None, typer.Option(help="The tap changer's rated current.")] = None,
    band_pct: Annotated[
        float | None, typer.Option(help="The relay's inner width, for `direct` to allow for.")
    ] = None,
    visit_kwh: Annotated[
        float | None, typer.Option(help="The least that a tap move must save a day, in `direct`.")
    ] = None,
    settings: Annotated[
        Path | None, typer.Option(help="A YAML file of settings, in place of case.yaml.")
    ] = None,
    bus: Annotated[
        str | None, typer.Option(help="A circuit's regulated bus, if not the substation's.")
    ] = None,
    day: Annotated[Path | None, typer.Option(help="A circuit's load levels: hour,percent_of_peak.")] = None,
    work_list: Annotated[Path | None, typer.Option(help="Write the crew's work list as CSV.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML report.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Derive the control law and the off-load taps that keep most energy within the voltage limits."""
    other = None if season is None else _other_season(season, source)
    inputs = (source, settings, day, other and other[0])
    check_destination(report, HTML_START, inputs)
    check_destination(work_list, ",".join(_WORK_COLUMNS), inputs)
    options = {
        "voltage_limits_pu": limits,
        "bus_limits_pu": bus_limits,
        "rated_a": rated_a,
        "band_pct": band_pct,
        "visit_kwh": visit_kwh,
    }
    given = {key: value for key, value in options.items() if value is not None}
    run = _Run(method, settings, given | ({} if taps is None else {"taps_pct": taps.split(",")}), bus, day)
    with progress_bar("Deriving the law") as progress:
        seasons = {"first": run.season(source, 1.0, None, lambda done: progress(done / (2 if other else 1)))}
        if other:
            seasons["second"] = run.season(*other, seasons["first"], lambda done: progress((1 + done) / 2))
    warnings = list(dict.fromkeys(run.warnings))
    for warning in warnings:
        warn(warning)
    if work_list:
        rows = [
            (name, *astuple(change)[:-1], round(change.saves_kwh, 3))
            for name, result in seasons.items()
            for change in result.work_list
        ]
        write_csv(work_list, _WORK_COLUMNS, rows)
    if report:
        from voltvar.reports.law import write_law_report

        write_law_report(report, source.resolve().name, seasons, warnings)
    if as_json:
        first, *second = (summary.as_json(result, run.secondary_v) for result in seasons.values())
        print_json(
            {
                **first,
                "bus": run.found_bus,
                "second_season": second[0] if second else None,
                "warnings": warnings,
            }
        )
        return
    if run.found_bus:
        print(f"The regulated bus is {run.found_bus}.")
    for name, result in seasons.items():
        _show(result, name if other else None)


def _other_season(text: str, source: Path) -> tuple[Path, float]:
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

            circuit = CircuitStudy(source, settings, bus=self.bus, day=self._levels(), load_scale=load_scale)
            study, self.found_bus = circuit.study, circuit.bus
        elif self.bus or self.day:
            raise InputError("--bus and --day apply only to a circuit")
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


def _show(result: Derivation, season: str | None) -> None:
    if season:
        print(f"== The {season} season ==")
    print(f"{summary.headline(result)}\n\nFor the tap changer in the site file:\n\n{result.site_fragment}\n")
    print(f"{summary.compensation(result)}\n")
    print_table("Feeders", *summary.feeder_table(result))
    header, rows = summary.work_table(result)
    if not rows:
        print("No tap needs to move.")
        return
    print_table(f"Work list: {len(rows)} taps to move", header, rows[:_MOST_SHOWN])
    if len(rows) > _MOST_SHOWN:
        print(f"--work-list writes these and the other {len(rows) - _MOST_SHOWN}.")
    if season == "second":
        print("Undo these moves when the first season returns.")
