"""`voltvar protect`: evaluate or place switches, fuses and reclosers."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from voltvar._api.protect import protect
from voltvar.cli.destination import HTML_START, check_destination
from voltvar.cli.output import JsonFlag, print_result, progress_bar, warn
from voltvar.studies.protection.summary import LAYOUT_COLUMNS


def command(
    source: Annotated[Path, typer.Argument(metavar="CASE|CIRCUIT.dss", help="A case folder or a circuit.")],
    evaluate: Annotated[
        bool, typer.Option("--evaluate", help="Judge the layout, and do not search.")
    ] = False,
    layout: Annotated[Path | None, typer.Option(help="Judge the devices of this CSV file instead.")] = None,
    settings: Annotated[
        Path | None, typer.Option(help="Rates, prices and constraints, in place of case.yaml.")
    ] = None,
    no_worse: Annotated[
        bool, typer.Option("--no-worse", help="Keep SAIFI, SAIDI and MAIFI from rising.")
    ] = False,
    budget: Annotated[float | None, typer.Option(help="A ceiling on the equipment cost.")] = None,
    max_saifi: Annotated[float | None, typer.Option(help="A ceiling on SAIFI.")] = None,
    max_saidi_h: Annotated[float | None, typer.Option(help="A ceiling on SAIDI.")] = None,
    max_maifi: Annotated[float | None, typer.Option(help="A ceiling on MAIFI.")] = None,
    method: Annotated[
        Literal["colony", "published", "greedy"], typer.Option(help="How to search.")
    ] = "colony",
    iterations: Annotated[int | None, typer.Option(min=1, max=1_000_000, help="How long to search.")] = None,
    seconds: Annotated[
        float | None, typer.Option(help="Search for this much processor time instead.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same layout.")] = 0,
    bus: Annotated[str | None, typer.Option(help="A circuit's source bus, if not the substation's.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write the layout as CSV.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML report.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the layout of switches, fuses and reclosers with the least yearly cost."""
    check_destination(report, HTML_START, [source, settings, layout])
    check_destination(output, ",".join(LAYOUT_COLUMNS), [source, settings, layout])
    with progress_bar("Searching") as progress:
        result = protect(
            source, evaluate=evaluate, layout=layout, settings=settings, no_worse=no_worse, budget=budget,
            max_saifi=max_saifi, max_saidi_h=max_saidi_h, max_maifi=max_maifi, method=method,
            iterations=iterations, seconds=seconds, seed=seed, bus=bus, progress=progress,
        )  # fmt: skip
    if output:
        result.write_csv(output)
    if report:
        result.write_report(report)
    for violation in result.cautions[len(result.warnings) :]:
        warn(violation)
    print_result(result, as_json)
