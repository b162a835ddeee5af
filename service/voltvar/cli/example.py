"""`voltvar example`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from voltvar.cli.output import JsonFlag, print_json
from voltvar_sim.example import CONTENTS, write_example


def command(
    folder: Annotated[Path, typer.Argument(help="Where to put it.")] = Path("example"),
    force: Annotated[bool, typer.Option("--force", help="Replace files of the example that differ.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write an example feeder, as a planning model and as it really is, and inputs for the studies."""
    write_example(folder, force=force)
    if as_json:
        print_json({"folder": folder, "files": CONTENTS})
        return
    print(f"Wrote the example to {folder}:")
    for name, what in CONTENTS.items():
        print(f"  {name:24}{what}")
    truth, model = (shlex.quote(str(folder / name)) for name in ("truth.dss", "feeder.dss"))
    print("See what voltvar would save in a week:")
    print(
        f"  voltvar simulate {truth} --model {model} --objective energy --cvr-factor 0.7 --days 7 --step 60"
    )
