"""Runs `voltvar run SITE` once for each line on standard input, and prints each process's id.

The imports are paid for once, so a daemon is back within a fraction of a second of a kill, while a motor
that it started still runs. Each daemon gets a calendar that the campaign can move, and a socket that takes
an operator's orders.
"""

import asyncio
import contextlib
import importlib
import json
import mmap
import os
import socket
import struct
import sys
import time
from pathlib import Path

from voltvar.cli.main import main
from voltvar.control.orders import Order
from voltvar.control.signals import Refused
from voltvar.daemon.service import Daemon


def shift_the_calendar(path):
    with path.open("rb") as file:
        offset = mmap.mmap(file.fileno(), 8, access=mmap.ACCESS_READ)
    real = time.time
    time.time = lambda: real() + struct.unpack("d", offset)[0]


def take_orders(descriptor):
    orders, run = socket.socket(fileno=descriptor), Daemon.run

    def take(daemon):
        with contextlib.suppress(Refused):
            daemon.order(Order(**json.loads(orders.recv(4096))))

    async def run_with_orders(daemon, stop):
        asyncio.get_running_loop().add_reader(orders, take, daemon)
        await run(daemon, stop)

    Daemon.run = run_with_orders


if __name__ == "__main__":
    site = Path(sys.argv[1])
    importlib.import_module("voltvar.cli.run")
    shift_the_calendar(site.with_name("calendar"))
    take_orders(int(sys.argv[2]))
    while sys.stdin.readline():
        if (pid := os.fork()) == 0:
            os.dup2(2, 1)
            main(["run", str(site)])
        print(pid, flush=True)
        print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
    os._exit(0)
