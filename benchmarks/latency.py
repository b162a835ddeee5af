"""From an outer-band reading to the Modbus write, through Mosquitto: the daemon beside a bare loop.

usage: python benchmarks/latency.py [--trials N] [--devices 20 200] [--priority]

A second bare loop syncs one block to the disk before each write, which shows the disk's share of the time.
Each of the three has tap changers of its own, all publishing at 1 Hz, and they take the trials in turn.
The daemon's supervisor is asked for a plan every second, and one more process plans without pause.
The journal is in the folder for temporary files, so set TMPDIR to a real disk.
On a machine with other work, --priority (as root) puts the contenders, the broker and the meters before it.
"""

import argparse
import asyncio
import json
import os
import random
import socket
import statistics
import struct
import sys
import tempfile
import time
from pathlib import Path

import aiomqtt
from pymodbus.client import AsyncModbusTcpClient

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests"))

NOMINAL_KV = 13.8
OUTER_BAND_PCT = 2.5


async def bare_loop(name, mqtt_port, modbus_port, record):
    modbus = AsyncModbusTcpClient("127.0.0.1", port=int(modbus_port))
    await modbus.connect()
    async with aiomqtt.Client("127.0.0.1", int(mqtt_port)) as client:
        await client.subscribe(f"{name}/+")
        async for message in client.messages:
            error_pct = 100 * json.loads(message.payload)["v_kv"] / NOMINAL_KV - 100
            if abs(error_pct) > OUTER_BAND_PCT:
                if name == "synced":
                    os.pwrite(record, message.payload, 0)
                    os.fdatasync(record)
                unit = int(message.topic.value.split("/")[1])
                await modbus.write_coil(int(error_pct > 0), True, device_id=unit)


def plan_without_pause():
    from voltvar.cli.main import main

    # It is scheduled as the supervisor's process is.
    os.setpgid(0, 0)
    os.nice(5)
    while True:
        try:
            main(["plan", str(ROOT / "config" / "cases" / "feeder42"), "--json"])
        except SystemExit as stopped:
            if stopped.code:
                raise


class Side:
    """The meters and tap changers of one contender. A tap moves at once."""

    def __init__(self, name, count, publisher):
        self.name, self.publisher = name, publisher
        self.positions = dict.fromkeys(range(1, count + 1), 0)
        self.written = {}
        self.latencies_ms = []

    def publish(self, unit, v_pct):
        v_kv = NOMINAL_KV * random.gauss(v_pct, 0.02) / 100
        reading = {"time": time.time(), "v_kv": v_kv, "i_a": 420, "p_kw": 9600, "q_kvar": 2900}
        self.publisher.publish(f"{self.name}/{unit}", json.dumps(reading))

    async def keep_publishing(self):
        while True:
            started_s = time.monotonic()
            for unit in self.positions:
                await asyncio.sleep(started_s + unit / len(self.positions) - time.monotonic())
                self.publish(unit, 100)

    async def serve(self, reader, writer):
        try:
            while request := await reader.readexactly(12):
                arrived_s = time.perf_counter()
                number, _, _, unit, function, address, _ = struct.unpack(">HHHBBHH", request)
                if function == 5:
                    self.positions[unit] += -1 if address else 1
                    if written := self.written.pop(unit, None):
                        written.set_result(arrived_s)
                    writer.write(request)
                elif function == 1:
                    writer.write(struct.pack(">HHHBBBB", number, 0, 4, unit, 1, 1, 0))
                else:
                    writer.write(struct.pack(">HHHBBBh", number, 0, 5, unit, 4, 2, self.positions[unit]))
        except (OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            writer.close()

    async def trial(self, unit):
        written = self.written[unit] = asyncio.get_running_loop().create_future()
        started_s = time.perf_counter()
        self.publish(unit, 103 if self.positions[unit] > 0 else 97)
        self.latencies_ms.append(1000 * (await asyncio.wait_for(written, 10) - started_s))

    def percentile_ms(self, percent):
        return statistics.quantiles(self.latencies_ms, n=100)[percent - 1]


def site_of(count, circuit):
    from support import sites
    from voltvar_sim.synthetic import write_circuit

    limits = {"max_operations_per_hour": 10_000, "max_operations_per_day": 10_000}
    data = sites.north(law={"no_load_pct": 100, "rated_load_pct": 100}, **limits)
    first = data["tap_changers"].pop() | {"interlocks": {"hunting_window_s": 0.1}}
    for unit in range(1, count + 1):
        own = {"id": f"t{unit}", "element": f"d{unit - 1}", "measurements": {"topic": f"ours/{unit}"}}
        data["tap_changers"].append(first | own | {"modbus": first["modbus"] | {"unit": unit}})
    write_circuit(sites.validated(data), circuit)
    # Made-up readings never agree this well with the model, so no plan moves the bands under the trials.
    supervisor = {"circuit": str(circuit), "period_s": 1, "max_disagreement_pct": 1e-6, "retuning": "off"}
    return json.loads(json.dumps(data | {"supervisor": supervisor}))


async def measure(bench, count, trials, priority):
    import psutil
    from paho.mqtt.client import CallbackAPIVersion, Client

    from voltvar_sim.demo import free_ports

    bench.write_site(site_of(count, bench.folder / "circuit.dss"))
    broker = bench.mosquitto()
    publisher = Client(CallbackAPIVersion.VERSION2)
    publisher.connect("127.0.0.1", bench.mqtt_port, keepalive=0)
    publisher.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sides = ours, bare, synced = [Side(name, count, publisher) for name in ("ours", "bare", "synced")]
    ports = dict(zip(sides, (bench.modbus_port, *free_ports(2)), strict=True))
    for side, port in ports.items():
        bench.callback((await asyncio.start_server(side.serve, "127.0.0.1", port, backlog=256)).close)
        bench.callback(asyncio.create_task(side.keep_publishing()).cancel)
    peers = [
        bench.start(side.name, sys.executable, __file__, "--bare", side.name, bench.mqtt_port, ports[side])
        for side in (bare, synced)
    ]
    planner = bench.start("planner", sys.executable, __file__, "--plan")
    daemon = psutil.Process((await asyncio.to_thread(bench.daemon)).pid)
    for pid in (0, broker.pid, daemon.pid, *(peer.pid for peer in peers)) if priority else ():
        os.sched_setscheduler(pid, os.SCHED_RR | os.SCHED_RESET_ON_FORK, os.sched_param(1))
    await asyncio.sleep(15)
    watched = {
        "the daemon": daemon,
        "its supervisor": daemon.children()[0],
        "the planner": psutil.Process(planner.pid),
    }
    for process in watched.values():
        process.cpu_percent()
    psutil.cpu_percent()
    for trial in range(trials):
        for side in sides:
            await asyncio.sleep(random.uniform(0.02, 0.08))
            await side.trial(trial % count + 1)
    assert planner.poll() is None, bench.log("planner")
    shares = ", ".join(f"{name} {process.cpu_percent():.0f}%" for name, process in watched.items())
    print(f"{count} tap changers, {trials} trials each, the machine {psutil.cpu_percent():.0f}% busy")
    for side in sides:
        median_ms, p90_ms, p99_ms = map(side.percentile_ms, (50, 90, 99))
        print(f"  {side.name}: median {median_ms:.2f} ms, 90th {p90_ms:.2f} ms, 99th {p99_ms:.2f} ms")
    for side in (bare, synced):
        print(f"  ratio of medians, to {side.name}: {ours.percentile_ms(50) / side.percentile_ms(50):.2f}")
    print(f"  of a core: {shares}")
    print(f"  the daemon's memory: {daemon.memory_info().rss / 1e6:.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=600)
    parser.add_argument("--devices", type=int, nargs="+", default=[20, 200])
    parser.add_argument("--priority", action="store_true")
    parser.add_argument("--bare", nargs=3, help=argparse.SUPPRESS)
    parser.add_argument("--plan", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.bare:
        with tempfile.TemporaryFile() as record:
            asyncio.run(bare_loop(*options.bare, record.fileno()))
    if options.plan:
        plan_without_pause()
    from support.wire import Bench

    async def run(count):
        with tempfile.TemporaryDirectory() as folder, Bench(Path(folder)) as bench:
            await measure(bench, count, options.trials, options.priority)

    random.seed(0)
    for count in options.devices:
        asyncio.run(run(count))


if __name__ == "__main__":
    main()
