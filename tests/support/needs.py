"""Outside things that some tests need. Without one a test skips for a user, and fails in CI."""

import os
import shutil
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parents[2]


def missing(what):
    if os.environ.get("CI"):
        pytest.fail(f"CI must provide {what}")
    pytest.skip(f"needs {what}")


def program(name):
    """Return the path of an installed program."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or missing(f"the program {name}")
