"""`voltvar plant`."""

import asyncio
import contextlib
import math
from pathlib import Path
from typing import Annotated

import typer

from voltvar.cli import _flags as flags
from voltvar.cli.output import JsonFlag, print_json, warn
from voltvar.daemon.logs import start_logging
from voltvar.errors import InputError
from voltvar.grid.read import read_network
from voltvar.grid.shapes import DayChoice
from voltvar.site.load import load_site, with_plant_settings
from voltvar_sim.engine import DAY_S
from voltvar_sim.service import Options, Service


def command(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    broker: Annotated[bool, typer.Option("--broker", help="Also run an MQTT broker.")] = False,
    speed: Annotated[float | None, typer.Option(help="Times real time. The daemon keeps in step.")] = None,
    step: Annotated[float | None, typer.Option(help="Seconds between readings.")] = None,
    start_hour: Annotated[float | None, typer.Option(help="Where in the circuit's day to begin.")] = None,
    duration: Annotated[float | None, typer.Option(min=0, help="Stop after this many plant seconds.")] = None,
    wait: Annotated[bool, typer.Option("--wait", help="Take no step without a daemon.")] = False,
    record: Annotated[Path | None, typer.Option(help="Append every command and move to this file.")] = None,
    until_eof: Annotated[bool, typer.Option("--until-eof", hidden=True)] = False,
    as_json: JsonFlag = False,
    days: flags.Days = None,
    first_day: flags.FirstDay = None,
    day: flags.DayFile = None,
) -> None:
    """Simulate the site's substation, serving each point on its own link."""
    start_logging()
    loaded = load_site(site)
    if loaded.plant is None and (wait or speed not in (None, 1)):
        raise InputError("add `plant: {}`, or the daemon will not follow the simulator's clock", file=site)
    loaded = with_plant_settings(loaded, speed=speed, step_s=step, start_hour=start_hour)
    choice = DayChoice(days, first_day, day)
    duration_s = min(math.inf if duration is None else duration, days * DAY_S if days else math.inf)
    with record.open("a", encoding="utf-8") if record else contextlib.nullcontext() as file:
        service = Service(loaded, Options(broker, wait, until_eof, duration_s, file, choice))
        engine = service.plant.engine
        for warning in dict.fromkeys([*engine.warnings, *read_network(engine.path).warnings]):
            warn(warning)
        asyncio.run(service.run())
    if as_json:
        print_json(service.plant.scorer.score.rounded())
