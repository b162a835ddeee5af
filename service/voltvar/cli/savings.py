"""`voltvar savings`: the measured saving, from the on and off periods of a trial."""

from pathlib import Path
from typing import Annotated

import typer

from voltvar._api.savings import savings
from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_result
from voltvar.cli.reading import (
    ColumnFlag,
    DayFirstFlag,
    DecimalFlag,
    HoldFlag,
    ReportFlag,
    TagFlag,
    TimezoneFlag,
    YearFirstFlag,
    read_options,
)


def command(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SITE|TRIAL.csv", help="A site file or a journal; or a table of time, p_kw, v_pct and on."
        ),
    ],
    weather: Annotated[Path | None, typer.Option(help="A table of time and temperature_c.")] = None,
    settle_min: Annotated[
        float | None,
        typer.Option(help="Minutes to leave out after a switch; by default until the voltage settles."),
    ] = None,
    last_days: Annotated[float | None, typer.Option(help="Use only the last days of the trial.")] = None,
    price: Annotated[float | None, typer.Option(help="The price of a kWh, if not the site file's.")] = None,
    nominal_v: Annotated[
        float | None, typer.Option(help="The nominal voltage, if a table's is not in percent.")
    ] = None,
    report: ReportFlag = None,
    column: ColumnFlag = None,
    day_first: DayFirstFlag = None,
    decimal: DecimalFlag = None,
    timezone: TimezoneFlag = None,
    tag: TagFlag = None,
    hold: HoldFlag = None,
    year_first: YearFirstFlag = False,
    meter: Annotated[str | None, typer.Option(help="Which feeder, in a table of several.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure the energy that an on and off trial saved, with its 95% confidence interval."""
    check_destination(report, HTML_START, [source, weather])
    result = savings(
        source,
        weather=weather,
        settle_min=settle_min,
        last_days=last_days,
        price_per_kwh=price,
        nominal_v=nominal_v,
        options=read_options(column, day_first, decimal, timezone, tag, hold, year_first, meter),
    )
    if report:
        result.write_report(report)
    print_result(result, as_json)
