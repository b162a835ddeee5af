"""The Typer application, with only the chosen command imported."""

import importlib
from collections.abc import Mapping
from typing import Annotated

import typer

from voltvar import __version__
from voltvar.cli._help import PlainCommand, PlainGroup
from voltvar.errors import InputError


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"voltvar {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Voltage and reactive power control for a distribution substation."""


def _listed_only() -> None:
    raise InputError("give the command as the first argument")


def build(commands: Mapping[str, str], chosen: str | None) -> typer.Typer:
    app = typer.Typer(
        cls=PlainGroup, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
    )
    app.callback()(_root)
    for name, summary in commands.items():
        function = importlib.import_module(f"voltvar.cli.{name}").command if name == chosen else _listed_only
        app.command(name, cls=PlainCommand, short_help=summary)(function)
    return app
