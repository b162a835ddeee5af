"""Every command in the README runs as it is written, and gives the table that follows it."""

import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import pytest

from support.needs import REPOSITORY, missing
from support.wire import listening, wait_for

pytestmark = pytest.mark.xdist_group("readme")

README = (REPOSITORY / "README.md").read_text()
COMMANDS = [
    line for block in re.findall(r"^```sh\n(.*?)^```", README, re.M | re.S) for line in block.splitlines()
]
SERVERS = ("make demo", "voltvar plant", "voltvar run")
# The first runs these tests, and the second is what PATH stands for below.
UNDER_WAY = ("make test", ". .venv/bin/activate")
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def command(start):
    (found,) = (line for line in COMMANDS if line.startswith(start))
    return found


def run(line, folder):
    done = subprocess.run(line, shell=True, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, f"{line}\n{done.stderr}"
    return done.stdout


@contextmanager
def running(line, folder):
    """Start a server, and end it with Ctrl-C, which must be quiet."""
    with subprocess.Popen(
        line, shell=True, cwd=folder, env=ENVIRONMENT, text=True, start_new_session=True,
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:  # fmt: skip
        try:
            yield
        finally:
            os.killpg(process.pid, signal.SIGINT)
            output = process.communicate(timeout=60)[0]
    assert "Traceback" not in output, output


def figures(text, row):
    cells = re.search(rf"^[|│] {row} +[|│](.*)", text, re.M)[1]
    return [float(number.replace(",", "")) for number in re.findall(r"[\d,.]+", cells)]


def is_ready():
    return (
        listening(8080) and httpx.get("http://127.0.0.1:8080/readyz", timeout=30, trust_env=False).is_success
    )


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("readme")
    return folder, {line: run(line, folder) for line in COMMANDS if not line.startswith(SERVERS + UNDER_WAY)}


@pytest.fixture
def default_ports():
    if taken := [port for port in (1883, 5020, 8080) if listening(port)]:
        missing(f"the port {taken[0]} to be free")


def test_the_first_table_is_what_its_command_prints(outputs):
    printed = outputs[1][command("voltvar simulate")]
    for controls in ("Stock controls", "voltvar"):
        told, found = (figures(text, controls) for text in (README, printed))
        # Another processor rounds differently, and one step made later changes all that follow.
        assert found[0] == pytest.approx(told[0], rel=0.001)
        assert found[1:3] == pytest.approx(told[1:], rel=0.1, abs=20)


def test_the_daemon_regulates_the_simulator(outputs, default_ports):
    with ExitStack() as stack:
        stack.enter_context(running(command("voltvar plant"), outputs[0]))
        stack.enter_context(running(command("voltvar run"), outputs[0]))
        wait_for(is_ready, 120)


def test_the_demo_starts(default_ports):
    if subprocess.run(["make", "--question", "install"], cwd=REPOSITORY, capture_output=True).returncode:
        missing("the virtual environment of `make install`")
    with running(command("make demo"), REPOSITORY):
        wait_for(is_ready, 120)
