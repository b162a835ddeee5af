"""`voltvar init`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from voltvar.cli import _flags as flags
from voltvar.cli.output import JsonFlag, print_json, warn
from voltvar.errors import InputError
from voltvar.site.load import load_site, with_settings
from voltvar.studies.site_from_circuit import LinkProtocol, generate_site, on_a_link, site_text

_LISTS = ("tap_changers", "capacitors", "generators", "switches", "meters", "bellwethers")


def command(
    circuit: Annotated[Path, typer.Argument(help="An OpenDSS master file.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The site file to write.")],
    name: Annotated[str | None, typer.Option(help="The site's name; by default the circuit file's.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the site file if it exists.")] = False,
    as_json: JsonFlag = False,
    protocol: Annotated[
        LinkProtocol | None, typer.Option(help="Put readings and commands on one such link, with no broker.")
    ] = None,
    objective: flags.Objective = None,
    cvr_factor: flags.CvrFactor = None,
    plant: Annotated[
        Path | None, typer.Option(help="The circuit for the simulator, if it differs from the model.")
    ] = None,
) -> None:
    """Write a site file for a circuit, with its regulator settings taken over."""
    if output.exists() and any(each and each.exists() and output.samefile(each) for each in (circuit, plant)):
        raise InputError("is the circuit itself", file=output)
    if output.exists() and output.stat().st_size and not force:
        raise InputError("already exists; --force replaces it", file=output)
    if plant and not plant.is_file():
        raise InputError("no such file", file=plant)
    generated = generate_site(circuit, name or circuit.stem.strip()[:80], _as_written(circuit, output))
    if plant:
        generated.site["plant"]["circuit"] = _as_written(plant, output)
    with_settings(
        generated.validated(), "supervisor", objective=objective, cvr_factor=cvr_factor
    )  # checks them
    aims = {"objective": objective, "cvr_factor": cvr_factor}
    generated.site["supervisor"] |= {key: value for key, value in aims.items() if value is not None}
    if protocol:
        generated = on_a_link(generated, protocol)
    output.parent.mkdir(parents=True, exist_ok=True)
    output.write_text(site_text(generated.site), encoding="utf-8")
    site = load_site(output)
    for note in generated.notes:
        warn(note)
    counts = {key: len(getattr(site, key)) for key in _LISTS}
    if as_json:
        print_json({"site": output, **counts, "notes": generated.notes})
        return
    print(f"Wrote {output}: " + ", ".join(f"{n} {key.replace('_', ' ')}" for key, n in counts.items() if n))
    broker = "" if protocol else " --broker"
    print(f"Try it with `voltvar plant {output}{broker}`, and in another terminal `voltvar run {output}`.")


def _as_written(circuit: Path, site: Path) -> str:
    return min(os.path.relpath(circuit.resolve(), site.resolve().parent), str(circuit.resolve()), key=len)
