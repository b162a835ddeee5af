"""The `voltvar` entry point. Only the command that was asked for is imported, to keep start-up quick."""

import io
import json
import os
import sys

from voltvar import _hangup
from voltvar.errors import InputError, VoltvarError

COMMANDS = {
    "demo": "Run a broker, a simulated substation, the daemon and the console.",
    "example": "Write an example feeder, to try the other commands on.",
    "run": "Run the daemon on a site.",
    "plant": "Run the substation simulator alone.",
    "init": "Write a site file for an OpenDSS circuit.",
    "check": "Validate a site file.",
    "user": "Add or remove a console login.",
    "simulate": "Simulate days in closed loop, beside the stock controls.",
    "fleet": "Simulate many feeders, and rank them by their saving.",
    "savings": "Measure the saving from an on and off trial.",
    "flow": "Solve a power flow.",
    "plan": "Plan taps, capacitors, switches and generators for a day.",
    "law": "Derive the control law and the off-load taps.",
    "tune": "Tune a relay's bands and delays by Monte Carlo.",
    "allocate": "Find where to add reactive power, and how little.",
    "protect": "Evaluate or place switches, fuses and reclosers.",
    "conformity": "Judge voltage readings against a standard.",
}


def _fail(error: VoltvarError, arguments: list[str]) -> None:
    print(f"error: {error}", file=sys.stderr)
    if "--json" in arguments:
        print(json.dumps({"error": str(error)}))
    raise SystemExit(error.exit_status)


def main(arguments: list[str] | None = None) -> None:
    """Run one command. Always ends in SystemExit: 0 done, 1 no solution or a failed check, 2 bad input."""
    # Our matrices are too small to gain from BLAS threads, which only spin. This is before numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not end the run.
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments[:1] == ["run"]:
        _hangup.hold()
    try:
        # Imported only now, so that nothing slow comes before the signal is held.
        from voltvar.cli._app import build

        build(COMMANDS, arguments[0] if arguments else None)(args=arguments, prog_name="voltvar")
    except KeyboardInterrupt:
        # Typer ends a running command like this, but not one that is still being imported.
        raise SystemExit(130) from None
    except VoltvarError as error:
        _fail(error, arguments)
    except OSError as error:
        _fail(InputError(error.strerror or str(error), file=error.filename), arguments)
