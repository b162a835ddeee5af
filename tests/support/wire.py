"""Real processes on loopback: Mosquitto, the plant and the daemon."""

import contextlib
import json
import socket
import sqlite3
import subprocess
import sys
import time

import httpx
from paho.mqtt import publish
from prometheus_client.parser import text_string_to_metric_families

from support import sites
from support.needs import program
from voltvar_sim.demo import free_ports


def wait_for(condition, timeout_s=60, what=""):
    """Return the condition's first true value."""
    deadline_s = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline_s, f"timed out waiting for {what or condition}"
        time.sleep(0.05)
    return found


def listening(port):
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


class Bench(contextlib.ExitStack):
    """Owns its processes, and ends them all on exit. Each one's output is in `folder`."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.mqtt_port, self.modbus_port, self.http_port = free_ports(3)
        self.site = folder / "site.yaml"
        self.record = folder / "record.jsonl"
        self.url = f"http://127.0.0.1:{self.http_port}"
        self._http = self.enter_context(httpx.Client(trust_env=False))

    def write_site(self, data):
        ports = {"mqtt": self.mqtt_port, "modbus": self.modbus_port, "http": self.http_port}
        return sites.write(self.site, sites.on_ports(data, **ports))

    def start(self, name, *command):
        log = self.enter_context((self.folder / f"{name}.log").open("ab"))
        process = subprocess.Popen([str(part) for part in command], stdout=log, stderr=log, cwd=self.folder)
        self.callback(_end, process)
        return process

    def voltvar(self, *arguments):
        return self.start(arguments[0], sys.executable, "-m", "voltvar", *arguments)

    def mosquitto(self, settings="allow_anonymous true"):
        config = self.folder / "mosquitto.conf"
        config.write_text(
            f"user root\nset_tcp_nodelay true\nlistener {self.mqtt_port} 127.0.0.1\n{settings}\n"
        )
        process = self.start("mosquitto", program("mosquitto"), "-c", config)
        wait_for(lambda: listening(self.mqtt_port), what="Mosquitto")
        return process

    def plant(self, *flags):
        process = self.voltvar("plant", self.site, "--record", self.record, *flags)
        wait_for(lambda: listening(self.modbus_port) or process.poll() is not None, what="the plant")
        assert process.poll() is None, self.log("plant")
        return process

    def daemon(self, *flags):
        process = self.voltvar("run", self.site, *flags)
        wait_for(lambda: self.get("/healthz") or process.poll() is not None, what="the daemon")
        assert process.poll() is None, self.log("run")
        return process

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def get(self, path):
        """The response, or None while nothing listens."""
        with contextlib.suppress(httpx.TransportError):
            return self._http.get(self.url + path)
        return None

    def ready(self):
        return (response := self.get("/readyz")) is not None and response.status_code == 200

    def metric(self, name, **labels):
        """The sum of a metric's samples that have these labels, or None if there is none."""
        families = text_string_to_metric_families(self.get("/metrics").text)
        found = [
            s.value
            for f in families
            for s in f.samples
            if s.name == name and labels.items() <= s.labels.items()
        ]
        return sum(found) if found else None

    def publish(self, topic, payload, *, retain=False):
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        publish.single(topic, payload, qos=1, retain=retain, hostname="127.0.0.1", port=self.mqtt_port)

    def recorded(self, kind):
        """The plant's own record of the commands that it received, or of the actions on its circuit."""
        lines = self.record.read_text().split("\n")[:-1] if self.record.exists() else []
        return [entry for entry in map(json.loads, lines) if entry["kind"] == kind]

    def journal(self, query):
        with contextlib.closing(sqlite3.connect(self.folder / "state" / "journal.sqlite")) as database:
            return database.execute(query).fetchall()


def _end(process):
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
