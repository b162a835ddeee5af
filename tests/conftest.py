import json
import logging
import os
from dataclasses import dataclass

# Small matrices gain nothing from BLAS threads, which only fight the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from support.needs import REPOSITORY, missing
from support.wire import Bench
from voltvar.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of public circuits, days and the referee, beside the checkout."""
    folder = REPOSITORY.parent / "shared"
    if not (folder / "circuits").is_dir():
        missing("the public circuits and days in ../shared")
    return folder


@pytest.fixture(scope="session")
def cases():
    return REPOSITORY / "config" / "cases"


@pytest.fixture
def bench(tmp_path):
    with Bench(tmp_path) as bench:
        yield bench


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capfd):
    """Run a command in this process, and return its exit status and what it printed."""

    def run(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Outcome(stopped.value.code or 0, *capfd.readouterr())

    yield run
    # A command's log handler writes to this test's captured stream, which is about to close.
    logging.getLogger().handlers.clear()
