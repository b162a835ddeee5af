from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def failing():
    """Small made-up circuits, each of which stands for a fault seen on a public one."""
    return Path(__file__).with_name("failing")


@pytest.fixture
def variant(failing, tmp_path):
    """Write the plain circuit, which has one tap changer and two loads, with some more lines."""

    def write(extra, *, shapes=True, name="variant.dss"):
        text = (failing / "plain_ltc.dss").read_text()
        text = text if shapes else text.replace(" daily=d", "")
        (tmp_path / name).write_text(text.replace("Set voltagebases", f"{extra}\nSet voltagebases"))
        return tmp_path / name

    return write
