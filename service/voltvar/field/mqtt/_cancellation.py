"""Keeping a cancellation that a library has lost."""

import asyncio


def raise_if_cancelled() -> None:
    """Call this after aiomqtt, or a loop that was told to stop may run for ever.

    It waits with `asyncio.wait_for`, which in Python 3.11 drops a cancellation that meets a reply, and
    it can raise an error of its own in place of one.
    """
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
