"""`voltvar user`."""

import getpass
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from voltvar.cli.output import JsonFlag, print_json, print_table
from voltvar.console.users import Role, changing_users, check_name, new_user, read_users
from voltvar.errors import InputError
from voltvar.site.load import load_site


def command(
    action: Annotated[Literal["add", "remove", "list"], typer.Argument(help="What to do.")],
    site: Annotated[Path, typer.Argument(help="The site file. Logins are kept in its state folder.")],
    name: Annotated[str | None, typer.Argument(help="The login's name.")] = None,
    role: Annotated[Role | None, typer.Option(help="For add. A new login is a viewer by default.")] = None,
    replace: Annotated[bool, typer.Option("--replace", help="For add: set a new password.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Add, remove or list the console's logins. A running daemon follows at once.

    The password is asked for at a terminal, or else read from the first line of standard input.
    """
    if (action == "list") != (name is None):
        raise InputError("list takes no name" if name is not None else f"give the name to {action}")
    if action != "add" and (role or replace):
        raise InputError("--role and --replace are only for add")
    state_dir = load_site(site).state_dir
    if name is not None and action == "add":
        _add(state_dir, check_name(name), role, replace=replace)
    elif name is not None:
        with changing_users(state_dir) as users:
            if users.pop(check_name(name), None) is None:
                raise InputError(f"there is no login called {name}")
    roles = {each: user.role for each, user in sorted(read_users(state_dir).items())}
    if as_json:
        print_json({"users": roles})
    elif roles:
        print_table("Logins", ("Name", "Role"), roles.items())
    else:
        print("There are no logins.")


def _add(state_dir: Path, name: str, role: Role | None, *, replace: bool) -> None:
    old = read_users(state_dir).get(name)
    if old and not replace:
        raise InputError(f"there is already a login called {name}; --replace sets a new password")
    user = new_user(role or (old.role if old else "viewer"), _password())
    with changing_users(state_dir) as users:
        users[name] = user


def _password() -> str:
    if not sys.stdin.isatty():
        return sys.stdin.readline().rstrip("\r\n")
    password = getpass.getpass("Password: ")
    if password != getpass.getpass("Once more: "):
        raise InputError("the two passwords differ")
    return password
