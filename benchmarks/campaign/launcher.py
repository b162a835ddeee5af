"""Runs `voltvar run SITE` once for each line on standard input, and prints each process's id.

The imports are paid for once, so a daemon is back within a fraction of a second of a kill, while a motor
that it started still runs. Each daemon gets a calendar that the campaign can move, and a socket that takes
an operator's orders, and switching orders to propose and approve.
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
from voltvar.control.guidance import Proposal, Switching
from voltvar.control.orders import Order
from voltvar.control.signals import Refused
from voltvar.daemon.service import Daemon

# An order that waited in the socket while no daemon ran is not for the next one.
_ORDER_KEEPS_S = 1.0


def shift_the_calendar(path):
    with path.open("rb") as file:
        offset = mmap.mmap(file.fileno(), 8, access=mmap.ACCESS_READ)
    real = time.time
    time.time = lambda: real() + struct.unpack("d", offset)[0]


def take_orders(descriptor):
    orders, run = socket.socket(fileno=descriptor), Daemon.run

    def take(daemon):
        fields = json.loads(orders.recv(4096))
        if time.monotonic() - fields.pop("sent_s") > _ORDER_KEEPS_S:
            return
        if "steps" in fields:
            now_s = daemon.clock.now_s()
            change = Switching(fields["closed"], tuple(map(tuple, fields["steps"])))
            proposal = Proposal.of(change, "move the open point", "It is a test", now_s + 5)
            daemon.station.controller.propose(proposal, now_s)
            fields = {"action": "approve", "proposal": proposal.id}
        with contextlib.suppress(Refused):
            daemon.order(Order(user="campaign", **fields))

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
