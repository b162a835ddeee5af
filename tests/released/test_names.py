"""A program written against a release keeps working."""

import functools
import importlib
import inspect
import json
from pathlib import Path

import pytest

from support import surface
from support.needs import REPOSITORY

RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))]

members = functools.cache(surface.members)


def _break_in(place, old):
    module, _, path = place.partition(":")
    name, _, member = path.partition(".")
    try:
        value = importlib.import_module(module)
        value = getattr(value, name) if name else value
        if member and old is None and member in members(value):
            return None
        value = getattr(value, member) if member else value
    except (ImportError, AttributeError) as error:
        return str(error)
    if old is None:
        return None
    called = value.__init__ if inspect.isclass(value) else value
    renamed = getattr(called, "renamed_arguments", {})
    new = surface.parameters(value)
    by_name = {each.strip("*="): each for each in new}
    old_names = [renamed.get(each.strip("*="), each.strip("*=")) for each in old]
    for index, (each, name) in enumerate(zip(old, old_names, strict=True)):
        now = by_name.get(name)
        if now is None or (each.endswith("=") and not now.endswith("=")):
            return f"{each} is gone, or has lost its default"
        if not each.startswith("*") and (now.startswith("*") or new.index(now) != index):
            return f"{each} is no longer argument {index}"
    needed = [each for name, each in by_name.items() if name not in old_names and not each.endswith("=")]
    return f"it now needs {needed}" if needed else None


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("release", RELEASES, ids=lambda _: "release")
def test_every_function_class_member_and_argument_is_still_there(release):
    breaks = [f"{place}: {why}" for place, old in release["names"].items() if (why := _break_in(place, old))]
    assert not breaks, "\n".join(breaks)


@pytest.mark.parametrize("release", RELEASES, ids=lambda _: "release")
def test_every_flag_route_and_metric_is_still_there(release):
    routes, metrics = surface.routes_and_metrics(REPOSITORY / "config" / "demo")
    assert set(release["flags"]) - set(surface.flags()) == set()
    assert set(release["routes"]) - set(routes) == set()
    assert set(release["metrics"]) - set(metrics) == set()
