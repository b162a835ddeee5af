"""The public surface of whichever voltvar is installed.

    python tests/support/surface.py > tests/released/COMMIT.json

run with a release installed, records what every later release must keep.
"""

import ast
import importlib
import inspect
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import typer

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def parameters(function):
    """Each as its name: with `=` after it if it has a default, and `*` before it if it goes by name only."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        "*" * (each.kind not in _POSITIONAL) + each.name + "=" * (each.default is not each.empty)
        for each in found
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def defined(body):
    """The public names that these statements define."""
    for node in body:
        targets = getattr(node, "targets", [getattr(node, "target", None)])
        names = [node.name] if hasattr(node, "name") else [
            leaf.id for target in targets if target for leaf in ast.walk(target)
            if isinstance(leaf, ast.Name) and isinstance(leaf.ctx, ast.Store)
        ]  # fmt: skip
        yield from (name for name in names if not name.startswith("_"))


def members(cls):
    """The methods, fields and attributes that a class and its bases in this project define."""
    found = set()
    for base in cls.__mro__:
        if base.__module__.startswith("voltvar") and (path := inspect.getsourcefile(base)):
            for node in ast.parse(Path(path).read_text(encoding="utf-8")).body:
                if isinstance(node, ast.ClassDef) and node.name == base.__name__:
                    found.update(defined(node.body))
                    found.update(
                        leaf.attr
                        for leaf in ast.walk(node)
                        if isinstance(leaf, ast.Attribute)
                        and isinstance(leaf.ctx, ast.Store)
                        and getattr(leaf.value, "id", "") == "self"
                        and not leaf.attr.startswith("_")
                    )
    return found


def names():
    found = {}
    for package in ("voltvar", "voltvar_sim"):
        root = Path(importlib.import_module(package).__file__).parent
        for path in sorted(root.rglob("*.py")):
            parts = path.relative_to(root.parent).with_suffix("").parts
            parts = parts[:-1] if parts[-1] == "__init__" else parts
            if any(part.startswith("_") for part in parts):
                continue
            module = importlib.import_module(".".join(parts))
            found[module.__name__] = None
            own = defined(ast.parse(path.read_text(encoding="utf-8")).body)
            for name in sorted({*own, *getattr(module, "__all__", ())}):
                value, place = getattr(module, name), f"{module.__name__}:{name}"
                ours = str(getattr(value, "__module__", "")).startswith("voltvar")
                is_class = inspect.isclass(value) and ours
                found[place] = parameters(value) if ours and callable(value) else None
                for member in sorted(members(value)) if is_class else ():
                    method = getattr(value, member, None)
                    found[f"{place}.{member}"] = parameters(method) if inspect.isroutine(method) else None
    return found


def flags():
    from voltvar.cli.main import COMMANDS

    found = []
    for name in COMMANDS:
        app = typer.Typer(add_completion=False)
        app.command()(importlib.import_module(f"voltvar.cli.{name}").command)
        for each in typer.main.get_command(app).params:
            found += [f"{name} {flag}" for flag in (*each.opts, *each.secondary_opts) if flag[0] == "-"]
    return sorted(found)


def routes_and_metrics(demo_folder):
    from voltvar.console.app import create_app
    from voltvar.daemon.service import Daemon

    with tempfile.TemporaryDirectory() as folder:
        daemon = Daemon(shutil.copytree(demo_folder, Path(folder, "demo")) / "site.yaml")
        paths = create_app(daemon, demo=True).openapi()["paths"]
        metrics = {family.name for family in daemon.metrics.registry.collect()}
        daemon.station.journal.close()
    routes = [f"{verb} {re.sub('{.*?}', '{}', path)}" for path, verbs in paths.items() for verb in verbs]
    return sorted(routes), sorted(metrics)


if __name__ == "__main__":
    routes, metrics = routes_and_metrics(Path("config/demo"))
    lines = ",\n".join(f"{json.dumps(place)}: {json.dumps(each)}" for place, each in names().items())
    head = json.dumps({"flags": flags(), "routes": routes, "metrics": metrics}, indent=0)
    sys.stdout.write(f'{head[:-2]},\n"names": {{\n{lines}\n}}\n}}\n')
