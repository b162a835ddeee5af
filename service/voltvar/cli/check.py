"""`voltvar check`."""

import asyncio
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from voltvar.cli.output import JsonFlag, print_json, print_table, warn
from voltvar.daemon.logs import start_logging
from voltvar.errors import InputError
from voltvar.field.probe import probe as probe_site
from voltvar.site.load import load_site
from voltvar.site.schema import Site


def command(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    probe: Annotated[bool, typer.Option("--probe", help="Also read every point, and write none.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Explain each mistake in a site file, with its line."""
    loaded = load_site(site)
    warnings = _check_circuits(site, loaded)
    for warning in warnings:
        warn(warning)
    start_logging()
    findings = asyncio.run(probe_site(loaded)) if probe else []
    failed = sum(not finding.ok for finding in findings)
    if as_json:
        print_json(
            {
                "ok": not failed,
                "name": loaded.name,
                "points": [asdict(each) for each in findings],
                "warnings": warnings,
            }
        )
    else:
        print(f"{site} is valid: {len(list(loaded.metered()))} devices and meters, in {loaded.mode}.")
        if probe:
            rows = [(f.device, f.point, "ok" if f.ok else "FAILED", _raw(f.raw), f.found) for f in findings]
            headings = ("Device", "Point", "", "Raw", "Found")
            print_table(f"{failed} of {len(findings)} points failed", headings, rows)
    if failed:
        raise typer.Exit(1)


def _raw(value: float | None) -> str:
    return "" if value is None else f"{value:g}"


def _check_circuits(path: Path, site: Site) -> tuple[str, ...]:
    """Return what the check of the model found."""
    if site.plant and site.plant.circuit and not site.plant.circuit.is_file():
        raise InputError(f"there is no file {site.plant.circuit}", file=path, place="plant.circuit")
    if site.supervisor:
        # Imported here, since a site with no model needs none of the numerics.
        from voltvar.grid.read import read_network
        from voltvar.supervisor.site_model import find_mistakes

        network = read_network(site.supervisor.circuit)
        load_site(path, check=lambda each: find_mistakes(each, network))
        return network.warnings
    return ()
