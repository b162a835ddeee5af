"""SIGHUP asks for a reload. Until the daemon can act on one it must not end the process, as by default."""

import signal
import threading

_came = False


def hold() -> None:
    """From now on, only note a SIGHUP."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGHUP, _note)


def came() -> bool:
    """Whether one was noted since this was last asked."""
    global _came
    noted, _came = _came, False
    return noted


def _note(*_: object) -> None:
    global _came
    _came = True
