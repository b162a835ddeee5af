import importlib
import re

import pytest

from voltvar.cli.main import COMMANDS, main


@pytest.mark.parametrize("command", [None, *COMMANDS])
def test_help_names_no_python_type(command, capsys):
    with pytest.raises(SystemExit) as ending:
        main([command, "--help"] if command else ["--help"])
    shown = capsys.readouterr().out
    assert ending.value.code == 0 and "--help" in shown
    assert re.findall(r"<[a-z][^<>=\n]*>|\bbool\b|\bfloat\b|list\[", shown) == []


def test_ctrl_c_while_a_command_is_still_loading_ends_it_quietly(monkeypatch, capsys):
    def interrupted(name):
        raise KeyboardInterrupt

    monkeypatch.setattr(importlib, "import_module", interrupted)
    with pytest.raises(SystemExit) as ending:
        main(["simulate", "feeder.dss"])
    assert (ending.value.code, *capsys.readouterr()) == (130, "", "")
