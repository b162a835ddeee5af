"""A large site with no broker: tap changers polled at 1 Hz over Modbus links, beside a bare pymodbus loop.

usage: python benchmarks/many_devices.py [--devices 1000] [--links 20] [--seconds 30] [--priority]

The latency runs from the reply that first shows a voltage outside the outer band to the write's arrival.
The daemon also journals the command and syncs the disk, so set TMPDIR to a real one.
The two contenders run one after the other, against the same mock gateways.
On a machine with other work, --priority (as root) puts them and the gateways before it.
"""

import argparse
import asyncio
import contextlib
import json
import os
import random
import statistics
import struct
import sys
import tempfile
import time
from pathlib import Path

from pymodbus.client import AsyncModbusTcpClient

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

NOMINAL_V = 13_800
OUTER_BAND_PCT = 2.5
TRIALS_PER_S = 10


async def bare_loop(units, ports):
    async def regulate(client, unit):
        await asyncio.sleep(random.random())
        while True:
            started_s = time.monotonic()
            volts = (await client.read_input_registers(0, count=3, device_id=unit)).registers[1]
            if abs(error_pct := 100 * volts / NOMINAL_V - 100) > OUTER_BAND_PCT:
                await client.write_coil(int(error_pct > 0), True, device_id=unit)
            await asyncio.sleep(started_s + 1 - time.monotonic())

    clients = [AsyncModbusTcpClient("127.0.0.1", port=port) for port in ports]
    await asyncio.gather(*(client.connect() for client in clients))
    await asyncio.gather(*(regulate(client, unit + 1) for client in clients for unit in range(units)))


class Taps:
    """Every gateway's tap changers. One that is upset reads 3% low until it is told to raise."""

    def __init__(self):
        self.positions = {}
        self.upset = {}
        self.latencies_ms = []
        self.polls = 0

    async def serve(self, reader, writer):
        port = writer.get_extra_info("sockname")[1]
        with contextlib.suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while True:
                writer.write(self._answer(port, await reader.readexactly(12)))
        writer.close()

    def _answer(self, port, request):
        number, _, _, unit, function, address, _ = struct.unpack(">HHHBBHH", request)
        key = (port, unit)
        if function == 1:
            return struct.pack(">HHHBBBB", number, 0, 4, unit, 1, 1, 0)
        if function == 5:
            self.positions[key] += -1 if address else 1
            if shown_s := self.upset.pop(key, None):
                self.latencies_ms.append(1000 * (time.perf_counter() - shown_s))
            return request
        self.polls += 1
        volts = round(NOMINAL_V * random.gauss(0.97 if key in self.upset else 1, 0.0002))
        if key in self.upset and self.upset[key] is None:
            self.upset[key] = time.perf_counter()
        return struct.pack(
            ">HHHBBBhHH", number, 0, 9, unit, 4, 6, self.positions.setdefault(key, 0), volts, 420
        )


def write_site(bench, units, ports):
    from support import sites
    from support.field import DRIVE_POINTS

    data = sites.north(law={"no_load_pct": 100, "rated_load_pct": 100})
    first = {k: v for k, v in data["tap_changers"][0].items() if k not in ("modbus", "measurements")}
    del data["mqtt"]
    data["http"]["port"] = bench.http_port
    data["links"] = {f"g{port}": {"protocol": "modbus", "port": port, "poll_s": 1} for port in ports}
    data["tap_changers"] = [
        first
        | {
            "id": f"t{port}-{unit}",
            "points": {name: {"link": f"g{port}", "unit_id": unit} | at for name, at in DRIVE_POINTS.items()},
        }
        for unit in range(1, units + 1)
        for port in ports
    ]
    bench.site.write_text(json.dumps(data))


async def measure(bench, options):
    import psutil

    taps, units = Taps(), options.devices // options.links
    servers = [await asyncio.start_server(taps.serve, "127.0.0.1", 0) for _ in range(options.links)]
    ports = [server.sockets[0].getsockname()[1] for server in servers]
    write_site(bench, units, ports)
    starters = {
        "bare": lambda: bench.start("bare", sys.executable, __file__, "--bare", units, *ports),
        "ours": lambda: bench.voltvar("run", bench.site),
    }
    found = {}
    for name, start in starters.items():
        taps.__init__()
        child, started_s = start(), time.monotonic()
        while len(taps.positions) < units * len(ports):
            assert child.poll() is None, bench.log("run" if name == "ours" else name)
            await asyncio.sleep(0.2)
        start_s, process = time.monotonic() - started_s, psutil.Process(child.pid)
        for pid in (0, child.pid) if options.priority else ():
            os.sched_setscheduler(pid, os.SCHED_RR | os.SCHED_RESET_ON_FORK, os.sched_param(1))
        await asyncio.sleep(8)
        cpu_s, started_s, taps.polls = sum(process.cpu_times()[:2]), time.monotonic(), 0
        for key in random.sample(
            list(taps.positions), min(TRIALS_PER_S * options.seconds, len(taps.positions))
        ):
            taps.upset[key] = None
            await asyncio.sleep(1 / TRIALS_PER_S)
        await asyncio.sleep(2)
        took_s, percentiles = time.monotonic() - started_s, statistics.quantiles(taps.latencies_ms, n=100)
        found[name] = (percentiles[49], (sum(process.cpu_times()[:2]) - cpu_s) / took_s)
        print(f"{name}: every device was polled {start_s:.0f} s after its start")
        print(f"  {len(taps.latencies_ms)} commands, {len(taps.upset)} missed")
        print(f"  latency: median {percentiles[49]:.2f} ms, 99th {percentiles[98]:.1f} ms")
        print(f"  {taps.polls / took_s:.0f} polls a second, on {found[name][1]:.0%} of a core")
        print(f"  {process.memory_info().rss / 1e6:.0f} MB")
        child.terminate()
        await asyncio.to_thread(child.wait)
    latency, cpu = (ours / bare for ours, bare in zip(found["ours"], found["bare"], strict=True))
    print(f"ratio to bare: median latency {latency:.1f}, CPU {cpu:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--devices", type=int, default=1000)
    parser.add_argument("--links", type=int, default=20)
    parser.add_argument("--seconds", type=int, default=30)
    parser.add_argument("--priority", action="store_true")
    parser.add_argument("--bare", type=int, nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.bare:
        asyncio.run(bare_loop(options.bare[0], options.bare[1:]))
    from support.wire import Bench

    random.seed(0)
    with tempfile.TemporaryDirectory() as folder, Bench(Path(folder)) as bench:
        asyncio.run(measure(bench, options))


if __name__ == "__main__":
    main()
