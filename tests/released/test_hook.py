"""The hook, on a made-up package with a table of its own."""

import dataclasses
import importlib
import sys

import pytest

from voltvar._released import _hook

SOURCE = """
from dataclasses import dataclass

LIMIT = 1

@dataclass(frozen=True)
class Controls:
    gradient: float

    def scaled(self, factor):
        return self.gradient * factor * LIMIT

def doubled(controls):
    return 2 * controls.gradient
"""


@pytest.fixture(autouse=True)
def package(tmp_path, monkeypatch):
    (tmp_path / "made").mkdir()
    (tmp_path / "made" / "__init__.py").touch()
    (tmp_path / "made" / "new.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(_hook, "MODULES", {"made.old": None, "made.old.inner": "made.new"})
    names = dict.fromkeys(("made.old.inner:Levers", "made.new:Levers"), "made.new:Controls")
    monkeypatch.setattr(_hook, "NAMES", names)
    members = {"made.new:Controls.pull": "gradient", "made.new:Controls.twice": "made.new:doubled"}
    monkeypatch.setattr(_hook, "MEMBERS", members)
    arguments = {"made.new:Controls": {"pull": "gradient"}, "made.new:Controls.scaled": {"by": "factor"}}
    monkeypatch.setattr(_hook, "ARGUMENTS", arguments)
    monkeypatch.setattr(_hook, "_CHANGED_MODULES", {"made.new"})
    yield
    for name in [name for name in sys.modules if name.partition(".")[0] == "made"]:
        del sys.modules[name]


@pytest.mark.parametrize("module", ["made.old.inner", "made.new"])
def test_an_old_name_is_the_new_object_and_warns_its_caller_of_the_new_place(module):
    old = importlib.import_module(module)
    with pytest.warns(DeprecationWarning, match=rf"{module}\.Levers is now made\.new\.Controls") as caught:
        assert old.Levers is importlib.import_module("made.new").Controls
    assert caught[0].filename == __file__
    assert not hasattr(old, "never_released")


def test_old_members_and_arguments_reach_the_new_ones():
    new = importlib.import_module("made.new")
    with pytest.warns(DeprecationWarning, match="is now") as caught:
        controls = dataclasses.replace(new.Controls(pull=1.0), pull=3.0)
        assert (controls.pull, controls.twice(), controls.scaled(by=5)) == (3.0, 6.0, 15.0)
    assert len(caught) == 5


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_module_that_moved_can_be_patched_and_imported_whole():
    importlib.import_module("made.old.inner").LIMIT = 10
    found = {}
    exec("from made.old.inner import *", found)
    assert found["Levers"](2.0).scaled(1) == 20.0
