"""`voltvar law`: the control law and the off-load taps."""

from pathlib import Path
from typing import Annotated

import typer

from voltvar._api.law import WORK_COLUMNS, law, other_season
from voltvar.cli._flags import FirstDay
from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_result, progress_bar
from voltvar.optimize.law.derive import Method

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
    first_day: FirstDay = None,
) -> None:
    """Derive the control law and the off-load taps that keep most energy within the voltage limits."""
    inputs = (source, settings, day, None if season is None else other_season(season, source)[0])
    check_destination(report, HTML_START, inputs)
    check_destination(work_list, ",".join(WORK_COLUMNS), inputs)
    with progress_bar("Deriving the law") as progress:
        result = law(
            source, method=method, season=season, limits_pu=limits, bus_limits_pu=bus_limits,
            taps_pct=None if taps is None else taps.split(","), rated_a=rated_a, band_pct=band_pct,
            visit_kwh=visit_kwh, settings=settings, bus=bus, day=day, first_day=first_day, progress=progress,
        )  # fmt: skip
    if work_list:
        result.write_csv(work_list)
    if report:
        result.write_report(report)
    print_result(result, as_json)
